"""Measuring the word gaps of live text against the master's."""

import numpy as np

from sipmark.arrays import Bools, Floats, Ints, changes, ranges
from sipmark.pdf.open.viewing import LiveWords
from sipmark.pdf.words import Ink, Words, as_column
from sipmark.survey.gaps import run_starts
from sipmark.survey.layout import PageLayout

# In ems.
_SAME_WORD = 0.2  # a found glyph this near to the start of a master's word begins that word
_LEAD = 0.04
_MOST_GROWTH = 0.08  # a gap that differs by more was changed by something else
UNCHANGED = 0.005  # gaps that vary less are as in the master, but for a rewriter's rounding

_TELLING_RUN, _FEWEST_CHANGED = 6, 12  # gaps
_SAME_TURN = 0.05  # radians
_LONGEST_LINE = 1000  # glyphs


def gap_growth(master: PageLayout, found: Words, matrix: Floats) -> tuple[Ints, Floats]:
    """Which of the page's gaps were found, and by how many ems each exceeds its run's average."""
    if not len(master.gaps):
        return np.empty(0, int), np.empty(0)
    words = master.words
    moved = _moves(words, found, np.linalg.inv(matrix))
    seen = abs(moved) < _SAME_WORD * words.em
    before, after = master.gaps, master.gaps + 1
    along = np.where(seen, moved.real, 0)
    growth = (along[after] - along[before]) / words.em[before]
    gaps = (seen[before] & seen[after] & (abs(growth) < _MOST_GROWTH)).nonzero()[0]
    return gaps, centred_in_runs(growth[gaps], run_starts(master.gaps).cumsum()[gaps])


def changed_gaps(master: PageLayout, gaps: Ints, growth: Floats) -> Bools:
    """Which of these gaps may carry a mark. A marked paragraph may stand on an unmarked page."""
    run = run_starts(master.gaps).cumsum()[gaps]
    count = np.bincount(run)[run]
    varies = np.sqrt(np.bincount(run, growth**2)[run] / count)
    if len(gaps) and np.sqrt(np.mean(growth**2)) > UNCHANGED:
        # In a short run, a copy's gaps may all have one level.
        return np.asarray((varies > UNCHANGED / 2) | (count < _TELLING_RUN))
    clear = varies > 2 * UNCHANGED
    return np.asarray(clear & (clear.sum() >= _FEWEST_CHANGED))


def _moves(words: Words, found: Words, back: Floats) -> np.ndarray:
    """By word, as along + i * across: the way to the found glyph that begins it, if any is near.

    Glyphs are matched and not words, since text without spaces has no words that a viewer sees.
    """
    start, end = (points @ np.array([1, 1j]) for points in (words.start, words.end))
    places, ahead = (_transformed(back, points) for points in _glyph_starts(found))
    heading = np.exp(1j * np.angle(ahead - places))
    angle = np.angle(end - start)
    moved = np.full(len(words), np.inf, complex)
    turns = np.rint(angle / _SAME_TURN)
    for turn in np.unique(turns):
        own = (turns == turn).nonzero()[0]
        level = np.exp(-1j * np.median(angle[own]))
        parallel = places[(heading * level).real > 0.9]
        word, offset = _nearest(start[own] * level, words.em[own], parallel * level)
        moved[own[word]] = offset
    return moved


def _glyph_starts(found: Words) -> tuple[np.ndarray, np.ndarray]:
    """Each place where a word could begin, and a point ahead of it, as complex numbers.

    A square glyph could also begin a word that runs down a column, at the top of its cell.
    """
    if not isinstance(found, LiveWords):
        return found.start @ np.array([1, 1j]), found.end @ np.array([1, 1j])
    across = found.glyphs
    ink = Ink.joined(
        [across, as_column(across[across.width > 0.8 * across.em], -1), found.column_glyphs]
    )
    starts = ink.x + 1j * ink.y
    return starts, starts + np.exp(1j * ink.angle)


def _transformed(matrix: Floats, points: np.ndarray) -> np.ndarray:
    x, y, w = matrix @ np.stack([points.real, points.imag, np.ones(len(points))])
    placed: np.ndarray = (x + 1j * y) / w
    return placed


def _nearest(points: np.ndarray, em: Floats, among: np.ndarray) -> tuple[Ints, np.ndarray]:
    """Which points have one of `among` near them, and the way to the nearest. Lines are level."""
    among = among[among.imag.argsort(kind="stable")]
    low, high = (among.imag.searchsorted(points.imag + way * _SAME_WORD * em) for way in (-1, 1))
    count = np.minimum(high - low, _LONGEST_LINE)
    point = np.arange(len(points)).repeat(count)
    along = among.real.take(ranges(low, count)) - points.real.repeat(count)
    close = (abs(along) < (_SAME_WORD * em).repeat(count)).nonzero()[0]
    point = point[close]
    offset = among[low[point] + close - (count.cumsum() - count)[point]] - points[point]
    # A word's second glyph may stand very near its first, but the glyph before it does not.
    order = np.lexsort((abs(offset + _LEAD * em[point]), point))
    best = order[changes(point[order])]
    return point[best], offset[best]


def centred_in_runs(values: Floats, run: Ints) -> Floats:
    """Each value less the mean of its run."""
    centred: Floats = values - (np.bincount(run, values) / np.maximum(np.bincount(run), 1))[run]
    return centred
