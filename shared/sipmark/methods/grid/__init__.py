"""The tagged number's frames as marks in the cells of a grid, on every page."""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np
import pymupdf

from sipmark.arrays import Floats
from sipmark.codec.frames import TILE_CELLS, CellCode, Code, PageCode, SpreadCode
from sipmark.codec.key import Key
from sipmark.imaging.transforms import transformed
from sipmark.methods.grid import opaque, pixels, tiles, transparent
from sipmark.methods.grid.tiles import REPEATS, SIDE, cell_matrix, grid_code
from sipmark.methods.method import SAMPLE_KEY, Measurement, Method, OpenMaster, Overlay, Plan, Tag
from sipmark.pdf.images.cells import ImageCells
from sipmark.pdf.write.template import Filling, Template
from sipmark.survey.layout import Layout, PageLayout

if TYPE_CHECKING:
    from sipmark.imaging.registration import Registered

_MAY_BE_TINT = 1.06  # how well a tile's repeats agree; noise gives about 1
_SQUARE = np.array([[0.0, 0], [1, 0], [1, 1], [0, 1]])

_spread_code, _page_code = lru_cache(maxsize=8)(SpreadCode), lru_cache(maxsize=4)(PageCode)


class Grid(Method):
    """A cell is row * SIDE + column of the tile."""

    carrier = "faint marks in a grid over the page"
    tint_is_bound = False  # as it is the same on every page

    def install(self, master: OpenMaster) -> Plan:
        return opaque.install(master)

    def fill(self, plan: Plan, template: Template, key: Key, number: int) -> Iterator[Filling]:
        return opaque.fill(plan, template, key, number)

    def reads_back(self, plan: Plan, copy: pymupdf.Document, key: Key, number: int) -> bool:
        tags = self.read_page(copy[int(plan["witness"])], [key])
        return any(tag.number == number for tag in tags)

    def read_page(self, page: pymupdf.Page, keys: Sequence[Key]) -> list[Tag]:
        return [Tag(key.id, number, page.number) for key, number in tiles.read_numbers(page, keys)]

    def measure_picture(self, layout: PageLayout, view: "Registered") -> list[Measurement]:
        # OpenCV is slow to load, and marking never needs it.
        from sipmark.methods.grid.picture_reading import read_tints

        return [Measurement(*read_tints(view, layout.box)[:2])] if layout.few_gaps else []

    def is_bound(self, measurement: Measurement) -> bool:
        return self.tint_is_bound or bool((measurement.cells >= TILE_CELLS).all())

    def bound_share(self, layout: PageLayout, *, images: bool, tint: bool) -> float:
        if images and (layout.images or layout.scanned_gaps):
            return float(bool(layout.images))  # such a page needs no tint
        return float(tint and self.tint_is_bound and layout.few_gaps)

    def code(self, key: Key, master: str, layout: Layout) -> Code:
        return grid_code(key)

    def overlay(self, layout: PageLayout, measurement: Measurement) -> Overlay:
        cells, weights = measurement
        places = np.stack([cells % SIDE, cells // SIDE], axis=1)[:, None, None]
        repeats = SIDE * np.array(list(np.ndindex(REPEATS, REPEATS)))[:, None]
        return Overlay(
            transformed(cell_matrix(layout.box), places + repeats + _SQUARE),
            # A cell is tinted or not, so one that is only faintly darker is plain.
            weights > max(float(np.quantile(weights, 0.95)) / 3, 0),
            "cells",
            "Orange cells measure darker than in the master.",
            "cells were darkened in this copy.",
            opacity=0.4,
        )


class TransparentGrid(Grid):
    """Format 2's, which shows on no colour of paper, and lies in the pixels of page images."""

    numbering: type[CellCode] = SpreadCode

    def cell_code(self, key: Key, master: str, pages: int) -> CellCode:
        """For writing, which has no layout."""
        return _spread_code(key, master)

    def install(self, master: OpenMaster) -> Plan:
        pages = len(master.survey.layout)
        sample = self.cell_code(SAMPLE_KEY, master.sha256, pages)
        named = {"master": np.array(master.sha256), "pages": np.array(pages)}
        # Images come first: a page whose images take the mark needs no tint.
        return pixels.install(master, sample) | transparent.install(master, sample) | named

    def _code_of(self, plan: Plan, key: Key) -> CellCode:
        return self.cell_code(key, str(plan["master"]), int(plan["pages"]))

    def fill(self, plan: Plan, template: Template, key: Key, number: int) -> Iterator[Filling]:
        yield transparent.fill_specks(plan, template, key, number)
        if len(plan["tints"]):
            yield from transparent.fill_tints(plan, template, self._code_of(plan, key), number)
        if len(plan["pixel_holes"]):
            yield from pixels.fill(plan, template, self._code_of(plan, key), number)

    def reads_back(self, plan: Plan, copy: pymupdf.Document, key: Key, number: int) -> bool:
        if not super().reads_back(plan, copy, key, number):
            return False
        has_none = not len(plan["pixel_holes"])
        return has_none or pixels.reads_back(plan, copy, self._code_of(plan, key), number)

    def measure_picture(self, layout: PageLayout, view: "Registered") -> list[Measurement]:
        if not layout.few_gaps:
            return []
        from sipmark.methods.grid.picture_reading import read_cells, read_tints

        tile, tints, agreement = read_tints(view, layout.box)
        tint = Measurement(self.numbering.tint_cells(layout.tint, tile), tints)
        if not layout.images:
            return [tint]
        # The images are always read, or another copy's tint could be laid over them to hide them.
        cells, weights = read_cells(view, layout.images)
        images = Measurement(self.numbering.image_cells(cells), weights)
        # A copy whose images had to stay has a tint instead, which shows by being repeated.
        return [images, tint] if agreement > _MAY_BE_TINT else [images]

    def code(self, key: Key, master: str, layout: Layout) -> Code:
        return _spread_code(key, master) if len(layout.images) else grid_code(key)

    def overlay(self, layout: PageLayout, measurement: Measurement) -> Overlay:
        if ((tile := self.numbering.in_tile(measurement.cells)) >= 0).all():
            return super().overlay(layout, Measurement(tile, measurement.weights))
        numbers = self.numbering.image_cells(np.concatenate([i.numbers for i in layout.images]))
        known, first = np.unique(numbers, return_index=True)
        corners = np.concatenate([_corners(image) for image in layout.images])
        return Overlay(
            corners[first[known.searchsorted(measurement.cells)]],
            measurement.weights > 0,
            "cells",
            "Orange cells of the page's images measure darker than their neighbours.",
            "cells were darkened in this copy.",
            opacity=0.4,
        )


class PageGrid(TransparentGrid):
    """Format 3's, in which each page has a tint of its own."""

    numbering = PageCode
    tint_is_bound = True

    def cell_code(self, key: Key, master: str, pages: int) -> CellCode:
        return _page_code(key, master, pages)

    def code(self, key: Key, master: str, layout: Layout) -> Code:
        images = (ImageCells.from_row(row[1:]) for row in layout.images)
        count = max((image.first + image.count for image in images), default=0)
        return _page_code(key, master, len(layout), count)

    def measure_drawing(
        self, layout: PageLayout, page: pymupdf.Page, matrix: Floats
    ) -> Measurement | None:
        drawn = tiles.drawn_cells(page, matrix @ cell_matrix(layout.box)) if layout.few_gaps else ()
        if not len(drawn):
            return None
        counts = np.bincount(drawn, minlength=TILE_CELLS)
        cells = self.numbering.tint_cells(layout.tint, np.arange(TILE_CELLS))
        return Measurement(cells, counts - counts.mean())


def _corners(image: ImageCells) -> Floats:
    """(cells, 4, 2): their outlines in the page's user space."""
    places = np.argwhere(np.ones(image.shape))[:, None, ::-1] + _SQUARE
    blocks = np.minimum(places * [image.run, image.rows], image.blocks[::-1])
    return transformed(image.from_blocks(), blocks)


GRID, TRANSPARENT_GRID, PAGE_GRID = Grid(), TransparentGrid(), PageGrid()
