"""Examining a found page: which masters' pages it shows, and what every method reads on it."""

import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from functools import cache
from itertools import groupby
from typing import NamedTuple

import numpy as np
import pymupdf

from sipmark.arrays import Bytes, Floats
from sipmark.errors import RefusedError
from sipmark.fingerprints.phrases import unbroken
from sipmark.imaging.transforms import transformed
from sipmark.methods.method import Tag
from sipmark.pdf.open.viewing import VIEWER_ERRORS, live_words, page_matrix
from sipmark.pdf.words import Words
from sipmark.survey.page_limits import checked_words
from sipmark.tracing.catalogue import Catalogue, IndexView, MasterPage
from sipmark.tracing.locate.live_text import locate_page, unmoved_pages
from sipmark.tracing.pages import (
    Artwork,
    DamagedPageError,
    ExaminedPage,
    FoundPage,
    FoundTag,
    LiveText,
)
from sipmark.tracing.recognition import FEW_WORDS, words_in_place, words_suffice
from sipmark.tracing.verdict import Placement, Reading

# Images on this share of a page may hold a few lines of a copy. A logo covers less.
_ILLUSTRATED = 0.03
# Images on this share are the page itself, as in a scan with margins.
_SCANNED = 0.8
_OUTLINED = 200  # filled shapes: enough for a few lines of letters
# The index would hold a page if the survey finds this share of the words that a viewer does.
_SURVEYED = 0.8
_IMAGES = ("fill-image", "fill-imgmask")
_INLINE_IMAGE = re.compile(rb"BI\s*/")
_INVISIBLE = 3  # the mode in which text is drawn with no ink
_MOST_COVERS = 64  # images that are tried as lying over text, which bounds the time


class Examiner:
    """`masters` narrows the search for a page's master. Those in `hidden` are never found."""

    def __init__(
        self,
        catalogue: Catalogue,
        passwords: Sequence[str],
        masters: Collection[str] | None = None,
        hidden: Collection[str] = (),
    ) -> None:
        self.catalogue, self.passwords, self.masters = catalogue, passwords, masters
        self._hidden = hidden
        self._keys = catalogue.keys()
        self._copy = cache(catalogue.copy)
        # Formats may read their tags in the same way, which is then done once.
        readers = {
            (type(method).read_objects, type(method).read_page, name): (name, method)
            for each in catalogue.formats()
            for name, method in each.methods.items()
        }
        self._methods = {method: name for name, method in readers.values()}

    def read_live(self, pages: Sequence[FoundPage]) -> list[ExaminedPage]:
        """Read all that needs no rendering on the pages of PDFs: objects, drawings and text."""
        by_part = groupby(pages, lambda page: (page.file, page.part))
        return [page for _, group in by_part for page in self._read_part(list(group))]

    def read_pixels(self, page: ExaminedPage, picture: Bytes) -> ExaminedPage:
        """Look for the masters' pages in the page as it is shown, and measure them."""
        page, found = self._read_picture(page, picture, self.masters, self._hidden)
        return replace(page, in_pixels=found, is_complete=True)

    def _read_part(self, found: Sequence[FoundPage]) -> list[ExaminedPage]:
        file, part = found[0].file, found[0].part
        artwork = Artwork(is_whole_page=part.is_picture)
        pages = {
            page.index: ExaminedPage(file, part, page.index, refusal=part.refusal, artwork=artwork)
            for page in found
        }
        if part.is_picture or part.refusal:
            return list(pages.values())
        try:
            # A page past the limits is passed over, or adding one would be a way to escape.
            drawn, refusals = checked_words(part.path, pages, self.passwords)
            document = file.document(part.path)
        except RefusedError as error:
            return [replace(page, refusal=str(error)) for page in pages.values()]
        tags = self._tags_in_objects(document, pages)
        tagged = (replace(page, tags=frozenset(tags[index])) for index, page in pages.items())
        return [
            replace(page, refusal=str(refusals[page.index]))
            if page.index in refusals
            else self._read_page(page, drawn.pop(page.index, None))
            for page in tagged
        ]

    def _tags_in_objects(
        self, document: pymupdf.Document, indexes: Collection[int]
    ) -> dict[int, set[FoundTag]]:
        tags: dict[int, set[FoundTag]] = {index: set() for index in indexes}
        for method, name in self._methods.items():
            for tag in method.read_objects(document, indexes, self._keys):
                found = self._found_tag(name, tag)
                for index in indexes if tag.page is None else [tag.page]:
                    tags[index].add(found)
        return tags

    def _found_tag(self, method: str, tag: Tag) -> FoundTag:
        copy = self._copy(tag.number)
        master = copy.master if copy and copy.key_id == tag.key_id else None
        return FoundTag(method, tag.number, master, of_file=tag.page is None)

    def _read_page(self, page: ExaminedPage, drawn: Words | None) -> ExaminedPage:
        """A broken page keeps what was read before the fault, and says nothing of the others."""
        try:
            shown = page.upright()
            for method, name in self._methods.items():
                tags = {self._found_tag(name, tag) for tag in method.read_page(shown, self._keys)}
                page = replace(page, tags=page.tags | tags)
            page, word_count = self._read_text(page, shown, drawn)
            artwork = self._artwork(page, shown, word_count)
        except VIEWER_ERRORS:
            return replace(page, refusal=str(DamagedPageError()))
        return replace(page, artwork=artwork, is_complete=not artwork.may_show_text)

    def _read_text(
        self, page: ExaminedPage, shown: pymupdf.Page, drawn: Words | None
    ) -> tuple[ExaminedPage, int]:
        """The page with its text placed and measured, and how many words it has."""
        tagged = {tag.master for tag in page.tags if tag.master}
        masters = None if self.masters is None else {*self.masters, *tagged}
        view = IndexView(self.catalogue, self._hidden)
        index = view.as_catalogue()
        # A viewer also shows what annotations draw.
        annotated = shown.first_annot or shown.first_widget
        unmoved = unmoved_pages(drawn, index, masters) if drawn and not annotated else []
        if drawn and unmoved:
            words = _as_viewed(drawn, matrix := page_matrix(shown))
            placements = tuple(Placement(*each, matrix) for each in unmoved)
            kept, recognised, foreign, indexed = unbroken(words)[0], frozenset(unmoved), 0, True
        else:
            words = live_words(shown)
            placements = tuple(locate_page(shown, words, index, masters, self.passwords))
            recognised, foreign = self._recognise(placements, words)
            kept = words[:]  # without its glyphs, for which a long file has no room
            indexed = not annotated and len(drawn or ()) >= _SURVEYED * len(words)
        placements += self._passages(kept, index, masters, placements)
        text = LiveText(
            kept,
            placements,
            is_known=bool(recognised),
            is_unmoved=bool(unmoved),
            foreign_words=foreign,
            would_be_indexed=indexed,
        )
        wanted = (p for p in placements if masters is None or p.master in masters)
        return replace(
            page,
            text=text,
            readings=tuple(r for each in wanted for r in self._measure(each, words, page)),
            sighted=frozenset(placement.master_page for placement in placements),
            recognised=recognised,
            index_hits=view.hits,
        ), len(words)

    def _passages(
        self,
        words: Words,
        index: Catalogue,
        masters: Collection[str] | None,
        known: Sequence[Placement],
    ) -> tuple[Placement, ...]:
        """Short passages among other text are looked for only in masters."""
        return ()

    def _recognise(
        self, placements: Sequence[Placement], words: Words
    ) -> tuple[frozenset[MasterPage], int]:
        """The pages that these words surely show, and how many words no page explains."""
        recognised, explained = set[MasterPage](), np.zeros(len(words), bool)
        for master in {placement.master for placement in placements}:
            # The pages of one title on a sheet count together.
            own = [placement for placement in placements if placement.master == master]
            in_place = np.zeros(len(words), bool)
            for layout in self.catalogue.layouts(master).values():
                for each in own:
                    in_place |= words_in_place(layout.page(each.page).words, words, each.matrix)
            if words_suffice(int(in_place.sum()), len(words)):
                recognised.update(placement.master_page for placement in own)
            explained |= in_place
        return frozenset(recognised), int((~explained).sum())

    def _measure(self, placement: Placement, words: Words, page: FoundPage) -> Iterator[Reading]:
        for format, layout in self.catalogue.layouts(placement.master).items():
            own = layout.page(placement.page)
            for name, method in format.methods.items():
                if measured := method.measure_text(own, words, placement.matrix):
                    yield Reading(format, name, placement, measured, *page.place)

    def _artwork(self, page: ExaminedPage, shown: pymupdf.Page, word_count: int) -> Artwork:
        """Decide whether the page's pixels may say more than its live text."""
        # A known page's figures are its master's, unless they stand in for its text.
        measured = [reading for reading in page.readings if len(reading.measurement.cells)]
        known = page.text.is_known
        as_in_master = page.text.is_unmoved or (known and not all(r.shows_marks for r in measured))
        if as_in_master and (not _may_have_images(shown) or self._is_a_master(page)):
            return Artwork()
        paint = Paint.on(shown, word_count)
        illustrated = paint.covered > _ILLUSTRATED or paint.is_outlined
        if illustrated and (known or as_in_master) and _is_text_hidden(shown):
            return Artwork(may_show_text=True, is_whole_page=True, hides_text=True)
        if as_in_master:
            return Artwork()
        return Artwork(paint.is_whole_page or (illustrated and not known), paint.is_whole_page)

    def _is_a_master(self, page: FoundPage) -> bool:
        return bool(page.part.sha256 and self.catalogue.layouts(page.part.sha256))

    def _read_picture(
        self,
        page: ExaminedPage,
        picture: Bytes,
        masters: Collection[str] | None,
        hidden: Collection[str],
    ) -> tuple[ExaminedPage, tuple[Placement, ...]]:
        """The page with this picture's readings added, and where those were taken."""
        # OpenCV is slow to load, and most found PDFs never need it.
        from sipmark.tracing.locate.pictures import read_picture

        index = IndexView(self.catalogue, hidden)
        readings = read_picture(picture, page.place, index.as_catalogue(), masters, self.passwords)
        found = tuple(reading.placement for reading in readings)
        return replace(
            page,
            readings=(*page.readings, *readings),
            sighted=page.sighted | {placement.master_page for placement in found},
            index_hits=page.index_hits | index.hits,
        ), found


class Paint(NamedTuple):
    """All that a PDF's page shows apart from its live text."""

    images: list[pymupdf.Rect]  # in shares of the page
    covered: float  # the share under them
    is_outlined: bool  # its shapes may be letters
    is_whole_page: bool

    @classmethod
    def on(cls, shown: pymupdf.Page, word_count: int) -> "Paint":
        painted = [(kind, box) for kind, box in shown.get_bboxlog() if not kind.endswith("-text")]
        to_shares = pymupdf.Matrix(1 / max(shown.rect.width, 1), 1 / max(shown.rect.height, 1))
        images = [
            (pymupdf.Rect(box) & shown.rect) * to_shares for kind, box in painted if kind in _IMAGES
        ]
        covered = sum(box.get_area() for box in images)
        outlined = sum(kind == "fill-path" for kind, _ in painted) > _OUTLINED
        is_whole_page = covered > _SCANNED or (word_count < FEW_WORDS and bool(painted))
        return cls(images, covered, outlined, is_whole_page)


def _may_have_images(shown: pymupdf.Page) -> bool:
    """By its resources and the operator of inline images, which is cheaper than drawing it."""
    return bool(shown.get_images() or _INLINE_IMAGE.search(shown.read_contents()))


def _is_text_hidden(shown: pymupdf.Page) -> bool:
    """Whether most of it is invisible, or lies under an image. Scanning apps do either."""
    painted = enumerate(shown.get_bboxlog())
    images = [(order, pymupdf.Rect(box)) for order, (kind, box) in painted if kind in _IMAGES]
    covers = sorted(images, key=lambda image: -image[1].get_area())[:_MOST_COVERS]
    balance = 0
    for span in shown.get_texttrace():
        left, top, right, bottom = span["bbox"]
        middle = pymupdf.Point(left + right, top + bottom) / 2
        is_covered = any(order > span["seqno"] and middle in box for order, box in covers)
        is_hidden = is_covered or span["type"] == _INVISIBLE or not span["opacity"]
        balance += len(span["chars"]) * (1 if is_hidden else -1)
    return balance > 0


def _as_viewed(words: Words, matrix: Floats) -> Words:
    start, end = (transformed(matrix, points) for points in (words.start, words.end))
    return Words(start, end, words.em * np.hypot(*matrix[:2, 0]), words.line)
