"""Examining a found page: which masters' pages it shows, and what every method reads on it."""

from collections.abc import Collection, Iterator, Sequence
from functools import cache
from itertools import groupby

import numpy as np
import pymupdf

from sipmark.arrays import Bytes, Floats
from sipmark.errors import RefusedError
from sipmark.fingerprints.phrases import unbroken
from sipmark.imaging.loading import load_picture, render_page
from sipmark.imaging.transforms import transformed
from sipmark.methods.method import Tag
from sipmark.pdf.open.viewing import VIEWER_ERRORS, live_words, page_matrix, upright
from sipmark.pdf.words import Words
from sipmark.survey.page_limits import checked_words
from sipmark.tracing.catalogue import Catalogue, IndexView
from sipmark.tracing.locating import locate_page
from sipmark.tracing.pages import FoundPage, FoundTag
from sipmark.tracing.passages import locate_passages, pictured_passages
from sipmark.tracing.recognition import FEW_WORDS, words_in_place, words_suffice
from sipmark.tracing.unmoved_pages import unmoved_pages
from sipmark.tracing.verdict import Placement, Reading

# Shares of a page under images.
_FIGURE, _ILLUSTRATED, _SCANNED = 0.005, 0.03, 0.8
_OUTLINED = 200  # filled shapes: enough for a few lines of letters
_SURVEYED = 0.8  # of the words that a viewer finds
_MOST_EDITIONS = 6
_IMAGES = ("fill-image", "fill-imgmask")
_DAMAGED = "A page of the PDF is damaged. Fetch the file again."


class Examiner:
    """`masters` narrows the search for a page's master. Those in `hidden` are never found.

    A `thorough` examiner is for masters. It also looks for short passages, and into the figures of
    a page whose text it knows.
    """

    def __init__(
        self,
        catalogue: Catalogue,
        passwords: Sequence[str],
        masters: Collection[str] | None = None,
        hidden: Collection[str] = (),
        *,
        thorough: bool = False,
    ) -> None:
        self.catalogue, self.passwords, self.masters = catalogue, passwords, masters
        self._hidden, self.thorough = hidden, thorough
        self._keys = catalogue.keys()
        self._copy = cache(catalogue.copy)
        # Formats may read their tags in the same way, which is then done once.
        readers = {
            (type(method).read_objects, type(method).read_page, name): (name, method)
            for each in catalogue.formats()
            for name, method in each.methods.items()
        }
        self._methods = {method: name for name, method in readers.values()}

    def read_live(self, pages: Sequence[FoundPage]) -> None:
        """Read all that needs no rendering on the pages of PDFs: objects, drawings and text."""
        for (file, part), group in groupby(pages, lambda page: (page.file, page.part)):
            if part.is_picture or part.refusal:
                continue
            by_index = {page.index: page for page in group}
            try:
                # A page past the limits is passed over, or adding one would be a way to escape.
                drawn, refusals = checked_words(part.path, by_index, self.passwords)
                document = file.document(part.path)
            except RefusedError as error:
                for page in by_index.values():
                    page.refusal = str(error)
                continue
            self._read_objects(document, by_index)
            for index, page in by_index.items():
                if index in refusals:
                    page.refusal = str(refusals[index])
                    continue
                try:
                    self._read_page(upright(document, index), page, drawn.pop(index, None))
                except VIEWER_ERRORS:
                    page.refusal = _DAMAGED  # One broken page says nothing of the others.

    def read_pixels(self, page: FoundPage, picture: Bytes) -> list[Reading]:
        """Look for the masters' pages in the page as it is shown, and measure them."""
        found = self._read_picture(page, picture, self.masters, self._hidden)
        if self.thorough:
            self._read_parts(page, picture, found)
        page.pixels_read = page.examined = True
        return found

    def _read_parts(self, page: FoundPage, picture: Bytes, found: list[Reading]) -> None:
        """Look for masters that only a part of the picture is from."""
        hidden, latest = set(self._hidden), found
        # Another edition of this very page fits better, and so hides them.
        while latest and self.masters is None and len(hidden) <= _MOST_EDITIONS:
            hidden |= {reading.placement.master for reading in latest}
            latest = self._read_picture(page, picture, None, hidden)
        if page.is_picture:
            index = IndexView(self.catalogue, self._hidden).as_catalogue()
            known = list({reading.placement for reading in found})
            for master, passage in pictured_passages(picture, index, self.masters, known):
                self._read_picture(page, passage, [master], self._hidden)

    def _read_picture(
        self,
        page: FoundPage,
        picture: Bytes,
        masters: Collection[str] | None,
        hidden: Collection[str],
    ) -> list[Reading]:
        # OpenCV is slow to load, and most found PDFs never need it.
        from sipmark.tracing.pictures.reading import read_picture

        index = IndexView(self.catalogue, hidden)
        readings = read_picture(
            picture, index.as_catalogue(), file=page.place.file, found_page=page.place.page,
            masters=masters, passwords=self.passwords,
        )  # fmt: skip
        page.readings += readings
        page.sighted |= {reading.placement.master_page for reading in readings}
        page.index_hits |= index.hits
        return readings

    def _read_objects(self, document: pymupdf.Document, pages: dict[int, FoundPage]) -> None:
        for method, name in self._methods.items():
            for tag in method.read_objects(document, pages, self._keys):
                found = self._found_tag(name, tag)
                for page in pages.values() if tag.page is None else [pages[tag.page]]:
                    page.tags.add(found)

    def _found_tag(self, method: str, tag: Tag) -> FoundTag:
        copy = self._copy(tag.number)
        master = copy.master if copy and copy.key_id == tag.key_id else None
        return FoundTag(method, tag.number, master, of_file=tag.page is None)

    def _read_page(self, shown: pymupdf.Page, page: FoundPage, drawn: Words | None) -> None:
        for method, name in self._methods.items():
            page.tags |= {self._found_tag(name, tag) for tag in method.read_page(shown, self._keys)}
        tagged = {tag.master for tag in page.tags if tag.master}
        masters = None if self.masters is None else {*self.masters, *tagged}
        view = IndexView(self.catalogue, self._hidden)
        index = view.as_catalogue()
        # A viewer also shows what annotations draw.
        annotated = shown.first_annot or shown.first_widget
        unmoved = unmoved_pages(drawn, index, masters) if drawn and not annotated else []
        if drawn and unmoved:
            words = _as_viewed(drawn, matrix := page_matrix(shown))
            page.placements = [Placement(*each, matrix) for each in unmoved]
            page.recognised, page.known_by_words = set(unmoved), True
            page.words, page.would_be_indexed = unbroken(words)[0], True
        else:
            words = live_words(shown)
            page.placements = locate_page(shown, words, index, masters, self.passwords)
            self._recognise(page, words)
            page.words = words[:]  # without its glyphs, for which a long file has no room
            page.would_be_indexed = not annotated and len(drawn or ()) >= _SURVEYED * len(words)
        if self.thorough:
            page.placements += locate_passages(page.words, index, masters, page.placements)
        page.index_hits |= view.hits
        page.sighted |= {placement.master_page for placement in page.placements}
        for placement in page.placements:
            if self.masters is None or placement.master in self.masters:
                page.readings += self._measure(placement, words, page)
        if self.thorough or not unmoved:
            _look_for_pictures(shown, page, len(words), self.thorough)
        page.examined = not page.may_picture_text

    def _recognise(self, page: FoundPage, words: Words) -> None:
        explained = np.zeros(len(words), bool)
        for master in {placement.master for placement in page.placements}:
            # The pages of one title on a sheet count together.
            own = [placement for placement in page.placements if placement.master == master]
            in_place = np.zeros(len(words), bool)
            for layout in self.catalogue.layouts(master).values():
                for each in own:
                    in_place |= words_in_place(layout.page(each.page).words, words, each.matrix)
            if words_suffice(int(in_place.sum()), len(words)):
                page.recognised |= {placement.master_page for placement in own}
                page.known_by_words = True
            explained |= in_place
        page.foreign_words = int((~explained).sum())

    def _measure(self, placement: Placement, words: Words, page: FoundPage) -> Iterator[Reading]:
        for format, layout in self.catalogue.layouts(placement.master).items():
            own = layout.page(placement.page)
            for name, method in format.methods.items():
                if measured := method.measure_text(own, words, placement.matrix):
                    yield Reading(format, name, placement, measured, *page.place)


def picture_of(page: FoundPage) -> Bytes | None:
    """The page as it is shown, or None if it cannot be."""
    try:
        if page.part.is_picture:
            return load_picture(page.part.path, page.index)
        picture = render_page(page.file.document(page.part.path)[page.index])
        return _only_figures(picture, page.figures) if page.figures else picture
    except RefusedError as error:
        page.refusal = str(error)
    except VIEWER_ERRORS:
        page.refusal = _DAMAGED
    return None


def _as_viewed(words: Words, matrix: Floats) -> Words:
    start, end = (transformed(matrix, points) for points in (words.start, words.end))
    return Words(start, end, words.em * np.hypot(*matrix[:2, 0]), words.line)


def _look_for_pictures(shown: pymupdf.Page, page: FoundPage, words: int, thorough: bool) -> None:
    """Decide whether the page's pixels may say more than its live text."""
    measured = [reading for reading in page.readings if len(reading.measurement.cells)]
    # A known page's figures are its master's, and text that stands just as there is no OCR layer.
    known = page.known_by_words and not thorough
    if known and not all(reading.shows_marks for reading in measured):
        return
    painted = [(kind, box) for kind, box in shown.get_bboxlog() if not kind.endswith("-text")]
    to_shares = pymupdf.Matrix(1 / max(shown.rect.width, 1), 1 / max(shown.rect.height, 1))
    images = [
        (pymupdf.Rect(box) & shown.rect) * to_shares for kind, box in painted if kind in _IMAGES
    ]
    covered = sum(box.get_area() for box in images)
    outlined = sum(kind == "fill-path" for kind, _ in painted) > _OUTLINED
    page.is_picture = covered > _SCANNED or (words < FEW_WORDS and bool(painted))
    page.may_picture_text = page.is_picture or (
        not known and (covered > (_FIGURE if thorough else _ILLUSTRATED) or outlined)
    )
    if thorough and any(not (tag.of_file or page.pages_of(tag.master or "")) for tag in page.tags):
        page.may_picture_text = True  # Another title's page may be drawn on it in small.
    elif thorough and not (page.is_picture or outlined):
        page.figures = [box for box in images if not box.is_empty]


def _only_figures(picture: Bytes, figures: Sequence[pymupdf.Rect]) -> Bytes:
    """The live text around a small figure would keep it from being recognised."""
    height, width = picture.shape
    kept = np.full_like(picture, 255)
    boxes = np.rint(np.array(figures) * [width, height, width, height]).astype(int)
    for left, top, right, bottom in boxes:
        kept[top:bottom, left:right] = picture[top:bottom, left:right]
    (left, top), (right, bottom) = boxes[:, :2].min(axis=0), boxes[:, 2:].max(axis=0)
    return kept[top : bottom + 1, left : right + 1].copy()
