"""The grid's tile: where it lies on a page, and reading it from a page's drawings.

It is repeated, so that any window of a tile's size holds all of it. It is read however the page
was scaled, shifted, turned or cropped.
"""

from collections.abc import Iterator, Sequence
from functools import lru_cache

import numpy as np
import pymupdf

from sipmark.arrays import Floats, Ints
from sipmark.codec.frames import TAG_FRAMES, TAG_LENGTH, GridCode
from sipmark.codec.key import Key
from sipmark.imaging.transforms import transformed
from sipmark.pdf.open.viewing import covered_share, lattice_cells, pale_rectangles
from sipmark.pdf.words import Box

SIDE = GridCode.SIDE
REPEATS = 2  # each way
MARKS = TAG_FRAMES * TAG_LENGTH  # in a tile
SPECKS_A_CELL = 8  # a cell is this many times as wide and high as a speck
_MARGIN = 0.1  # of the page on each side, which a crop is likeliest to take

grid_code = lru_cache(maxsize=8)(GridCode)

_BACKGROUND = 0.25  # of the page's area; fills over more would hide a tint beneath them

_FEWEST_MARKS = MARKS * 2 // 3  # a cropped tile may still be read, as marks have mirrors
_MOST_GRIDS = 64  # on one sheet; it bounds a hostile page's cost
_SHIFTS_TRIED = 4  # the best alignments of a cropped tile; a tag rejects the wrong ones
_OFF_CELL = 0.25  # of a cell; a drawn corner that is farther from the grid's is not the tint's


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


def has_background(page: pymupdf.Page) -> bool:
    return covered_share(page) > _BACKGROUND


def read_numbers(page: pymupdf.Page, keys: Sequence[Key]) -> set[tuple[Key, int]]:
    """The numbers on this page, of which a sheet of several pages may have several."""
    grids = [
        grid
        for series in pale_rectangles(page, _FEWEST_MARKS)
        for grid in _pieces(series, MARKS * REPEATS**2)
    ]
    found = set()
    for grid in grids[:_MOST_GRIDS]:
        # Format 1 draws the tile four times. Format 2 draws it once, so these may be four pages.
        tiles = _pieces(grid, MARKS) if len(grid) > MARKS else []
        found |= _numbers(grid, keys) or {each for tile in tiles for each in _numbers(tile, keys)}
    return found


def drawn_cells(page: pymupdf.Page, from_cells: Floats) -> Ints:
    """The tile's cells that the page paints white, as is left of a tint that has lost its opacity.

    `from_cells` leads from (column, row) to the page's drawings. Each repeat is listed again.
    """
    drawn = np.concatenate([np.empty((0, 3, 2)), *pale_rectangles(page, _FEWEST_MARKS)])
    corners = transformed(np.linalg.inv(from_cells), drawn)
    places = corners.min(axis=1).round()
    misses = np.hstack((corners.min(axis=1) - places, corners.max(axis=1) - places - 1))
    is_inside = ((places >= 0) & (places < SIDE * REPEATS)).all(axis=1)
    cells: Ints = places[is_inside & (abs(misses) < _OFF_CELL).all(axis=1)].astype(int)
    return cells % SIDE @ np.array([1, SIDE]) if len(cells) >= _FEWEST_MARKS else cells[:0, 0]


def _pieces(series: Floats, size: int) -> list[Floats]:
    firsts = range(0, len(series) - _FEWEST_MARKS + 1, size)
    return [series[first : first + size] for first in firsts]


def _numbers(rectangles: Floats, keys: Sequence[Key]) -> set[tuple[Key, int]]:
    return _numbers_in(rectangles.astype(float).tobytes(), tuple(keys))


@lru_cache(maxsize=16)  # most pages of a copy draw the very same rectangles
def _numbers_in(rectangles: bytes, keys: tuple[Key, ...]) -> set[tuple[Key, int]]:
    places = lattice_cells(np.frombuffer(rectangles).reshape(-1, 3, 2), SPECKS_A_CELL)
    if len(places) < _FEWEST_MARKS:
        return set()
    folded = np.unique((places - places.min(axis=0)) % SIDE @ [SIDE, 1])
    if not _FEWEST_MARKS <= len(folded) <= MARKS:
        return set()
    return {(key, number) for key in keys if (number := _number(grid_code(key), folded))}


def _number(code: GridCode, folded: Ints) -> int | None:
    return next(filter(None, map(code.number, _alignments(code, folded))), None)


def _alignments(code: GridCode, folded: Ints) -> Iterator[Ints]:
    """The ways of laying these cells on the tile that give most marks their mirror."""
    first, second = np.divmod(folded, SIDE)
    flips = [(a, b) for a in (first, SIDE - 1 - first) for b in (second, SIDE - 1 - second)]
    rows, columns = np.array(flips + [(b, a) for a, b in flips]).transpose(1, 0, 2)
    # Every row and column of the tile has marks, so a whole grid needs no shift.
    for shifts in (np.arange(1), np.arange(SIDE)):
        down = (rows[:, None, None] + shifts[:, None, None]) % SIDE
        cells = (down * SIDE + (columns[:, None, None] + shifts[:, None]) % SIDE).reshape(
            -1, len(folded)
        )
        marked = np.zeros((len(cells), SIDE**2), bool)
        np.put_along_axis(marked, cells, True, 1)
        mirrored = np.take_along_axis(marked, code.mirror[cells], 1).mean(axis=1)
        yield from (
            cells[way] for way in (-mirrored).argsort()[:_SHIFTS_TRIED] if mirrored[way] > 0.5
        )
