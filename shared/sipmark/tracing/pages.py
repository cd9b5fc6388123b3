"""A found page, and what examining it has shown. Each step gives a new value."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, TypeVar

import numpy as np
import pymupdf

from sipmark.arrays import Bytes
from sipmark.errors import RefusedError
from sipmark.imaging.loading import load_picture, render_page
from sipmark.imaging.strips import load_joined
from sipmark.pdf.open.viewing import VIEWER_ERRORS, upright
from sipmark.pdf.words import Words
from sipmark.tracing.catalogue import MasterPage
from sipmark.tracing.unpacking import FoundFile, Part
from sipmark.tracing.verdict import PagePlace, Placement, Reading

Each = TypeVar("Each")


class DamagedPageError(RefusedError):
    def __init__(self) -> None:
        super().__init__("A page of the PDF is damaged", "Fetch the file again.")


@dataclass(frozen=True, eq=False)
class FoundPage:
    file: FoundFile
    part: Part
    index: int  # in its part

    @property
    def place(self) -> PagePlace:
        return PagePlace(self.file.path, self.part.first_page + self.index)

    def upright(self) -> pymupdf.Page:
        return upright(self.file.document(self.part.path), self.index)

    def picture(self) -> Bytes:
        """The page as it is shown. Raises RefusedError if it cannot be."""
        try:
            if self.part.strips:
                return load_joined(self.part.strips)
            if self.part.is_picture:
                return load_picture(self.part.path, self.index)
            return render_page(self.file.document(self.part.path)[self.index])
        except VIEWER_ERRORS as error:
            raise DamagedPageError from error


class FoundTag(NamedTuple):
    method: str
    number: int
    master: str | None  # None if the ledger has no copy of this number and key
    of_file: bool  # it belongs to the page's PDF as a whole


@dataclass(frozen=True, eq=False)
class LiveText:
    """A page's own text, and the masters' pages that lie in it."""

    words: Words | None = None
    placements: tuple[Placement, ...] = ()
    is_known: bool = False  # its words alone are enough to recognise a title
    is_unmoved: bool = False  # and they stand just where that title has them
    foreign_words: int = 0  # that no master's page explains
    would_be_indexed: bool = False  # by these words, if it were a master's page


@dataclass(frozen=True)
class Artwork:
    """What a page's images and drawings may hide from a reader of its live text."""

    may_show_text: bool = False  # as an image or as outlines
    is_whole_page: bool = False  # the page has no text of its own to go by
    figures: tuple[pymupdf.Rect, ...] = ()  # to read alone, in shares of the page
    hides_text: bool = False  # its live text is not what a reader sees, so may be from OCR


@dataclass(frozen=True, eq=False)
class ExaminedPage(FoundPage):
    is_complete: bool = False  # nothing on it is left to read
    refusal: str | None = None  # why it cannot be read
    text: LiveText = field(default_factory=LiveText)
    artwork: Artwork = field(default_factory=Artwork)
    in_pixels: tuple[Placement, ...] | None = None  # None unless its pixels were read

    tags: frozenset[FoundTag] = frozenset()
    readings: tuple[Reading, ...] = ()

    # The masters' pages that seem to lie on it, and those among them that it surely shows.
    sighted: frozenset[MasterPage] = frozenset()
    recognised: frozenset[MasterPage] = frozenset()
    backgrounds: frozenset[MasterPage] = frozenset()  # sighted without their words
    index_hits: Counter[MasterPage] = field(default_factory=Counter)  # fingerprints in common

    @property
    def has_pixels_to_read(self) -> bool:
        return not self.refusal and (self.part.is_picture or self.artwork.may_show_text)

    def pages_of(self, master: str) -> list[int]:
        """The pages of this master that it surely shows."""
        return sorted(shown.page for shown in self.recognised if shown.master == master)

    def picture(self) -> Bytes:
        """Only its figures, if they are to be read alone."""
        picture, figures = super().picture(), self.artwork.figures
        return _only_figures(picture, figures) if figures else picture


def pages_of(file: FoundFile) -> list[FoundPage]:
    return [FoundPage(file, part, index) for part in file.parts for index in range(part.pages)]


def picture_of(page: FoundPage) -> Bytes | None:
    """For callers that need not say why a page cannot be shown."""
    try:
        return page.picture()
    except RefusedError:
        return None


def spread(pages: Sequence[Each]) -> list[Each]:
    """In an order of which every beginning is spread over all of them.

    Steps of the golden ratio never fall in with pages that were taken from copies in turn.
    """
    order = (np.arange(1, len(pages) + 1) * 0.6180339887 % 1).argsort()
    return [pages[at] for at in order]


def _only_figures(picture: Bytes, figures: Sequence[pymupdf.Rect]) -> Bytes:
    """The live text around a small figure would keep it from being recognised."""
    height, width = picture.shape
    kept = np.full_like(picture, 255)
    boxes = np.rint(np.array(figures) * [width, height, width, height]).astype(int)
    for left, top, right, bottom in boxes:
        kept[top:bottom, left:right] = picture[top:bottom, left:right]
    (left, top), (right, bottom) = boxes[:, :2].min(axis=0), boxes[:, 2:].max(axis=0)
    return kept[top : bottom + 1, left : right + 1].copy()
