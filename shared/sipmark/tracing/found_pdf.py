"""Reading a found PDF: its references, its drawings, its live text, or else its pixels."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pymupdf

from sipmark.methods import graph, grid
from sipmark.methods.grid.tint import covered_share
from sipmark.methods.spacing import embedding
from sipmark.pdf.layout import Words
from sipmark.pdf.viewing import VIEWER_ERRORS, live_words, upright
from sipmark.tracing.catalogue import Catalogue
from sipmark.tracing.judging import Observations, Tag
from sipmark.tracing.locating import locate
from sipmark.tracing.verdict import Reading

# In ems. Gaps that vary less than this are as in the master, but for a rewriter's rounding.
_UNCHANGED = embedding.STEP / 8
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
        self.pages: int = document.page_count
        self.pictorial: list[int] = []  # pages that may show text as an image or as outlines

    def read_graphs(self) -> None:
        anchors: dict[graph.Heads, list[int | None]] = {}
        with suppress(*VIEWER_ERRORS):
            anchors = {heads: [None] for heads in graph.heads_of_tree(self._document)}
        for index in range(self.pages):
            with suppress(*VIEWER_ERRORS):
                for heads in graph.heads_of_page(self._document, index):
                    anchors.setdefault(heads, []).append(index)
        for heads, pages in anchors.items():
            if found := graph.read(self._document, heads, self._keys):
                self._seen.tags |= {Tag("graph", found[0].id, found[1], page) for page in pages}

    def read_page(self, index: int) -> None:
        try:
            page = upright(self._document, index)
            numbers = grid.read(page, self._keys)
            self._seen.tags |= {Tag("grid", key.id, number, index) for key, number in numbers}
            words = live_words(page)
            pictorial = not numbers and _may_picture_text(page, len(words))
        except VIEWER_ERRORS:
            # One broken page says nothing of the others.
            return
        readings = list(self._read_gaps(words, index))
        self._seen.readings += readings
        # Live text that stands just as in a master is no OCR layer, so pixels would add nothing.
        if pictorial and all(np.any(reading.weights) for reading in readings):
            self.pictorial.append(index)

    def _read_gaps(self, words: Words, index: int) -> Iterator[Reading]:
        catalogue = self._search.catalogue
        for placement in locate(words, catalogue, self._search.masters):
            master = catalogue.layout(placement.master).page(placement.page)
            gaps, growth = embedding.measure(master, words, placement.matrix)
            changed = len(gaps) and np.sqrt(np.mean(growth**2)) > _UNCHANGED
            weights = np.clip(growth, -embedding.STEP, embedding.STEP) * changed
            yield Reading("spacing", placement, master.first_gap + gaps, weights, self._file, index)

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
