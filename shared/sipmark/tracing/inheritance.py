"""Marks that a master had before it was marked, because a page of it came from an issued copy.

Such a mark is in every copy of that master, so the page says nothing about the mark's recipient.
The index gives the masters that have a page's words, whatever the search was narrowed to. Those
that have it in another way, such as a facsimile, are found by searching the later masters.
"""

import time
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from functools import cache
from itertools import product

import numpy as np
from pymupdf import Rect

from sipmark.arrays import Bytes
from sipmark.errors import UnavailableError
from sipmark.fingerprints.phrases import unbroken
from sipmark.imaging.loading import render_page
from sipmark.imaging.transforms import transformed
from sipmark.pdf.words import Words
from sipmark.tracing.catalogue import Catalogue, IndexView, IssuedCopy, MasterPage, newest_layout
from sipmark.tracing.examining import Examiner, picture_of
from sipmark.tracing.history import History
from sipmark.tracing.locating import locate
from sipmark.tracing.master_search import (
    NOT_PLACED,
    locked_suspects,
    mark_scores,
    search_master,
)
from sipmark.tracing.pages import FoundPage
from sipmark.tracing.passages import FEWEST_WORDS, locate_passages
from sipmark.tracing.pictures.masters import MasterPages
from sipmark.tracing.recognition import FEW_WORDS, MasterLooks
from sipmark.tracing.verdict import Placement

# In standard deviations. Far less than it takes to name someone, as faint pages add up.
_CARRIED = 3
_RIVAL_SHARE = 0.1  # of the fingerprints that the likeliest page has
_OVERLAP = 0.25  # of the smaller page


class Inheritance:
    """For one copy: which other masters show a found page, and have this copy's mark on it."""

    def __init__(
        self,
        copy: IssuedCopy,
        examiner: Examiner,
        looks: MasterLooks,
        history: History,
        deadline: float,
    ) -> None:
        self._copy, self._examiner, self._looks = copy, examiner, looks
        self._catalogue, self._history, self._deadline = examiner.catalogue, history, deadline
        self._scores: dict[MasterPage, float | None] = dict(history.scores(copy.number))
        self._reproductions = history.reproductions(copy.master)
        self._showing: dict[FoundPage, set[MasterPage]] = {}
        self._with_words_of = cache(self._find_words_of)
        self._may_carry = cache(lambda master: history.may_carry(master, copy.number))
        self._unsearched: list[str] | None = None

    @property
    def unsearched(self) -> Collection[str]:
        """The later masters that had to be searched, and could not be in full."""
        return self._unsearched or ()

    def look_up(self, pages: Collection[FoundPage]) -> None:
        """Find the masters that have these pages' words, and read them for the mark."""
        for page in pages:
            self._showing.setdefault(page, set()).update(self._known_to_show(page))
        self._read({shown for page in pages for shown in self._showing[page]})

    def search_for(self, page: FoundPage) -> None:
        """The same for the masters that may have this page as a picture, or with few words."""
        if self._unsearched is None:
            self._search_later_masters()
        if self._unsearched:
            self._showing[page] |= self._later(self._pictured_in_index(page))
        self.look_up([page])

    def carriers(self, page: FoundPage, score: float, method: str | None = None) -> dict[str, bool]:
        """The masters that have the mark on this page. False for one that could not be read.

        `score` is the found page's own. `method` is the one that measured it, unless it is a tag.
        """
        found: dict[str, bool] = {}
        for shown in sorted(self._showing[page]):
            if (own := self._scores.get(shown)) == NOT_PLACED:
                if self._lies_on_own_page(page, shown):
                    found.setdefault(shown.master, False)
            elif own is not None:
                if own >= min(_CARRIED, score / 2):
                    found[shown.master] = True
            elif not self._is_unchanged(shown, method):
                found.setdefault(shown.master, False)
        return found

    def _lies_on_own_page(self, page: FoundPage, shown: MasterPage) -> bool:
        """Whether the same part of the found page fits both masters, rather than two parts."""
        placements = {reading.placement for reading in page.readings}
        ours = [each for each in placements if each.master == self._copy.master]
        theirs = [each for each in placements if each.master_page == shown]
        # Placements in pixels and in live text are of different types, and cannot be compared.
        return any(
            type(one) is type(other) and _overlap(self._box(one), self._box(other))
            for one, other in product(ours, theirs)
        )

    def _box(self, placement: Placement) -> Rect:
        left, low, right, high = newest_layout(self._catalogue, placement.master).boxes[
            placement.page
        ]
        corners = transformed(placement.matrix, np.array([*product((left, right), (low, high))]))
        return Rect(*corners.min(axis=0), *corners.max(axis=0))

    def _own_pages(self, page: FoundPage) -> list[int]:
        return [shown.page for shown in page.sighted if shown.master == self._copy.master]

    def _known_to_show(self, page: FoundPage) -> set[MasterPage]:
        master = self._copy.master
        found = set(page.sighted)
        # In a large catalogue, every page shares a fingerprint or two with others by chance.
        least = _RIVAL_SHARE * max(page.index_hits.values(), default=0)
        rivals = {rival for rival, hits in page.index_hits.items() if hits >= least}
        if page.words is not None and self._later(rivals - found):
            found |= self._with_words(page.words)
        for index in self._own_pages(page):
            found.update(self._reproductions.get(index, ()))
            # A found page that has all the words of the master's has asked the index for them.
            own_words = newest_layout(self._catalogue, master).word_counts[index]
            has_all = (
                page.words and len(page.words) - page.foreign_words > own_words - FEW_WORDS / 4
            )
            if not (page.known_by_words and has_all):
                found |= self._with_words_of(index)
        return self._later(found)

    def _later(self, pages: set[MasterPage]) -> set[MasterPage]:
        """An earlier edition cannot have the mark of a copy that did not exist yet."""
        others = (shown for shown in pages if shown.master != self._copy.master)
        return {shown for shown in others if self._may_carry(shown.master)}

    def _find_words_of(self, index: int) -> set[MasterPage]:
        layouts = self._catalogue.layouts(self._copy.master).values()
        return {shown for layout in layouts for shown in self._with_words(layout.page(index).words)}

    def _with_words(self, words: Words) -> set[MasterPage]:
        """A master that has only some of the words is found once the better ones are hidden."""
        hidden, found, words = {self._copy.master}, set(), unbroken(words)[0]
        while True:
            index = IndexView(self._catalogue, hidden)
            more = {each.master_page for each in _placements(words, index.as_catalogue())}
            found |= more
            hidden = hidden | {shown.master for shown in more}
            if not more or not any(map(self._may_carry, index.masters - hidden)):
                return found

    def _search_later_masters(self) -> None:
        later = self._history.unsearched(self._copy.number)
        self._unsearched = [master for master in later if not self._search(master)]
        self._reproductions = self._history.reproductions(self._copy.master)

    def _search(self, master: str) -> bool:
        passwords, deadline = self._examiner.passwords, self._deadline
        with suppress(UnavailableError):  # the store has lost a master that this one shows
            if time.monotonic() < deadline:
                return search_master(master, self._catalogue, self._history, passwords, deadline)
        return False

    def _pictured_in_index(self, page: FoundPage) -> set[MasterPage]:
        """What the index knows of the page's look, among the masters that were not searched."""
        from sipmark.tracing.pictures.reading import read_picture

        found = set()
        for picture in self._pictures(page):
            index = IndexView(self._catalogue, [self._copy.master])
            readings = read_picture(
                picture, index.as_catalogue(), file=page.place.file, found_page=page.place.page,
                passwords=self._examiner.passwords,
            )  # fmt: skip
            found |= {reading.placement.master_page for reading in readings}
            found |= locked_suspects(index.hits, self._looks)
        return found

    def _pictures(self, page: FoundPage) -> Iterator[Bytes]:
        if (picture := picture_of(page)) is not None:
            yield picture
        for index in self._own_pages(page):
            # `render_page` turns the page upright, so it gets a document of its own.
            with MasterPages(self._catalogue, self._examiner.passwords) as master_pages:
                if (own := master_pages.page(self._copy.master, index)) is not None:
                    yield render_page(own)

    def _read(self, pages: set[MasterPage]) -> None:
        unread: Mapping[str, set[int]] = defaultdict(set)
        for master, index in pages - self._scores.keys():
            unread[master].add(index)
        for master, indexes in unread.items():
            passwords = self._examiner.passwords
            scores = mark_scores(master, indexes, self._copy, self._catalogue, passwords)
            # Without the copy's master less can be measured, and a later trace may open it.
            if self._looks.opens(self._copy.master):
                self._history.keep_scores(self._copy.number, scores)
            self._scores |= {MasterPage(master, index): None for index in indexes} | scores

    def _is_unchanged(self, shown: MasterPage, method: str | None) -> bool:
        """Whether the layout of a master that cannot be read proves it free of this method's mark.

        It does if its words stand exactly as in the copy's master, as in an ordinary new edition.
        """
        layout = newest_layout(self._catalogue, shown.master)
        if method is None or shown.page >= len(layout):
            return False
        words, own = layout.page(shown.page).words, self._copy.format
        measure = own.methods[method].measure_text
        own_layout = self._catalogue.layouts(self._copy.master)[own]
        measured = [
            measure(own_layout.page(placement.page), words, placement.matrix)
            for placement in _placements(words, self._catalogue, [self._copy.master])
        ]
        return bool(measured) and all(
            each and len(each.cells) >= FEWEST_WORDS and not each.weights.any() for each in measured
        )


def _placements(
    words: Words, catalogue: Catalogue, masters: Collection[str] | None = None
) -> list[Placement]:
    pages = locate(words, catalogue, masters)
    return [*pages, *locate_passages(words, catalogue, masters, pages)]


def _overlap(one: Rect, other: Rect) -> bool:
    return bool((one & other).get_area() > _OVERLAP * min(one.get_area(), other.get_area()))
