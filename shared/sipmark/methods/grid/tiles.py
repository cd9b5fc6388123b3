"""The grid's tile: where it lies, and the two forms in which it is drawn.

It is repeated, so that any window of a tile's size holds all of it.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from pikepdf import Dictionary, Name, Pdf, Stream

from sipmark.arrays import Floats
from sipmark.codec.frames import TAG_FRAMES, TAG_LENGTH, GridCode
from sipmark.codec.key import Key
from sipmark.pdf.words import Box
from sipmark.pdf.write.conformance import calibrated_grey

SIDE = GridCode.SIDE
REPEATS = 2  # each way
MARKS = TAG_FRAMES * TAG_LENGTH  # in a tile
SPECKS_A_CELL = 8  # a cell is this many times as wide and high as a speck
_MARGIN = 0.1

grid_code = lru_cache(maxsize=8)(GridCode)


def cell_matrix(box: Box) -> Floats:
    """From (column, row), both from 0 to SIDE * REPEATS, to the page's user space."""
    left, bottom, right, top = box
    width, height = right - left, top - bottom
    cell = (1 - 2 * _MARGIN) / (SIDE * REPEATS)
    return np.array(
        [
            [width * cell, 0, left + width * _MARGIN],
            [0, height * cell, bottom + height * _MARGIN],
            [0, 0, 1],
        ]
    )


@dataclass(frozen=True)
class Tile:
    fineness: int  # how many marks wide a cell is
    grey: str
    reach: int  # how many cells the path's bounds extend beyond the tile

    def form(self, pdf: Pdf, device_grey: bool) -> Stream:
        low, high = self._bounds()
        form = pdf.make_stream(
            b"",
            Type=Name.XObject,
            Subtype=Name.Form,
            BBox=[low - 1, low - 1, high + 1, high + 1],
            Matrix=[1 / self.fineness, 0, 0, 1 / self.fineness, 0, 0],
            Resources=Dictionary(),
        )
        if not device_grey:
            form.Resources.ColorSpace = Dictionary(Grey=calibrated_grey())
        return form

    def content(self, key: Key, number: int, device_grey: bool) -> bytes:
        places = (divmod(cell, SIDE) for cell in grid_code(key).cells(number).tolist())
        path = [f"{column * self.fineness} {row * self.fineness} 1 1 re" for row, column in places]
        if self.reach:
            path += (f"{end} {end} m {end + 1} {end} l" for end in self._bounds())
        colour = f"{self.grey} g" if device_grey else f"/Grey cs {self.grey} sc"
        return "\n".join((colour, *path, "f\n")).encode()

    def _bounds(self) -> tuple[int, int]:
        return -self.reach * self.fineness, (SIDE + self.reach) * self.fineness


# A rewriter drops a path that lies wholly outside the new page. Two strokes of no area, far off
# the page, keep this one inside however the page is cropped or shifted.
SPECKS = Tile(SPECKS_A_CELL, "1", reach=8 * SIDE)
# Three grey levels under white.
TINT = Tile(1, "0.9884", reach=0)
