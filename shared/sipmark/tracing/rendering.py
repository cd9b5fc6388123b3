"""The costly part of examining, within a time budget: the pages that have to be rendered."""

import time
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache
from itertools import islice, zip_longest

from sipmark.arrays import Bytes, Floats
from sipmark.errors import RefusedError
from sipmark.pdf.open.viewing import VIEWER_ERRORS, page_matrix
from sipmark.tracing.catalogue import MasterPage
from sipmark.tracing.examining import Examiner
from sipmark.tracing.pages import ExaminedPage, spread
from sipmark.tracing.recognition import FEW_WORDS, MasterThumbnails, Thumbnail, words_in_place

# Pages tried where a tagged page should be in its master: that one, and one to either side.
_NEAR_PAGES = 3
# Found pages that are compared with every page of a master. Each may render all of it.
_MOST_SEARCHED = 3
# With only a layout to go by, a page needs this many words, and this share of them in place.
_FEWEST_WORDS_IN_PLACE, _SHARE_IN_PLACE = 4, 0.8


class PageRenderer:
    """Recognises the pages that carry a tag, and reads those that are pictures.

    A page whose tag and content agree is taken to be as issued, unless it `reads_all_pixels`.
    """

    def __init__(
        self,
        examiner: Examiner,
        thumbnails: MasterThumbnails,
        deadline: float,
        *,
        reads_all_pixels: bool = False,
    ) -> None:
        self._examiner, self._masters, self._deadline = examiner, thumbnails, deadline
        self._reads_all_pixels = reads_all_pixels
        self._last: dict[tuple[object, str], int] = {}  # by part and master: how far pages moved

    def render(self, pages: Sequence[ExaminedPage]) -> list[ExaminedPage]:
        """Take pages in turn from each file, and in it from each set of pages with the same tags.

        So a few pages from another copy are not lost among many. Each set gets one page, however
        short the time.
        """
        waiting = [page for page in pages if self._needs_rendering(page)]
        latest = {page.place: page for page in pages}
        alike = defaultdict(list)
        for page in waiting:
            latest[page.place] = replace(page, is_complete=False)
            alike[page.file, page.tags].append(page)
        for turn, pages_of_turn in enumerate(zip_longest(*map(spread, alike.values()))):
            for page in filter(None, pages_of_turn):
                if not turn or self._has_time():
                    latest[page.place] = self._render_page(page)
        latest |= {p.place: p for p in self._beside_known([latest[p.place] for p in waiting])}
        lost = {master for page in waiting for master in self._unrecognised(latest[page.place])}
        for master in sorted(lost):
            latest |= {page.place: page for page in self._search(master, list(latest.values()))}
        return list(latest.values())

    def _beside_known(self, pages: Sequence[ExaminedPage]) -> Iterator[ExaminedPage]:
        """Look again at unknown pictures, for the masters that others in their file show.

        The index may miss a page that was written on, which a direct comparison still finds.
        """
        known: dict[object, set[str]] = defaultdict(set)
        for page in pages:
            known[page.file].update(each.master for each in page.in_pixels or ())
        for page in pages if self._examiner.masters is None else ():
            is_unknown = page.in_pixels == () and page.artwork.is_whole_page and not page.sighted
            if is_unknown and (masters := known[page.file]) and self._has_time():
                named = Examiner(self._examiner.catalogue, self._examiner.passwords, masters)
                yield self._read_pixels(page, named)

    def _render_page(self, page: ExaminedPage) -> ExaminedPage:
        wanted = self._unrecognised(page)
        if thumbnail := _thumbnail(page) if wanted else None:
            for master in wanted:
                page = self._recognise(page, thumbnail, master, self._likely_pages(page, master))
        if page.part.is_picture or (page.artwork.may_show_text and not self._is_as_issued(page)):
            return self._read_pixels(replace(page, is_complete=False), self._examiner)
        return replace(page, is_complete=True)

    def _needs_rendering(self, page: ExaminedPage) -> bool:
        return page.has_pixels_to_read or bool(not page.refusal and self._unrecognised(page))

    def _unrecognised(self, page: ExaminedPage) -> set[str]:
        """The masters that the page's tags name, and that it may yet turn out to show."""
        placed = {placement.master for placement in page.text.placements}
        # Another title's text is worth comparing only if the tag is the page's own, not the file's.
        tags = (
            t for t in page.tags if not (page.text.is_known and t.of_file) or t.master in placed
        )
        wanted = {tag.master for tag in tags if tag.master and not page.pages_of(tag.master)}
        return set(filter(self._examiner.catalogue.layouts, wanted))

    def _has_time(self) -> bool:
        return time.monotonic() < self._deadline

    def _is_as_issued(self, page: ExaminedPage) -> bool:
        """Whether its own tag and its content agree, and no text was turned into a picture."""
        if self._reads_all_pixels:
            return False
        tagged = {tag.master for tag in page.tags if not tag.of_file}
        found_words = len(page.text.words or ())
        return any(
            found_words >= FEW_WORDS or self._has_little_text(shown)
            for shown in page.recognised
            if shown.master in tagged
        )

    def _has_little_text(self, page: MasterPage) -> bool:
        own = self._masters.layout(page)
        return own.few_gaps or len(own.words) < 2 * FEW_WORDS

    def _guess(self, page: ExaminedPage, master: str) -> MasterPage:
        return MasterPage(master, page.index + self._last.get((page.part, master), 0))

    def _likely_pages(
        self, page: ExaminedPage, master: str
    ) -> Iterator[tuple[MasterPage, Floats | None]]:
        for placement in page.text.placements:
            if placement.master == master:
                yield placement.master_page, placement.matrix
        for near in islice(self._masters.pages_around(self._guess(page, master)), _NEAR_PAGES):
            yield near, None

    def _recognise(
        self,
        page: ExaminedPage,
        thumbnail: Thumbnail,
        master: str,
        candidates: Iterator[tuple[MasterPage, Floats | None]],
    ) -> ExaminedPage:
        strict = page.text.foreign_words >= FEW_WORDS or page.text.is_known
        for candidate, matrix in candidates:
            if (
                self._masters.shows(thumbnail, candidate, matrix, strict=strict)
                if self._masters.opens(master)
                else self._has_the_words(page, candidate, matrix)
            ):
                self._last[page.part, master] = candidate.page - page.index
                return replace(
                    page,
                    sighted=page.sighted | {candidate},
                    recognised=page.recognised | {candidate},
                )
        return page

    def _has_the_words(
        self, page: ExaminedPage, candidate: MasterPage, matrix: Floats | None
    ) -> bool:
        """A master that does not open has only its layout, so a few words must do, if all agree."""
        own = self._masters.layout(candidate).words
        if page.text.words is None or len(own) < _FEWEST_WORDS_IN_PLACE:
            return False
        if matrix is None:
            matrix = page_matrix(page.upright())
        in_place = words_in_place(own, page.text.words, matrix).sum()
        return bool(in_place >= _SHARE_IN_PLACE * max(len(own), len(page.text.words)))

    def _read_pixels(self, page: ExaminedPage, examiner: Examiner) -> ExaminedPage:
        """Read the page as a picture, and compare it with the masters' pages that lie in it."""
        try:
            picture = page.picture()
        except RefusedError as error:
            return replace(page, refusal=str(error))
        page = examiner.read_pixels(page, picture)
        placements = {each.master_page: each.matrix for each in page.in_pixels or ()}
        thumbnail = cache(lambda: Thumbnail.of_picture(picture))
        for master in self._unrecognised(page) & {sighted.master for sighted in placements}:
            own = (entry for entry in placements.items() if entry[0].master == master)
            page = self._recognise(page, thumbnail(), master, own)
        return with_backgrounds(page, picture, self._masters)

    def _search(self, master: str, pages: Sequence[ExaminedPage]) -> Iterator[ExaminedPage]:
        """For a tag that has no page yet: compare a few found pages with all of its master's."""
        tagged = [page for page in pages if any(tag.master == master for tag in page.tags)]
        numbers = {tag.number for page in tagged for tag in page.tags if tag.master == master}
        for page in tagged:
            if page.pages_of(master):
                numbers -= {tag.number for tag in page.tags}
        lost = [
            page
            for page in spread(tagged)
            if numbers & {tag.number for tag in page.tags} and not page.text.is_known
        ]
        lost.sort(key=lambda page: page.text.foreign_words >= FEW_WORDS)
        thumbnails = (
            (page, thumbnail)
            for page in lost
            if (thumbnail := _thumbnail(page)) and thumbnail.inked_share
        )
        for page, thumbnail in islice(thumbnails, _MOST_SEARCHED):
            around = self._masters.pages_around(self._guess(page, master))
            page = self._recognise(
                page, thumbnail, master, ((each, None) for each in around if self._has_time())
            )
            if not page.pages_of(master) and page.artwork.may_show_text and self._has_time():
                named = Examiner(self._examiner.catalogue, self._examiner.passwords, [master])
                page = self._read_pixels(page, named)
            yield page
            if page.pages_of(master) or not self._has_time():
                return


def with_backgrounds(page: ExaminedPage, picture: Bytes, masters: MasterThumbnails) -> ExaminedPage:
    """Note the masters' pages in its pixels of which all is there but the words."""

    def has_a_tint(shown: MasterPage) -> bool:
        """Unlike a mark in words or images, a tint stays when the page's text is replaced."""
        own = masters.layout(shown)
        return own.few_gaps and not own.images and len(own.words) > 0

    placements = {each.master_page: each.matrix for each in page.in_pixels or ()}
    thumbnail = cache(lambda: Thumbnail.of_picture(picture))
    backgrounds = {
        shown
        for shown, matrix in placements.items()
        if has_a_tint(shown) and masters.shows_only_background(thumbnail(), shown, matrix)
    }
    return replace(page, backgrounds=page.backgrounds | backgrounds)


def _thumbnail(page: ExaminedPage) -> Thumbnail | None:
    with suppress(*VIEWER_ERRORS):
        if not page.refusal:
            return Thumbnail.of_found(page.upright())
    return None
