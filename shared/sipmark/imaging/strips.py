"""Putting a page together from the strips in which scanners and printer drivers store it."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from sipmark.arrays import Bytes
from sipmark.errors import RefusedError
from sipmark.imaging.loading import WORKING_PIXELS, load_picture

# A strip is at least this many times as wide as it is high. A slide or a spread is less than twice.
_THIN = 2.5
# Widths. Nothing says where a page ends, and pieces this tall hold most of any page.
_TALLEST = 3


def runs_of_strips(sizes: Sequence[tuple[int, int]]) -> Iterator[range]:
    """Which neighbours among pictures of these widths and heights may be strips of one picture."""
    first = 0
    while first < len(sizes):
        width, end, rows = sizes[first][0], first, 0
        most_rows = min(_TALLEST * width, WORKING_PIXELS / max(width, 1))
        while end < len(sizes) and sizes[end][0] == width >= _THIN * sizes[end][1]:
            if (rows := rows + sizes[end][1]) > most_rows:
                break
            end += 1
        if end - first > 1:
            yield range(first, end)
        first = max(end, first + 1)


def load_joined(strips: Sequence[Path]) -> Bytes:
    """From the top down or from the bottom up, whichever has the smoother seams."""
    loaded = [load_picture(strips[0])]
    for path in strips[1:]:
        with suppress(RefusedError):  # It is a page of its own too, and is reported there.
            if (strip := load_picture(path)).shape[1] == loaded[0].shape[1]:
                loaded.append(strip)
    return np.vstack(min(loaded, loaded[::-1], key=_seams))


def _seams(strips: Sequence[Bytes]) -> float:
    tops, bottoms = (np.array([strip[row] for strip in strips], float) for row in (0, -1))
    return float(abs(tops[1:] - bottoms[:-1]).sum())
