"""From marks that are present to the copies that may be named, page by page.

A page counts against a copy only if it shows that copy's title, and if no other master has the
same mark on it. A mark that does not count becomes a lead, with the reason.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import islice
from typing import NamedTuple

from sipmark.tracing.catalogue import Catalogue, IssuedCopy
from sipmark.tracing.inheritance import Inheritance
from sipmark.tracing.judging import TAG_FALSE_MATCH, Presence, present_marks
from sipmark.tracing.pages import FoundPage
from sipmark.tracing.recognition import FEW_WORDS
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

_NO_COPY = (
    "Number {number} was made with one of your keys, but the ledger has no such copy. Restore the "
    "ledger that issued it."
)
_NO_TITLE = "The mark of copy {number} is there, but no page with it was recognised as its title's."
_NO_PASSWORD = " If the title's master has a password, give it with --password-file."
_OTHERS_PAGES = (
    "The mark of copy {number} is in the file, but the pages' content did not come from that copy."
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


@dataclass
class Findings:
    matches: list[Match] = field(default_factory=list)
    leads: list[Lead] = field(default_factory=list)
    unsearched: set[str] = field(default_factory=set)  # masters that may hold a counted page


def name_copies(
    pages: Sequence[FoundPage],
    catalogue: Catalogue,
    inheritance_of: Callable[[IssuedCopy], Inheritance],
    opens: Callable[[str], bool],
) -> Findings:
    """`opens` says whether a master could be compared with the found pages."""
    presences, chances = present_marks((r for page in pages for r in page.readings), catalogue)
    by_place = {page.place: page for page in pages}
    marks: dict[int, _Mark] = defaultdict(lambda: _Mark(by_place))
    for presence in presences:
        marks[presence.number].presences.append(presence)
    for page in pages:
        for number in {tag.number for tag in page.tags}:
            marks[number].tagged.append(page)
    for number, mark in marks.items():
        for presence, page in mark.measured_pages():
            page.measured[number] = presence.trials.readings[0]

    findings = Findings()
    for number, mark in sorted(marks.items()):
        copy = catalogue.copy(number)
        known = mark.presences or any(
            tag.master for page in mark.tagged for tag in page.tags if tag.number == number
        )
        if copy is None or not known:
            findings.leads.append(_lead(number, _NO_COPY, mark.all_pages()))
        elif copy.fault:
            findings.leads.append(Lead(number, copy.fault, _places(mark.all_pages())))
        else:
            case = _Case(copy, mark, inheritance := inheritance_of(copy))
            if match := case.match(chances):
                findings.matches.append(match)
                findings.unsearched.update(inheritance.unsearched)
            findings.leads += case.leads(named=bool(match), opens=opens)
    findings.matches.sort(key=lambda match: (match.false_match, -len(match.counted), match.number))
    return findings


@dataclass
class _Mark:
    """All signs of one number."""

    by_place: dict[PagePlace, FoundPage]
    presences: list[Presence] = field(default_factory=list)
    tagged: list[FoundPage] = field(default_factory=list)

    def page_of(self, reading: Reading) -> FoundPage:
        return self.by_place[PagePlace(reading.file, reading.found_page)]

    def measured_pages(self, *, faint: bool = False) -> Iterator[tuple[Presence, FoundPage]]:
        for presence in self.presences:
            for at in presence.clear or (presence.positive if faint else ()):
                yield presence, self.page_of(presence.trials.readings[at])

    def all_pages(self) -> list[FoundPage]:
        return [*self.tagged, *(page for _, page in self.measured_pages(faint=True))]


class _Sign(NamedTuple):
    page: FoundPage
    score: float
    method: str | None  # that measured it; None for a tag
    enough_alone: bool


class _Case:
    """What speaks for and against naming one copy."""

    def __init__(self, copy: IssuedCopy, mark: _Mark, inheritance: Inheritance) -> None:
        self._copy, self._mark, self._inheritance = copy, mark, inheritance
        self._titled = [page for page in mark.tagged if page.pages_of(copy.master)]
        self._tagged = [page for page in self._titled if not _is_from_elsewhere(page, copy)]
        self._aside: dict[tuple[str, bool], list[FoundPage]] = defaultdict(list)
        self._counted: dict[tuple[PagePlace, int], set[str]] = defaultdict(set)
        self._bounds: dict[str, float] = {}
        self._rankings: list[Ranking] = []

    def match(self, chances: int) -> Match | None:
        self._find_other_masters()
        self._count_tags()
        for presence in self._mark.presences:
            self._count_readings(presence)
        if not self._bounds:
            return None
        names = self._copy.format.method_names

        def ordered(methods: Iterable[str]) -> tuple[str, ...]:
            return tuple(sorted(methods, key=lambda name: (*names, name).index(name)))

        counted = tuple(
            CountedPage(*place, master_page, ordered(methods))
            for (place, master_page), methods in sorted(self._counted.items())
        )
        return Match(
            self._copy.number,
            self._copy.master,
            ordered(self._bounds),
            max(min(self._bounds.values()), LEAST_FALSE_MATCH),
            counted,
            chances,
            max(self._rankings, key=lambda ranking: ranking.score, default=None),
        )

    def leads(self, *, named: bool, opens: Callable[[str], bool]) -> Iterator[Lead]:
        number, marked = self._copy.number, set(self._mark.all_pages())
        for (master, was_read), pages in self._aside.items():
            reason = (_INHERITED if was_read else _UNREADABLE).format(number=number, master=master)
            # Where the mark is clear on some pages, those with a mere hint of it are not listed.
            if (clear := marked.intersection(pages)) or not named:
                yield Lead(number, reason, _places(clear or pages), frozenset([master]))
        if named or self._aside:
            return
        if self._titled:
            yield _lead(number, _OTHERS_PAGES, self._titled)
        else:
            advice = "" if opens(self._copy.master) else _NO_PASSWORD
            yield _lead(number, _NO_TITLE + advice, self._mark.all_pages())

    def _find_other_masters(self) -> None:
        """The index is asked about every page. The costly search ends once one page is proof."""
        signs = [_Sign(page, math.inf, None, enough_alone=True) for page in self._tagged]
        for presence in self._mark.presences:
            for at in presence.in_favour:
                reading, score = presence.trials.readings[at], float(presence.scores[at])
                page = self._mark.page_of(reading)
                signs.append(_Sign(page, score, reading.method, presence.passes(at)))
        self._inheritance.look_up({page for page, *_ in signs})
        signs.sort(key=lambda sign: (not _index_vouches_for(sign.page), -sign.score))
        searched = set()
        for page, score, method, enough_alone in signs:
            if self._inheritance.carriers(page, score, method):
                continue
            if not _index_vouches_for(page) and page not in searched:
                searched.add(page)
                self._inheritance.search_for(page)
            if enough_alone and not self._inheritance.carriers(page, score, method):
                break
        # The search may have turned up masters that show the other pages too.
        if searched:
            self._inheritance.look_up({page for page, *_ in signs})

    def _is_set_aside(self, page: FoundPage, score: float, method: str | None = None) -> bool:
        carriers = self._inheritance.carriers(page, score, method)
        for master_and_was_read in carriers.items():
            self._aside[master_and_was_read].append(page)
        return bool(carriers)

    def _count_tags(self) -> None:
        for page in self._tagged:
            if not self._is_set_aside(page, math.inf):
                methods = {tag.method for tag in page.tags if tag.number == self._copy.number}
                self._bounds |= dict.fromkeys(methods, TAG_FALSE_MATCH)
                for master_page in page.pages_of(self._copy.master):
                    self._counted[page.place, master_page] |= methods

    def _count_readings(self, presence: Presence) -> None:
        readings, scores = presence.trials.readings, presence.scores
        method = readings[0].method
        aside = {
            self._mark.page_of(readings[at])
            for at in presence.in_favour
            if self._is_set_aside(self._mark.page_of(readings[at]), float(scores[at]), method)
        }
        # Every other page is pooled, those that speak against the copy too.
        rest = [
            at
            for at, reading in enumerate(readings)
            if (page := self._mark.page_of(reading)) not in aside
            and reading.placement.master_page not in page.backgrounds
        ]
        if not rest:
            return
        best = max(rest, key=lambda at: scores[at])
        clear = sorted({*presence.clear} & {*rest})
        sure = islice(filter(presence.passes, clear), 1)
        alone = min(presence.bound(presence.chance(at)) for at in (best, *sure))
        helps = alone > LEAST_FALSE_MATCH and presence.passes_pooled
        pooled = presence.pooled_bound(rest) if helps else math.inf
        if min(alone, pooled) > MOST_FALSE_MATCH:
            return
        listed = clear
        if alone > MOST_FALSE_MATCH:
            # No page is enough alone, so the best of the faint ones are listed until they are.
            for at in sorted({*rest} - {*listed}, key=lambda at: -scores[at]):
                if listed and presence.pooled_bound(listed) <= MOST_FALSE_MATCH:
                    break
                listed.append(at)
        # Only the pages that are listed are relied on.
        pooled = max(pooled, presence.pooled_bound(listed)) if pooled < alone else pooled
        self._bounds[method] = min(self._bounds.get(method, 1), alone, pooled)
        self._rankings.append(presence.ranking(listed if pooled < alone else [best]))
        for reading in (readings[at] for at in listed):
            place = self._mark.page_of(reading).place
            self._counted[place, reading.placement.page].add(method)


def _is_from_elsewhere(page: FoundPage, copy: IssuedCopy) -> bool:
    """Whether the copy's tag is only on the file or the sheet, and the content is not its own."""
    if copy.number in page.measured:
        return False
    # Its own mark would have been measured, as another copy's was.
    if any(
        reading.placement.master == copy.master and reading.method in copy.methods
        for reading in page.measured.values()
    ):
        return True
    on_page = {tag.number for tag in page.tags if not tag.of_file}
    if copy.number in on_page:
        return False
    as_in_master = any(
        (reading.placement.master, reading.format) == (copy.master, copy.format)
        and reading.method in copy.methods
        and len(reading.measurement.cells) >= FEW_WORDS
        and not reading.shows_marks
        for reading in page.readings
    )
    return bool(on_page or page.measured or as_in_master)


def _index_vouches_for(page: FoundPage) -> bool:
    """Whether every master that has this page is found by its words.

    Text without any tag may have been recognised from a picture, which a master can have instead.
    A master's attachments and annotations are not in the index.
    """
    is_plain = page.examined and not page.may_picture_text and not page.part.is_attached
    return is_plain and page.known_by_words and page.would_be_indexed and bool(page.tags)


def _places(pages: Iterable[FoundPage]) -> tuple[PagePlace, ...]:
    return tuple(sorted({page.place for page in pages}))


def _lead(number: int, reason: str, pages: Iterable[FoundPage]) -> Lead:
    return Lead(number, reason.format(number=number), _places(pages))
