"""Where the grid lies: one tile, repeated so that any window of a tile's size holds all of it."""

from functools import lru_cache

import numpy as np

from sipmark.arrays import Floats
from sipmark.codec.frames import TAG_FRAMES, TAG_LENGTH, GridCode
from sipmark.pdf.layout import Box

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
