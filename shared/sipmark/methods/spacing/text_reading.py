"""Measuring the word gaps of live text against the master's."""

import numpy as np

from sipmark.arrays import Floats, Ints
from sipmark.pdf.gaps import run_starts
from sipmark.pdf.layout import PageLayout, Words

# In ems.
_SAME_WORD = 0.2  # a found word this near to a master's word is that word
_MOST_GROWTH = 0.08  # a gap that differs by more was changed by something else
UNCHANGED = 0.005  # gaps that vary less are as in the master, but for a rewriter's rounding


def gap_growth(master: PageLayout, found: Words, matrix: Floats) -> tuple[Ints, Floats]:
    """Which of the page's gaps were found, and by how many ems each exceeds its run's average."""
    if not len(found) or not len(master.gaps):
        return np.empty(0, int), np.empty(0)
    words = master.words
    back = np.column_stack((found.start, np.ones(len(found)))) @ np.linalg.inv(matrix).T
    places = (back[:, 0] + 1j * back[:, 1]) / back[:, 2]
    start, end = (points @ np.array([1, 1j]) for points in (words.start, words.end))
    moved = (_nearest(start, places) - start) * np.exp(-1j * np.angle(end - start))
    seen = abs(moved) < _SAME_WORD * words.em
    before, after = master.gaps, master.gaps + 1
    growth = (moved[after] - moved[before]).real / words.em[before]
    gaps = (seen[before] & seen[after] & (abs(growth) < _MOST_GROWTH)).nonzero()[0]
    return gaps, centred_in_runs(growth[gaps], run_starts(master.gaps).cumsum()[gaps])


def _nearest(points: np.ndarray, among: np.ndarray) -> np.ndarray:
    """For each point the nearest of `among`, all as complex numbers, in batches of bounded size."""
    x, y = among.real.astype(np.float32), among.imag.astype(np.float32)
    nearest = []
    for some in np.array_split(
        points[:, None].astype(np.complex64), len(points) * len(x) // 2**18 + 1
    ):
        nearest.append((abs(some.real - x) + abs(some.imag - y)).argmin(axis=1))
    return among.take(np.concatenate(nearest))


def centred_in_runs(values: Floats, run: Ints) -> Floats:
    """Each value less the mean of its run."""
    centred: Floats = values - (np.bincount(run, values) / np.maximum(np.bincount(run), 1))[run]
    return centred
