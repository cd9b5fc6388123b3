"""Which titles a found file shows, whether or not it names anybody. See docs/verdicts.md.

The finders report whatever could hold a mark, be it three words in a row. A title takes more: a
page must be the master's as a whole, and must not be boilerplate, which strangers' files have too.
"""

import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from functools import cache
from itertools import islice

from sipmark.records import FoundAs
from sipmark.survey.layout import Layout
from sipmark.tracing.catalogue import Catalogue, History, MasterPage, newest_layout
from sipmark.tracing.editions import is_alike_elsewhere
from sipmark.tracing.pages import ExaminedPage
from sipmark.tracing.recognition import FEW_WORDS, words_in_place
from sipmark.tracing.verdict import Lead, Match, PagePlace, PicturePlacement, ShownMaster

# These were chosen by judgement, and are checked by benchmarks/false_titles.py and on real PDFs.
_FEWEST_WORDS = 12  # "This page was left blank on purpose" has fewer
_SHARE_IN_PLACE = 0.8  # of a page's words; two translations had 0.55 in a list of links
# Front and back matter, where licences and imprints are: this share at each end, up to a limit.
_END_SHARE, _MOST_END_PAGES = 0.2, 12
# A page is boilerplate if this many different works have it: at a master's ends, and inside it.
_WORKS_AT_ENDS, _WORKS_INSIDE = 2, 3
_SPARSE_PAGES = 3  # slides or scores that count as much as one page of text

# For each master: the found pages that show it, and which of its own pages each one shows.
_Sightings = dict[str, dict[ExaminedPage, set[int]]]


def titles_shown(
    pages: Sequence[ExaminedPage],
    matches: Iterable[Match],
    leads: Iterable[Lead],
    catalogue: Catalogue,
    history: History,
) -> tuple[ShownMaster, ...]:
    """For one found file: the edition that fits best of each title, the most pages first."""
    certain = _certain(pages, matches, catalogue)
    settled = {page for _, own in certain.values() for page in own}
    sightings: _Sightings = defaultdict(dict)
    for page in (page for page in pages if page not in settled):
        for master, index in _pages_shown(page, catalogue):
            sightings[master].setdefault(page, set()).add(index)
    marked = {place for lead in leads for place in lead.places}
    title_of = cache(history.first_edition)
    boilerplate = _boilerplate(sightings, catalogue, history)

    def is_enough(master: str) -> bool:
        own = sightings[master]
        telling = {page: shown for page, shown in own.items() if page not in boilerplate}
        has_lead = any(page.place in marked for page in own)
        return has_lead or _is_much(telling, newest_layout(catalogue, master), pages)

    chosen = {master: own | {*sightings[master]} for master, (_, own) in certain.items()}
    explained = {page for own in chosen.values() for page in own}
    ranks = {master: _rank(master, own) for master, own in sightings.items()}
    for rank in sorted({*ranks.values()}, reverse=True):
        # Titles that fit equally well are all listed, as nothing tells them apart.
        for master in (each for each in sorted(ranks) if ranks[each] == rank):
            is_new = sightings[master].keys() - explained
            if is_new and title_of(master) not in map(title_of, chosen) and is_enough(master):
                chosen[master] = {*sightings[master]}
        explained.update(*chosen.values())
    shown = (
        ShownMaster(
            master,
            tuple(sorted(page.place for page in own)),
            certain[master][0] if master in certain else _unnamed_as(master, own, marked),
        )
        for master, own in chosen.items()
    )
    return tuple(sorted(shown, key=lambda each: -len(each.places)))


def joined(titles: Iterable[ShownMaster]) -> tuple[ShownMaster, ...]:
    """One entry for each master in several files' titles, as the clearest of them found it."""
    by_master = defaultdict(list)
    for title in titles:
        by_master[title.master].append(title)
    return tuple(
        ShownMaster(
            master,
            tuple(place for each in own for place in each.places),
            min((each.found_as for each in own), key=list(FoundAs).index),
        )
        for master, own in by_master.items()
    )


def _certain(
    pages: Sequence[ExaminedPage], matches: Iterable[Match], catalogue: Catalogue
) -> dict[str, tuple[FoundAs, set[ExaminedPage]]]:
    """The masters whose own bytes are there, and those of the named copies, with their pages."""
    found: dict[str, tuple[FoundAs, set[ExaminedPage]]] = {}
    is_master = cache(lambda sha256: bool(catalogue.layouts(sha256)))
    for page in pages:
        if (master := page.part.sha256) and is_master(master):
            found.setdefault(master, (FoundAs.MASTER, set()))[1].add(page)
    by_place = {page.place: page for page in pages}
    for match in matches:
        own = found.setdefault(match.master, (FoundAs.COPY, set()))[1]
        own.update(by_place[PagePlace(each.file, each.page)] for each in match.counted)
    return found


def _pages_shown(page: ExaminedPage, catalogue: Catalogue) -> Iterator[MasterPage]:
    """Those that are there in the main, or of which the found page is mainly a part."""
    if page.tags:
        yield from page.recognised  # it was compared with the tag's master already
    for placement in {reading.placement for reading in page.readings}:
        if isinstance(placement, PicturePlacement) and placement.is_alike:
            yield placement.master_page
    if (words := page.text.words) is None:
        return
    for placement in page.text.placements:
        own = newest_layout(catalogue, placement.master).page(placement.page).words
        if page.text.is_unmoved:
            yield placement.master_page
            continue
        in_place = words_in_place(own, words, placement.matrix).sum()
        fewer, more = sorted((len(own), len(words)))
        # A few words must be all of both pages, or they may be only a heading that both have.
        compared = fewer if in_place >= FEW_WORDS else more
        if in_place >= max(_FEWEST_WORDS, _SHARE_IN_PLACE * compared):
            yield placement.master_page


def _boilerplate(
    sightings: _Sightings, catalogue: Catalogue, history: History
) -> set[ExaminedPage]:
    """The found pages that several different works have. Editions and reissues are one work."""
    holders = defaultdict(list)
    for master, own in sorted(sightings.items()):
        for page in own:
            holders[page].append(master)

    @cache
    def is_same_work(one: str, other: str) -> bool:
        ours, theirs = newest_layout(catalogue, one), newest_layout(catalogue, other)
        return (
            is_alike_elsewhere(ours, _indexes(sightings[one]), theirs)
            or is_alike_elsewhere(theirs, _indexes(sightings[other]), ours)
            or history.first_edition(one) == history.first_edition(other)
        )

    def works(masters: Iterable[str]) -> Iterator[str]:
        met: list[str] = []
        for master in masters:
            if not any(is_same_work(master, other) for other in met):
                met.append(master)
                yield master

    def is_common(page: ExaminedPage) -> bool:
        some = list(islice(works(holders[page]), _WORKS_INSIDE))
        inside = any(_inside(sightings[m][page], newest_layout(catalogue, m)) for m in some)
        return len(some) >= (_WORKS_INSIDE if inside else _WORKS_AT_ENDS)

    return set(filter(is_common, holders))


def _is_much(
    own: Mapping[ExaminedPage, Collection[int]], layout: Layout, pages: Sequence[ExaminedPage]
) -> bool:
    """Whether these are most of the file, most of the master, or from the master's main part."""
    indexes, examined = _indexes(own), sum(page.is_complete for page in pages)
    if own and (2 * len(own) > examined or 2 * len(indexes) > len(layout)):
        return True
    inside = [layout.page(index) for index in _inside(indexes, layout)]
    is_full = (len(page.words) >= FEW_WORDS or page.images for page in inside)
    return len(inside) >= _SPARSE_PAGES or any(is_full)


def _indexes(own: Mapping[ExaminedPage, Collection[int]]) -> set[int]:
    return {index for shown in own.values() for index in shown}


def _inside(indexes: Iterable[int], layout: Layout) -> list[int]:
    end = min(math.ceil(_END_SHARE * len(layout)), _MOST_END_PAGES)
    return [index for index in indexes if end <= index < len(layout) - end]


def _rank(master: str, own: Collection[ExaminedPage]) -> tuple[int, int]:
    """By its pages, and then by those whose words stand exactly as in it."""
    return len(own), sum(_has_moved(page, master) is False for page in own)


def _has_moved(page: ExaminedPage, master: str) -> bool | None:
    """Whether its live text differs from the master's. None if there is too little to say."""
    live = [r for r in page.readings if r.placement.master == master and not r.is_of_picture]
    telling = [each.shows_marks for each in live if len(each.measurement.cells) >= FEW_WORDS]
    return any(telling) if telling else None


def _unnamed_as(
    master: str, own: Collection[ExaminedPage], marked: Collection[PagePlace]
) -> FoundAs:
    """Only live text can show that a mark is absent. In a picture it may just be too faint."""
    moved = {_has_moved(page, master) for page in own}
    is_doubtful = any(page.place in marked or page.artwork.hides_text for page in own)
    is_clean = False in moved and True not in moved and not is_doubtful
    return FoundAs.UNMARKED if is_clean else FoundAs.UNCLEAR
