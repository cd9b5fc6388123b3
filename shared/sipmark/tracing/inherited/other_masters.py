"""Finding the other masters that show a found page, and reading them for a copy's mark.

The index gives the masters that have a page's words, whatever the trace was narrowed to. Those
that have it in another way, such as a facsimile, are found by searching the later masters.
"""

import time
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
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
from sipmark.tracing import attribution
from sipmark.tracing.attribution import Inheritance, OtherPage, Sign
from sipmark.tracing.catalogue import (
    Catalogue,
    History,
    IndexView,
    IssuedCopy,
    MasterPage,
    newest_layout,
)
from sipmark.tracing.inherited.search import (
    NOT_PLACED,
    locked_suspects,
    lost_suspects,
    mark_scores,
    search_master,
)
from sipmark.tracing.locate.by_phrases import locate
from sipmark.tracing.locate.passages import FEWEST_WORDS, locate_passages
from sipmark.tracing.pages import ExaminedPage, picture_of
from sipmark.tracing.recognition import FEW_WORDS, MasterPages, MasterThumbnails
from sipmark.tracing.scoring import Scores
from sipmark.tracing.verdict import Placement

# A page with this share of the likeliest page's fingerprints is worth a look. It is low, since a
# master may hold only a paragraph of the found page.
_SUSPECT_SHARE = 0.1
# Two placements are of the same part of a found page if they share this much of the smaller one.
_OVERLAP = 0.25


def find_inheritance(
    scores: Scores,
    catalogue: Catalogue,
    history: History,
    thumbnails: MasterThumbnails,
    passwords: Sequence[str],
    deadline: float,
) -> dict[int, Inheritance]:
    """By number, for each mark that could name someone. Searching masters ends at `deadline`."""
    found = {}
    for mark in scores.marks:
        if copy := attribution.sound_record(mark):
            others = _OtherMasters(copy, catalogue, history, thumbnails, passwords, deadline)
            found[mark.number] = others.check(list(attribution.signs(mark, copy, scores)))
    return found


class _OtherMasters:
    """For one copy: which other masters show a found page, and how they score for its mark."""

    def __init__(
        self,
        copy: IssuedCopy,
        catalogue: Catalogue,
        history: History,
        thumbnails: MasterThumbnails,
        passwords: Sequence[str],
        deadline: float,
    ) -> None:
        self._copy, self._catalogue, self._history = copy, catalogue, history
        self._thumbnails, self._passwords, self._deadline = thumbnails, passwords, deadline
        self._scores: dict[MasterPage, float | None] = dict(history.scores(copy.number))
        self._reproductions = history.reproductions(copy.master)
        self._showing: dict[ExaminedPage, set[MasterPage]] = {}
        self._with_words_of = cache(self._find_words_of)
        self._may_carry = cache(lambda master: history.may_carry(master, copy.number))
        self._unsearched: list[str] | None = None

    def check(self, signs: Sequence[Sign]) -> Inheritance:
        """Look up every page in the index, which is cheap.

        Search other masters' pictures only until one page is enough to name the copy.
        """
        pages, searched = {sign.page for sign in signs}, set()
        self._look_up(pages)
        for sign in sorted(signs, key=lambda s: (not _index_vouches_for(s.page), -s.score)):
            if attribution.carriers(sign, self._others(sign)):
                continue
            if not _index_vouches_for(sign.page) and sign.page not in searched:
                searched.add(sign.page)
                self._search_for(sign.page)
            if sign.enough_alone and not attribution.carriers(sign, self._others(sign)):
                break
        # The search may have turned up masters that show the other pages too.
        if searched:
            self._look_up(pages)
        others = {sign: tuple(self._others(sign)) for sign in signs}
        return Inheritance(others, frozenset(self._unsearched or ()))

    def _look_up(self, pages: Collection[ExaminedPage]) -> None:
        """Find the masters that have these pages' words, and read them for the mark."""
        for page in pages:
            self._showing.setdefault(page, set()).update(self._known_to_show(page))
        self._read({shown for page in pages for shown in self._showing[page]})

    def _search_for(self, page: ExaminedPage) -> None:
        """The same for the masters that may have this page as a picture, or with few words."""
        if self._unsearched is None:
            self._search_later_masters()
        if self._unsearched:
            self._showing[page] |= self._later(self._pictured_in_index(page))
        self._look_up([page])

    def _others(self, sign: Sign) -> Iterator[OtherPage]:
        method = sign.measured_in.method if sign.measured_in else None
        # A master that was purged is in no index, but its copies' tags still tell of it.
        for master in sorted({tag.master for tag in sign.page.tags if tag.master}):
            if not self._catalogue.layouts(master) and self._may_carry(master):
                yield OtherPage(master, None)
        for shown in sorted(self._showing[sign.page]):
            if (score := self._scores.get(shown)) is None:
                yield OtherPage(shown.master, None, self._is_unchanged(shown, method))
            elif score != NOT_PLACED:
                yield OtherPage(shown.master, score)
            elif not self._catalogue.layouts(shown.master) or self._lies_on_own_page(
                sign.page, shown
            ):
                yield OtherPage(shown.master, None)

    def _lies_on_own_page(self, page: ExaminedPage, shown: MasterPage) -> bool:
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

    def _own_pages(self, page: ExaminedPage) -> list[int]:
        return [shown.page for shown in page.sighted if shown.master == self._copy.master]

    def _known_to_show(self, page: ExaminedPage) -> set[MasterPage]:
        master = self._copy.master
        found = set(page.sighted)
        # In a large catalogue, every page shares a fingerprint or two with others by chance.
        least = _SUSPECT_SHARE * max(page.index_hits.values(), default=0)
        rivals = {rival for rival, hits in page.index_hits.items() if hits >= least}
        if page.text.words is not None and self._later(rivals - found):
            found |= self._with_words(page.text.words)
        for index in self._own_pages(page):
            found.update(self._reproductions.get(index, ()))
            # A found page that has all the words of the master's has asked the index for them.
            own_words = newest_layout(self._catalogue, master).word_counts[index]
            has_all = (
                page.text.words
                and len(page.text.words) - page.text.foreign_words > own_words - FEW_WORDS / 4
            )
            if not (page.text.is_known and has_all):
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
            found |= more | lost_suspects(index.hits, self._catalogue)
            hidden = hidden | {shown.master for shown in more}
            if not more or not any(map(self._may_carry, index.masters - hidden)):
                return found

    def _search_later_masters(self) -> None:
        later = self._history.unsearched(self._copy.number)
        self._unsearched = [master for master in later if not self._search(master)]
        self._reproductions = self._history.reproductions(self._copy.master)

    def _search(self, master: str) -> bool:
        passwords, deadline = self._passwords, self._deadline
        with suppress(UnavailableError):  # the store has lost a master that this one shows
            if time.monotonic() < deadline:
                return search_master(master, self._catalogue, self._history, passwords, deadline)
        return False

    def _pictured_in_index(self, page: ExaminedPage) -> set[MasterPage]:
        """What the index knows of the page's look, among the masters that were not searched."""
        from sipmark.tracing.locate.pictures import read_picture

        found = set()
        for picture in self._pictures(page):
            index = IndexView(self._catalogue, [self._copy.master])
            readings = read_picture(
                picture, page.place, index.as_catalogue(), None, self._passwords
            )
            found |= {reading.placement.master_page for reading in readings}
            found |= locked_suspects(index.hits, self._catalogue, self._thumbnails)
        return found

    def _pictures(self, page: ExaminedPage) -> Iterator[Bytes]:
        if (picture := picture_of(page)) is not None:
            yield picture
        for index in self._own_pages(page):
            # `render_page` turns the page upright, so it gets a document of its own.
            with MasterPages(self._catalogue, self._passwords) as master_pages:
                if (own := master_pages.page(self._copy.master, index)) is not None:
                    yield render_page(own)

    def _read(self, pages: set[MasterPage]) -> None:
        unread: Mapping[str, set[int]] = defaultdict(set)
        for master, index in pages - self._scores.keys():
            unread[master].add(index)
        for master, indexes in unread.items():
            passwords = self._passwords
            scores = mark_scores(master, indexes, self._copy, self._catalogue, passwords)
            # Without the copy's master less can be measured, and a later trace may open it.
            if self._thumbnails.opens(self._copy.master):
                self._history.keep_scores(self._copy.number, scores)
            self._scores |= {MasterPage(master, index): None for index in indexes} | scores

    def _is_unchanged(self, shown: MasterPage, method: str | None) -> bool:
        """Whether the layout of a master that cannot be read proves it free of this method's mark.

        It does if its words stand exactly as in the copy's master, as in an ordinary new edition.
        """
        layout = next(iter(self._catalogue.layouts(shown.master).values()), None)
        if method is None or layout is None or shown.page >= len(layout):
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


def _index_vouches_for(page: ExaminedPage) -> bool:
    """Whether every master that has this page is found by its words.

    Text without any tag may have been recognised from a picture, which a master can have instead.
    A master's attachments and annotations are not in the index.
    """
    is_plain = page.is_complete and not page.artwork.may_show_text and not page.part.is_attached
    return is_plain and page.text.is_known and page.text.would_be_indexed and bool(page.tags)
