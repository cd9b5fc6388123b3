"""Whether a found page really shows a master's page, since a tag can outlive the content.

Enough words decide by themselves. A page with few is compared with the master's by its pixels.
"""

import hashlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING

import numpy as np
import pymupdf

from sipmark.arrays import Bools, Bytes, Floats
from sipmark.errors import RefusedError, UnavailableError
from sipmark.fingerprints.phrases import unbroken
from sipmark.imaging.alignment import counterparts, word_ends
from sipmark.imaging.rendering import render_master
from sipmark.imaging.transforms import scaling, transformed
from sipmark.pdf.open.viewing import VIEWER_ERRORS, view_pdf
from sipmark.pdf.words import Words
from sipmark.survey.layout import PageLayout
from sipmark.tracing.catalogue import Catalogue, LostFileError, MasterPage, newest_layout

if TYPE_CHECKING:
    from sipmark.imaging.likeness import Likeness
    from sipmark.imaging.registration import Registered

# Fewer words may be only a running head, a caption or a stamp.
FEW_WORDS = 40
# This many words in place are the title whatever stands beside them: more than its small print.
_ENOUGH_WORDS = 120
# Pixels along a thumbnail's longer side: enough to tell lines of text apart, and quick to render.
_SIDE = 640
_FEWEST_TILES = 12  # that must agree for a picture to show a title: more than a heading fills
# Thumbnails of masters' pages that are kept, at about a megabyte each.
_KEPT_PAGES = 256
# A tint changes this grey level by less than one. Reading it takes a tile: a quarter of the grid.
_DARK, _LEAST_LIGHT_SHARE = 85, 0.25


def words_in_place(own: Words, found: Words, matrix: Floats) -> Bools:
    """By found word: whether the master's page, laid over them by `matrix`, has it too."""
    in_place, own = np.zeros(len(found), bool), unbroken(own)[0]
    if len(own) and len(found):
        landed = transformed(np.linalg.inv(matrix), word_ends(found))
        in_place[counterparts(word_ends(own), landed, own.em)[1]] = True
    return in_place


def words_suffice(in_place: int, found: int) -> bool:
    """A title's small print around someone else's text is not the title."""
    return in_place >= _ENOUGH_WORDS or in_place >= max(FEW_WORDS, found / 2)


def is_alike(view: "Registered", layout: PageLayout) -> bool:
    """Whether a registered picture is of this page, and not of another that shares a part."""
    from sipmark.imaging.filters import resized
    from sipmark.imaging.likeness import likeness_in_view

    corners = transformed(view.to_pixels, np.reshape(layout.box, (2, 2)))
    factor = min(1, _SIDE / np.ptp(corners, axis=0).max())
    master, shrink = resized(view.master, factor)
    picture, seen = (
        resized(each.astype(np.float32), factor)[0] for each in (view.picture, view.seen)
    )
    middles = transformed(shrink @ view.to_pixels, (layout.words.start + layout.words.end) / 2)
    likeness = likeness_in_view(master, picture, seen, middles)
    return likeness.agreeing >= _FEWEST_TILES and likeness.is_same_page(strict=False)


@dataclass(frozen=True, eq=False)
class Thumbnail:
    """A page in small, as a viewer shows it."""

    levels: Floats
    to_pixels: Floats  # from the coordinates that placements use for this page

    @classmethod
    def of_found(cls, page: pymupdf.Page) -> "Thumbnail":
        scale = _SIDE / max(page.rect.width, page.rect.height, 1)
        pixmap = page.get_pixmap(matrix=pymupdf.Matrix(scale, scale), colorspace=pymupdf.csGRAY)
        levels = np.frombuffer(pixmap.samples, np.uint8).reshape(pixmap.height, pixmap.width)
        return cls(levels.astype(np.float32), scaling(scale, -0.5, -0.5))

    @classmethod
    def of_picture(cls, picture: Bytes) -> "Thumbnail":
        """Twice as fine, as a master's page may fill only a part of it."""
        from sipmark.imaging.filters import resized

        return cls(*resized(picture.astype(np.float32), min(1, 2 * _SIDE / max(picture.shape))))

    @cached_property
    def inked_share(self) -> float:
        from sipmark.imaging.likeness import inked_share

        return inked_share(self.levels)


class MasterPages(ExitStack):
    """The masters that found pages are compared with, each opened once."""

    def __init__(self, catalogue: Catalogue, passwords: Sequence[str]) -> None:
        super().__init__()
        self.catalogue = catalogue
        self._passwords = passwords
        self._documents: dict[str, pymupdf.Document | None] = {}
        self.drawing = lru_cache(None)(self._drawing)

    def page(self, master: str, index: int) -> pymupdf.Page | None:
        """None if the master does not open, as when it is lost or its password was not given."""
        if master not in self._documents:
            try:
                viewing = view_pdf(self.catalogue.master_file(master), self._passwords)
                self._documents[master] = self.enter_context(viewing)
            except (RefusedError, LostFileError):
                self._documents[master] = None
        document = self._documents[master]
        return None if document is None or index >= document.page_count else document[index]

    def _drawing(self, page: MasterPage) -> bytes | None:
        """A hash of the page's content, images and forms. It is far cheaper than rendering."""
        with suppress(*VIEWER_ERRORS):
            if (shown := self.page(*page)) is not None:
                digest = hashlib.sha256(b"%d " % shown.rotation + shown.read_contents())
                images = (xref for image in shown.get_images() for xref in image[:2] if xref)
                for xref in (*images, *(form[0] for form in shown.get_xobjects())):
                    digest.update(shown.parent.xref_stream_raw(xref) or b"")
                return digest.digest()
        return None


class MasterThumbnails:
    """Compares found pages with the masters' pages, each of which is rendered once."""

    def __init__(self, master_pages: MasterPages) -> None:
        self._master_pages = master_pages
        self._thumbnail = lru_cache(_KEPT_PAGES)(self._render)

    def opens(self, master: str) -> bool:
        try:
            return self._master_pages.page(master, 0) is not None
        except UnavailableError:
            return False  # A tag and a layout still name a copy whose master the store has lost.

    def layout(self, page: MasterPage) -> PageLayout:
        return newest_layout(self._master_pages.catalogue, page.master).page(page.page)

    def shows(
        self,
        found: Thumbnail,
        page: MasterPage,
        matrix: Floats | None = None,
        *,
        strict: bool = False,
    ) -> bool:
        """Without a matrix, the master's page is taken to fill the found one, in any of four turns.

        `strict` is for a page with text of its own, which must then be the master's in nearly all.
        """
        # OpenCV is slow to load, and most found PDFs never need it.
        from sipmark.imaging.likeness import STAMP

        if (own := self._thumbnail(page)) is None:
            return False
        if not own.inked_share:
            # A blank page is any title's, so it can stand only for a title that is all blank.
            return found.inked_share <= STAMP and not strict and self._is_all_blank(page.master)
        alike = self._likenesses(found, page, matrix) if found.inked_share else ()
        return any(likeness.is_same_page(strict=strict) for likeness in alike)

    def registered(self, picture: Bytes, page: MasterPage) -> "Registered | None":
        """For a picture that this page fills, in any of four turns. It spares the search."""
        from sipmark.imaging.likeness import whole_page_fits
        from sipmark.imaging.registration import register

        own, shown = self._thumbnail(page), self._master_pages.page(*page)
        if own is None or shown is None:
            return None
        found = Thumbnail.of_picture(picture)
        for fit in whole_page_fits(own.levels, found.levels):
            matrix = np.linalg.inv(found.to_pixels) @ fit @ own.to_pixels
            if self.shows(found, page, matrix):
                return register(picture, shown, self.layout(page), matrix)
        return None

    def is_too_dark(self, page: MasterPage) -> bool:
        """Whether marks that darken it could not be seen, even in a clean picture."""
        own = self._thumbnail(page)
        return own is None or bool((own.levels > _DARK).mean() < _LEAST_LIGHT_SHARE)

    def shows_only_background(self, found: Thumbnail, page: MasterPage, matrix: Floats) -> bool:
        """Whether the master's drawing is clearly there, and its words clearly are not."""
        alike = self._likenesses(found, page, matrix)
        best = max(alike, key=lambda likeness: likeness.agreeing, default=None)
        return best is not None and best.is_same_background()

    def _likenesses(
        self, found: Thumbnail, page: MasterPage, matrix: Floats | None
    ) -> Iterator["Likeness"]:
        from sipmark.imaging.likeness import likenesses, whole_page_fits

        if (own := self._thumbnail(page)) is None:
            return
        words = self.layout(page).words
        middles = transformed(own.to_pixels, (words.start + words.end) / 2)
        fits: Iterable[Floats] = (
            whole_page_fits(own.levels, found.levels)
            if matrix is None
            else [found.to_pixels @ matrix @ np.linalg.inv(own.to_pixels)]
        )
        for fit in fits:
            yield from likenesses(own.levels, found.levels, fit, middles)

    def pages_around(self, guess: MasterPage) -> Iterator[MasterPage]:
        """All pages of the master, the nearest first."""
        pages = len(newest_layout(self._master_pages.catalogue, guess.master))
        for index in sorted(range(pages), key=lambda index: abs(index - guess.page)):
            yield MasterPage(guess.master, index)

    def _is_all_blank(self, master: str) -> bool:
        counts = newest_layout(self._master_pages.catalogue, master).word_counts
        wordiest = MasterPage(master, int(counts.argmax()))
        thumbnails = map(self._thumbnail, self.pages_around(wordiest))
        return all(each and not each.inked_share for each in thumbnails)

    def _render(self, page: MasterPage) -> Thumbnail | None:
        left, bottom, right, top = box = self.layout(page).box
        try:
            if (shown := self._master_pages.page(*page)) is None:
                return None
            return Thumbnail(*render_master(shown, box, _SIDE / max(right - left, top - bottom)))
        except VIEWER_ERRORS:
            return None
