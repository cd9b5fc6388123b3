"""The tagged number's frames as marks in the cells of a grid, on every page."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pymupdf

from sipmark.arrays import Floats
from sipmark.codec.frames import IMAGE_CELLS, TILE_CELLS, Code, image_cells
from sipmark.codec.key import Key
from sipmark.imaging.transforms import transformed
from sipmark.methods.grid import opaque, pixels, tiles, transparent
from sipmark.methods.grid.tiles import REPEATS, SIDE, cell_matrix, grid_code
from sipmark.methods.method import Measurement, Method, OpenMaster, Overlay, Plan, Tag
from sipmark.pdf.write.template import Filling, Template
from sipmark.survey.layout import Layout, PageLayout

if TYPE_CHECKING:
    from sipmark.imaging.registration import Registered

_MAY_BE_TINT = 1.06  # how well a tile's repeats agree; noise gives about 1
_SQUARE = np.array([[0.0, 0], [1, 0], [1, 1], [0, 1]])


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
    """Format 2's, which shows on no colour of paper, and lies in the pixels of page images.

    The cells of those images follow the tile's.
    """

    def install(self, master: OpenMaster) -> Plan:
        # Images come first: a page whose images take the mark needs no tint.
        return pixels.install(master) | transparent.install(master)

    def fill(self, plan: Plan, template: Template, key: Key, number: int) -> Iterator[Filling]:
        yield from transparent.fill(plan, template, key, number)
        yield from pixels.fill(plan, template, key, number)

    def reads_back(self, plan: Plan, copy: pymupdf.Document, key: Key, number: int) -> bool:
        drawn = super().reads_back(plan, copy, key, number)
        return drawn and pixels.reads_back(plan, copy, key, number)

    def measure_picture(self, layout: PageLayout, view: "Registered") -> list[Measurement]:
        if not layout.images:
            return super().measure_picture(layout, view)
        from sipmark.methods.grid.picture_reading import read_cells, read_tints

        # A copy whose images had to stay has a tint instead, which shows by being repeated.
        tile, tints, agreement = read_tints(view, layout.box)
        tint = [Measurement(tile, tints)] if agreement > _MAY_BE_TINT else []
        # The images are read even so, or another copy's tint could be laid over them to hide them.
        return [Measurement(*read_cells(view, layout.images)), *tint]

    def code(self, key: Key, master: str, layout: Layout) -> Code:
        return pixels.spread_code(key, master) if len(layout.images) else grid_code(key)

    def overlay(self, layout: PageLayout, measurement: Measurement) -> Overlay:
        if (measurement.cells < TILE_CELLS).all():
            return super().overlay(layout, measurement)
        return Overlay(
            _image_corners(layout)[measurement.cells],
            measurement.weights > 0,
            "cells",
            "Orange cells of the page's images measure darker than their neighbours.",
            "cells were darkened in this copy.",
            opacity=0.4,
        )


def _image_corners(layout: PageLayout) -> Floats:
    """(the code's cells, 4, 2): the outlines of those in this page's images, else zeros."""
    corners = np.zeros((TILE_CELLS + IMAGE_CELLS, 4, 2))
    for image in layout.images:
        places = np.argwhere(np.ones(image.shape))[:, None, ::-1] + _SQUARE
        blocks = np.minimum(places * [image.run, image.rows], image.blocks[::-1])
        own = image_cells(image.first, np.arange(image.count))
        corners[own] = transformed(image.from_blocks(), blocks)
    return corners


GRID = Grid()
TRANSPARENT_GRID = TransparentGrid()
