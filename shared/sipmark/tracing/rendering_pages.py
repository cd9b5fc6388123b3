"""The costly part of examining, within a time budget: the pages that have to be rendered."""

import time
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cache
from itertools import islice, zip_longest

from sipmark.arrays import Floats
from sipmark.pdf.open.viewing import VIEWER_ERRORS, page_matrix, upright
from sipmark.tracing.catalogue import MasterPage
from sipmark.tracing.examining import Examiner, picture_of
from sipmark.tracing.pages import FoundPage, spread
from sipmark.tracing.recognition import FEW_WORDS, Look, MasterLooks, words_in_place

_NEAR_PAGES = 3
_MOST_SEARCHED = 3  # found pages, for each master


class PageRenderer:
    """Recognises the pages that carry a tag, and reads those that are pictures."""

    def __init__(self, examiner: Examiner, looks: MasterLooks, deadline: float) -> None:
        self._examiner, self._looks, self._deadline = examiner, looks, deadline
        self._last: dict[tuple[object, str], int] = {}  # by part and master: how far pages moved

    def render(self, pages: Sequence[FoundPage]) -> None:
        """Take pages in turn from each file, and in it from each set of pages with the same tags.

        So a few pages from another copy are not lost among many. Each set gets one page, however
        short the time.
        """
        waiting = [page for page in pages if _needs_rendering(page)]
        for page in waiting:
            page.examined = False
        alike = defaultdict(list)
        for page in waiting:
            alike[page.file, frozenset(page.tags)].append(page)
        for turn, pages_of_turn in enumerate(zip_longest(*map(spread, alike.values()))):
            for page in filter(None, pages_of_turn):
                if not turn or self._has_time():
                    self.render_page(page)
        for master in sorted({master for page in waiting for master in _unrecognised(page)}):
            self._search(master, pages)

    def render_page(self, page: FoundPage) -> None:
        wanted = _unrecognised(page)
        if look := _look(page) if wanted else None:
            for master in wanted:
                self._recognise(page, look, master, self._likely_pages(page, master))
        page.examined = not page.refusal
        if page.part.is_picture or (page.may_picture_text and not self._is_as_issued(page)):
            page.examined = False
            self._read_pixels(page, self._examiner)

    def _has_time(self) -> bool:
        return time.monotonic() < self._deadline

    def _is_as_issued(self, page: FoundPage) -> bool:
        """Whether its own tag and its content agree, and no text was turned into a picture."""
        if self._examiner.thorough:
            return False
        tagged = {tag.master for tag in page.tags if not tag.of_file}
        found_words = len(page.words or ())
        return any(
            found_words >= FEW_WORDS or self._has_little_text(shown)
            for shown in page.recognised
            if shown.master in tagged
        )

    def _has_little_text(self, page: MasterPage) -> bool:
        own = self._looks.layout(page)
        return own.few_gaps or len(own.words) < 2 * FEW_WORDS

    def _guess(self, page: FoundPage, master: str) -> MasterPage:
        return MasterPage(master, page.index + self._last.get((page.part, master), 0))

    def _likely_pages(
        self, page: FoundPage, master: str
    ) -> Iterator[tuple[MasterPage, Floats | None]]:
        for placement in page.placements:
            if placement.master == master:
                yield placement.master_page, placement.matrix
        for near in islice(self._looks.pages_around(self._guess(page, master)), _NEAR_PAGES):
            yield near, None

    def _recognise(
        self,
        page: FoundPage,
        look: Look,
        master: str,
        candidates: Iterator[tuple[MasterPage, Floats | None]],
    ) -> None:
        strict = page.foreign_words >= FEW_WORDS or page.known_by_words
        for candidate, matrix in candidates:
            if (
                self._looks.shows(look, candidate, matrix, strict=strict)
                if self._looks.opens(master)
                else self._has_the_words(page, candidate, matrix)
            ):
                page.sighted.add(candidate)
                page.recognised.add(candidate)
                self._last[page.part, master] = candidate.page - page.index
                return

    def _has_the_words(self, page: FoundPage, candidate: MasterPage, matrix: Floats | None) -> bool:
        """A master that does not open has only its layout, so a few words must do, if all agree."""
        own = self._looks.layout(candidate).words
        if page.words is None or len(own) < 4:
            return False
        if matrix is None:
            matrix = page_matrix(upright(page.file.document(page.part.path), page.index))
        in_place = words_in_place(own, page.words, matrix).sum()
        return bool(in_place >= 0.8 * max(len(own), len(page.words)))

    def _read_pixels(self, page: FoundPage, examiner: Examiner) -> None:
        """Read the page as a picture, and compare it with the masters' pages that lie in it."""
        if (picture := picture_of(page)) is None:
            return
        readings = examiner.read_pixels(page, picture)
        placements = {each.placement.master_page: each.placement.matrix for each in readings}
        look = cache(lambda: Look.of_picture(picture))
        for master in _unrecognised(page) & {sighted.master for sighted in placements}:
            own = (entry for entry in placements.items() if entry[0].master == master)
            self._recognise(page, look(), master, own)
        for sighted, matrix in placements.items():
            if self._has_a_tint(sighted) and self._looks.shows_only_background(
                look(), sighted, matrix
            ):
                page.backgrounds.add(sighted)

    def _has_a_tint(self, page: MasterPage) -> bool:
        """Unlike a mark in words or images, a tint stays when the page's text is replaced."""
        own = self._looks.layout(page)
        return own.few_gaps and not own.images and len(own.words) > 0

    def _search(self, master: str, pages: Sequence[FoundPage]) -> None:
        """For a tag that has no page yet: compare a few found pages with all of its master's."""
        tagged = [page for page in pages if any(tag.master == master for tag in page.tags)]
        numbers = {tag.number for page in tagged for tag in page.tags if tag.master == master}
        for page in tagged:
            if page.pages_of(master):
                numbers -= {tag.number for tag in page.tags}
        lost = [
            page
            for page in spread(tagged)
            if numbers & {tag.number for tag in page.tags} and not page.known_by_words
        ]
        lost.sort(key=lambda page: page.foreign_words >= FEW_WORDS)
        looks = ((page, look) for page in lost if (look := _look(page)) and look.inked_share)
        for page, look in islice(looks, _MOST_SEARCHED):
            around = self._looks.pages_around(self._guess(page, master))
            self._recognise(
                page, look, master, ((each, None) for each in around if self._has_time())
            )
            if not page.pages_of(master) and page.may_picture_text and self._has_time():
                named = Examiner(self._examiner.catalogue, self._examiner.passwords, [master])
                self._read_pixels(page, named)
            if page.pages_of(master) or not self._has_time():
                return


def _unrecognised(page: FoundPage) -> set[str]:
    """The masters that the page's tags name, and that it may yet turn out to show."""
    placed = {placement.master for placement in page.placements}
    # Another title's text is worth comparing only if the tag is the page's own, not the file's.
    tags = (t for t in page.tags if not (page.known_by_words and t.of_file) or t.master in placed)
    return {tag.master for tag in tags if tag.master and not page.pages_of(tag.master)}


def _needs_rendering(page: FoundPage) -> bool:
    if page.refusal:
        return False
    return page.part.is_picture or page.may_picture_text or bool(_unrecognised(page))


def _look(page: FoundPage) -> Look | None:
    with suppress(*VIEWER_ERRORS):
        if not page.refusal:
            return Look.of_found(upright(page.file.document(page.part.path), page.index))
    return None
