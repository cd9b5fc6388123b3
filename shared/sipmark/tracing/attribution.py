"""Whom a verdict names. All the rules are here, numbered as in docs/verdicts.md.

`scoring` has shown that a mark is present. But a mark can be in a file that its recipient never
passed on. So a page counts against a copy only if all of these hold:

1. The title is there: the page is recognised as one of that copy's master.
2. The mark is not inherited: no other master has that page with the same mark on it.
3. The copy's record is sound: it is in the ledger, exactly as it was sealed.
4. A mark that can be moved only points: the marks that are bound to the pages must agree with it.

A mark that breaks a rule becomes a lead, which has a number and a reason but no name. The pages
that are left must still pass the bound. Nothing here reads a file or the ledger.
"""

import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

from sipmark.tracing.catalogue import IssuedCopy
from sipmark.tracing.pages import ExaminedPage
from sipmark.tracing.recognition import FEW_WORDS
from sipmark.tracing.scoring import TAG_FALSE_MATCH, CopyScore, Mark, Scores
from sipmark.tracing.verdict import (
    LEAST_FALSE_MATCH,
    MOST_FALSE_MATCH,
    CountedPage,
    Lead,
    Match,
    PagePlace,
    Ranking,
    Reading,
)

# Another master has the mark if it scores this many standard deviations, or half of what the found
# page does. That is far less than it takes to name someone, as faint pages add up.
_CARRIED = 3
_LOST_MASTER = ""  # stands for the master of a copy that the ledger lacks
# A tint is often all that a cropped or poor picture has left, so it takes more gaps to overrule.
_ROOM_AGAINST_A_TINT = 2

_NO_COPY = (
    "Number {number} was made with one of your keys, but the ledger has no such copy. Restore the "
    "ledger that issued it."
)
_NO_TITLE = "The mark of copy {number} is there, but no page with it was recognised as its title's."
_OTHERS_PAGES = (
    "The mark of copy {number} is in the file, but the pages' content did not come from that copy."
)
_MOVED = (
    "A mark of copy {number} is in the file, but it is one that can be moved from page to page. "
    "That copy's own marks in the word gaps or images should be there too, and were not found."
)
_HIDDEN = (
    "The mark of copy {number} is in text that does not show on these pages, and that another page "
    "of the file has too. It counts only there."
)
_BESIDE_LOST = (
    "The mark of copy {number} is on a page of a copy that the ledger has lost. That copy's master "
    "may have had the mark already. Restore the ledger that issued it."
)
_INHERITED = (
    "The mark of copy {number} is on a page that master {master:.12} has too, with the same mark. "
    "Every copy of that master has it."
)
_UNREADABLE = (
    "The mark of copy {number} is on a page that master {master:.12} has too. That master's page "
    "cannot be read to rule out that it has the same mark. If the master is locked or lost, give "
    "its password or restore its file."
)


@dataclass(frozen=True)
class Attribution:
    matches: tuple[Match, ...]  # the surest first
    leads: tuple[Lead, ...]
    unsearched: frozenset[str]  # later masters that may yet turn out to hold a counted page


class Sign(NamedTuple):
    """One tag or one measurement that speaks for a copy on one page."""

    page: ExaminedPage
    score: float  # in standard deviations; infinite for a tag
    measured_in: CopyScore | None  # None for a tag
    enough_alone: bool  # to pass the bound


class OtherPage(NamedTuple):
    """A later master's page that shows the same as a found page."""

    master: str
    score: float | None  # of the copy's mark on it; None if it cannot be read
    is_unchanged: bool = False  # its layout proves that its words stand as in the copy's master


@dataclass(frozen=True)
class Inheritance:
    """What `inherited` has found out about one mark."""

    others: Mapping[Sign, Sequence[OtherPage]]  # for each of its `signs`
    unsearched: frozenset[str]  # the later masters that had to be searched, and were not in full


class Room(NamedTuple):
    """How many bound marks a copy has on a found page. At 1, they are enough to test it."""

    whole: float
    read: float  # without those that were not looked for, as only a sample is rendered


def attribute(
    scores: Scores,
    inheritance: Mapping[int, Inheritance],
    room: Mapping[int, Mapping[ExaminedPage, Room]],
    hidden: Mapping[int, Collection[PagePlace]],
) -> Attribution:
    """All but `scores` are by number, from `inherited` and `bound_marks`."""
    matches, leads, unsearched = [], list[Lead](), set[str]()
    for mark in scores.marks:
        if (copy := sound_record(mark)) is None:
            leads.append(_unsound_lead(mark, scores))
            continue
        titled = _tagged_pages_of_title(mark, copy, scores)
        aside = _inherited_signs(inheritance[mark.number])
        seen = scores.pages.keys() - hidden[mark.number]
        proofs = _measured_proofs(mark, scores, aside, seen, bound=True)
        failed = _failed_pages(mark, copy, scores, room.get(mark.number, {}), bool(proofs))
        trusted = _trusted_pages(scores, proofs, failed or hidden[mark.number])
        proofs += _measured_proofs(mark, scores, aside, trusted, bound=False)
        proofs += _tag_proofs(copy, [page for page in titled if page.place in trusted], aside)
        if proofs:
            matches.append(_joined(proofs, copy, scores.chances))
            unsearched |= inheritance[mark.number].unsearched
        if aside:
            leads += _inherited_leads(mark, scores, aside, is_named=bool(proofs))
        if places := tuple(sorted(hidden[mark.number])):
            leads.append(Lead(mark.number, _HIDDEN.format(number=mark.number), places))
        if failed and (proofs or not aside):
            places = tuple(sorted(failed if proofs else mark.pointing))
            leads.append(Lead(mark.number, _MOVED.format(number=mark.number), places))
        elif not (proofs or aside):
            leads.append(_untitled_lead(mark, copy, scores))
    matches.sort(key=lambda match: (match.false_match, -len(match.counted), match.number))
    return Attribution(tuple(matches), tuple(leads), frozenset(unsearched))


# Rule 1: the title is there.


def _tagged_pages_of_title(mark: Mark, copy: IssuedCopy, scores: Scores) -> list[ExaminedPage]:
    """A tag can stay in a file whose content was replaced, so the content must be the copy's."""
    return [
        page
        for page in mark.tagged
        if page.pages_of(copy.master)
        and not _is_from_elsewhere(page, copy, scores.measured[page.place])
    ]


def _is_from_elsewhere(
    page: ExaminedPage, copy: IssuedCopy, measured: Mapping[int, Reading]
) -> bool:
    """Whether the copy's tag is only on the file, and the page has the marks of others."""
    on_page = {*measured, *(tag.number for tag in page.tags if not tag.of_file)}
    return bool(on_page) and copy.number not in on_page


def _is_of_title(reading: Reading, page: ExaminedPage) -> bool:
    """A measurement is of the title's own page, unless only that page's background is left."""
    return reading.placement.master_page not in page.backgrounds


def _untitled_lead(mark: Mark, copy: IssuedCopy, scores: Scores) -> Lead:
    if titled := [page for page in mark.tagged if page.pages_of(copy.master)]:
        return Lead(mark.number, _OTHERS_PAGES.format(number=mark.number), _places(titled))
    reason, places = _NO_TITLE.format(number=mark.number), _places(_marked_pages(mark, scores))
    return Lead(mark.number, reason, places, missing_title=copy.master)


# Rule 2: the mark is not inherited.


def signs(mark: Mark, copy: IssuedCopy, scores: Scores) -> Iterator[Sign]:
    """All that could help to name the copy. Each must be checked against the later masters."""
    for page in _tagged_pages_of_title(mark, copy, scores):
        yield Sign(page, math.inf, None, enough_alone=True)
    for score in mark.scores:
        for at in score.in_favour:
            page = scores.pages[score.trials.readings[at].place]
            yield Sign(page, float(score.scores[at]), score, score.passes(at))


def carriers(sign: Sign, others: Iterable[OtherPage]) -> dict[str, bool]:
    """The masters that have the mark on this page, and whether it was really read on each.

    A page that cannot be read counts as having the mark, unless its layout proves otherwise. So
    does that of a lost master, which is known by a tag of ours whose copy the ledger lacks.
    """
    found = {_LOST_MASTER: False} if any(tag.master is None for tag in sign.page.tags) else {}
    for other in others:
        if other.score is None:
            if not other.is_unchanged:
                found.setdefault(other.master, False)
        elif other.score >= min(_CARRIED, sign.score / 2):
            found[other.master] = True
    return found


def _inherited_signs(inheritance: Inheritance) -> dict[Sign, dict[str, bool]]:
    """The signs that are set aside, each with its `carriers`."""
    checked = {sign: carriers(sign, others) for sign, others in inheritance.others.items()}
    return {sign: masters for sign, masters in checked.items() if masters}


def _inherited_leads(
    mark: Mark, scores: Scores, aside: Mapping[Sign, Mapping[str, bool]], *, is_named: bool
) -> Iterator[Lead]:
    by_carrier = defaultdict(list)
    for sign, masters in aside.items():
        for carrier in masters.items():
            by_carrier[carrier].append(sign.page)
    marked = _marked_pages(mark, scores)
    for (master, was_read), pages in by_carrier.items():
        reason = _INHERITED if was_read else _BESIDE_LOST if master == _LOST_MASTER else _UNREADABLE
        reason = reason.format(number=mark.number, master=master)
        # Where the mark is clear on some pages, those with a mere hint of it are not listed.
        if (clear := marked.intersection(pages)) or not is_named:
            yield Lead(
                mark.number, reason, _places(clear or pages), frozenset({master} - {_LOST_MASTER})
            )


# Rule 3: the copy's record is sound.


def sound_record(mark: Mark) -> IssuedCopy | None:
    """The copy with this mark, if the ledger has it and its seal holds."""
    return mark.copy if mark.copy and not mark.copy.fault else None


def _unsound_lead(mark: Mark, scores: Scores) -> Lead:
    reason = (mark.copy and mark.copy.fault) or _NO_COPY.format(number=mark.number)
    return Lead(mark.number, reason, _places(_marked_pages(mark, scores)))


# Rule 4: a mark that can be moved only points.


def _failed_pages(
    mark: Mark, copy: IssuedCopy, scores: Scores, room: Mapping[ExaminedPage, Room], is_proven: bool
) -> set[PagePlace]:
    """The pages that could show the copy's bound marks, and show none or another copy's.

    Unless its bound marks have proven the copy on some page, every page of the title is asked.
    Otherwise a cover with a tag could ride along with washed pages that have none. Pages that
    another proven copy accounts for are not washed, and are asked only if they point to this one.
    """
    clear = {score.trials.readings[at].place for score in mark.bound for at in score.clear}
    others = {number for on_page in scores.measured.values() for number in on_page} - {copy.number}

    def is_asked(page: ExaminedPage) -> bool:
        numbers = {*scores.measured[page.place], *(t.number for t in page.tags if not t.of_file)}
        return page.place in mark.pointing or not (is_proven or numbers & others)

    needed = 1 if mark.tagged else _ROOM_AGAINST_A_TINT
    shares = {
        page.place: (own.read if is_proven else own.whole) / needed
        for page, own in room.items()
        if page.place not in clear and is_asked(page)
    }

    def lack_the_mark(places: Collection[PagePlace]) -> bool:
        return not any(score.shows_on(places) for score in mark.bound)

    failed = {
        place
        for place, share in shares.items()
        if (share >= 1 or _is_not_the_copys(scores.pages[place], copy, scores.measured[place]))
        and lack_the_mark([place])
    }
    # Pages that each have too few may have enough together.
    poor = {place for place, share in shares.items() if 0 < share < 1} - failed
    if sum(shares[place] for place in poor) >= 1 and lack_the_mark(poor):
        failed |= poor
    return failed


def _is_not_the_copys(
    page: ExaminedPage, copy: IssuedCopy, measured: Mapping[int, Reading]
) -> bool:
    """Whether it has another copy's bound marks, or stands exactly as in the master."""
    if any(n != copy.number and own.placement.master == copy.master for n, own in measured.items()):
        return True
    return any(
        (reading.placement.master, reading.format) == (copy.master, copy.format)
        and reading.method in copy.methods
        and len(reading.measurement.cells) >= FEW_WORDS
        and not reading.shows_marks
        for reading in page.readings
    )


def _trusted_pages(
    scores: Scores, proofs: Iterable["_Proof"], failed: Collection[PagePlace]
) -> Collection[PagePlace]:
    """Where movable marks count. Once a page has failed, only beside bound marks that do."""
    return {place for proof in proofs for place, _ in proof.pages} if failed else scores.pages


# The pages that are left must still pass the bound.


class _Proof(NamedTuple):
    """What names a copy by one method."""

    method: str
    false_match: float
    pages: Sequence[tuple[PagePlace, int]]  # each found page, with the master's that it shows
    ranking: Ranking | None = None
    is_bound: bool = False


def _tag_proofs(
    copy: IssuedCopy, pages: Iterable[ExaminedPage], aside: Collection[Sign]
) -> list[_Proof]:
    inherited = {sign.page for sign in aside if sign.measured_in is None}
    return [
        _Proof(tag.method, TAG_FALSE_MATCH, [(page.place, at) for at in page.pages_of(copy.master)])
        for page in pages
        if page not in inherited
        for tag in page.tags
        if tag.number == copy.number
    ]


def _measured_proofs(
    mark: Mark,
    scores: Scores,
    aside: Collection[Sign],
    places: Collection[PagePlace],
    *,
    bound: bool,
) -> list[_Proof]:
    inherited, proofs = {(sign.page, sign.measured_in) for sign in aside}, []
    for score in (score for score in mark.scores if score.is_bound == bound):
        # Every page that breaks no rule is pooled, those that speak against the copy too.
        allowed = [
            at
            for at, reading in enumerate(score.trials.readings)
            if _is_of_title(reading, page := scores.pages[reading.place])
            and (page, score) not in inherited
            and page.place in places
        ]
        if allowed and (proof := _measured_proof(score, allowed)):
            proofs.append(proof)
    return proofs


def _measured_proof(score: CopyScore, allowed: Sequence[int]) -> _Proof | None:
    """The best of these readings alone, or all of them together, if that passes the bound."""
    best = max(allowed, key=lambda at: score.scores[at])
    listed = sorted({*score.clear} & {*allowed})
    sure = islice(filter(score.passes, listed), 1)
    alone = min(score.bound(score.chance(at)) for at in (best, *sure))
    helps = alone > LEAST_FALSE_MATCH and score.passes_pooled
    pooled = score.pooled_bound(allowed) if helps else math.inf
    if min(alone, pooled) > MOST_FALSE_MATCH:
        return None
    if alone > MOST_FALSE_MATCH:
        # No page is enough alone, so the best of the faint ones are listed until they are.
        for at in sorted({*allowed} - {*listed}, key=lambda at: -score.scores[at]):
            if listed and score.pooled_bound(listed) <= MOST_FALSE_MATCH:
                break
            listed.append(at)
    # Only the pages that are listed are relied on.
    pooled = max(pooled, score.pooled_bound(listed)) if pooled < alone else pooled
    readings = (score.trials.readings[at] for at in listed)
    return _Proof(
        score.method,
        min(alone, pooled),
        [(reading.place, reading.placement.page) for reading in readings],
        score.ranking(listed if pooled < alone else [best]),
        score.is_bound,
    )


def _joined(proofs: Sequence[_Proof], copy: IssuedCopy, chances: float) -> Match:
    """Each proof names the copy by itself, so the match is as sure as the surest."""
    names = copy.format.method_names

    def ordered(methods: Iterable[str]) -> tuple[str, ...]:
        return tuple(sorted({*methods}, key=lambda name: ((*names, name).index(name), name)))

    methods = defaultdict(list)
    for proof in proofs:
        for page in proof.pages:
            methods[page].append(proof.method)
    bound = {page for proof in proofs if proof.is_bound for page in proof.pages}
    rankings = (proof.ranking for proof in proofs if proof.ranking)
    return Match(
        copy.number,
        copy.master,
        ordered(proof.method for proof in proofs),
        max(min(proof.false_match for proof in proofs), LEAST_FALSE_MATCH),
        tuple(
            CountedPage(*place, at, ordered(methods[place, at]), (place, at) in bound)
            for place, at in sorted(methods)
        ),
        chances,
        max(rankings, key=lambda ranking: ranking.score, default=None),
    )


def _marked_pages(mark: Mark, scores: Scores) -> set[ExaminedPage]:
    """Those with its tag or its clear mark. A mark that is clear on none lists its faint pages."""
    readings = (s.trials.readings[at] for s in mark.scores for at in s.clear or s.positive)
    return {*mark.tagged, *(scores.pages[reading.place] for reading in readings)}


def _places(pages: Iterable[ExaminedPage]) -> tuple[PagePlace, ...]:
    return tuple(sorted({page.place for page in pages}))
