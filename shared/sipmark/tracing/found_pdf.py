"""Reading a found PDF: its objects, its drawings, its live text, or else its pixels."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import pymupdf

from sipmark.pdf.layout import Words
from sipmark.pdf.viewing import VIEWER_ERRORS, covered_share, live_words, upright
from sipmark.tracing.catalogue import Catalogue
from sipmark.tracing.judging import Observations
from sipmark.tracing.locating import locate
from sipmark.tracing.verdict import Reading

_FEW_WORDS = 40


@dataclass(frozen=True)
class Search:
    """Where to look for a found file's master, and with which passwords."""

    catalogue: Catalogue
    masters: Collection[str] | None
    passwords: Sequence[str]


class FoundPdf:
    def __init__(
        self, file: Path, document: pymupdf.Document, search: Search, seen: Observations
    ) -> None:
        self._file, self._document, self._search, self._seen = file, document, search, seen
        self._keys = search.catalogue.keys()
        # Formats may share a method, which is then asked once.
        self._methods = {
            method: name
            for each in search.catalogue.formats()
            for name, method in each.methods.items()
        }
        self.pages: int = document.page_count
        self.pictorial: list[int] = []  # pages that may show text as an image or as outlines

    def read_objects(self) -> None:
        for method, name in self._methods.items():
            tags = method.read_objects(self._document, range(self.pages), self._keys)
            self._seen.tags |= {(name, tag) for tag in tags}

    def read_page(self, index: int) -> None:
        try:
            page = upright(self._document, index)
            tags = {
                (name, tag)
                for method, name in self._methods.items()
                for tag in method.read_page(page, self._keys)
            }
            self._seen.tags |= tags
            words = live_words(page)
            pictorial = not tags and _may_picture_text(page, len(words))
        except VIEWER_ERRORS:
            # One broken page says nothing of the others.
            return
        readings = list(self._measure_text(words, index))
        self._seen.readings += readings
        # Live text that stands just as in a master is no OCR layer, so pixels would add nothing.
        if pictorial and all(reading.shows_marks for reading in readings):
            self.pictorial.append(index)

    def _measure_text(self, words: Words, index: int) -> Iterator[Reading]:
        catalogue = self._search.catalogue
        for placement in locate(words, catalogue, self._search.masters):
            for format, layout in catalogue.layouts(placement.master).items():
                page = layout.page(placement.page)
                for name, method in format.methods.items():
                    if measured := method.measure_text(page, words, placement.matrix):
                        yield Reading(format, name, placement, measured, self._file, index)

    def read_pixels(self, index: int) -> None:
        # OpenCV is slow to load, and most found PDFs never need it.
        from sipmark.imaging.loading import render_page
        from sipmark.tracing.pictures.reading import read_picture

        try:
            picture = render_page(self._document[index])
        except VIEWER_ERRORS:
            return
        search = self._search
        readings = read_picture(
            picture, search.catalogue, file=self._file, found_page=index,
            masters=search.masters, passwords=search.passwords,
        )  # fmt: skip
        self._seen.readings += readings
        if readings:
            self._seen.pictured.add(self._file)


def _may_picture_text(page: pymupdf.Page, live_words: int) -> bool:
    if live_words < _FEW_WORDS:
        return any(not painted.endswith("-text") for painted, _ in page.get_bboxlog())
    return covered_share(page, "image") > 0.1
