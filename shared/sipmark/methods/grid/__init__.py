"""The tagged number's frames as marks in the cells of a grid, on every page."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pymupdf

from sipmark.codec.frames import Code
from sipmark.codec.key import Key
from sipmark.imaging.transforms import transformed
from sipmark.methods.grid import drawing, pdf_reading, transparent_drawing
from sipmark.methods.grid.tiles import REPEATS, SIDE, cell_matrix, grid_code
from sipmark.methods.method import Measurement, Method, Overlay, Plan, Tag
from sipmark.pdf.layout import Layout, PageLayout

if TYPE_CHECKING:
    from sipmark.imaging.registration import Registered


class Grid(Method):
    """A cell is row * SIDE + column of the tile."""

    carrier = "faint marks in a grid over the page"
    install = staticmethod(drawing.install)
    fill = staticmethod(drawing.fill)

    def reads_back(self, plan: Plan, copy: pymupdf.Document, key: Key, number: int) -> bool:
        tags = self.read_page(copy[int(plan["witness"])], [key])
        return any(tag.number == number for tag in tags)

    def read_page(self, page: pymupdf.Page, keys: Sequence[Key]) -> list[Tag]:
        return [Tag(key.id, number, page.number) for key, number in pdf_reading.read(page, keys)]

    def measure_picture(self, layout: PageLayout, view: "Registered") -> Measurement | None:
        # OpenCV is slow to load, and marking never needs it.
        from sipmark.methods.grid.picture_reading import read_tints

        return Measurement(*read_tints(view, layout.box)) if layout.tinted else None

    def code(self, key: Key, master: str, layout: Layout) -> Code:
        return grid_code(key)

    def overlay(self, layout: PageLayout, measurement: Measurement) -> Overlay:
        cells, weights = measurement
        places = np.stack([cells % SIDE, cells // SIDE], axis=1)[:, None, None]
        repeats = SIDE * np.array(list(np.ndindex(REPEATS, REPEATS)))[:, None]
        square = np.array([[0.0, 0], [1, 0], [1, 1], [0, 1]])
        return Overlay(
            transformed(cell_matrix(layout.box), places + repeats + square),
            # A cell is tinted or not, so one that is only faintly darker is plain.
            weights > max(float(np.quantile(weights, 0.95)) / 3, 0),
            "cells",
            "Orange cells measure darker than in the master.",
            "cells were darkened in this copy.",
            opacity=0.4,
        )


class TransparentGrid(Grid):
    """Format 2's, which shows on no colour of paper."""

    install = staticmethod(transparent_drawing.install)
    fill = staticmethod(transparent_drawing.fill)


GRID = Grid()
TRANSPARENT_GRID = TransparentGrid()
