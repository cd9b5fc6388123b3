"""Taking the error of an uneven paper feed out of the words' measured moves.

A printer or a scanner stretches and squeezes the page in bands, by as much as a mark moves a word.
But a band crosses all lines, and it stretches the words themselves, which a mark never does. So
it can be fitted from the picture alone. No key and no copy's levels play any part.
"""

from dataclasses import dataclass

import numpy as np

from sipmark.arrays import Floats, Ints

# In ems. Chosen on real scans, on which half or twice as much changes the error little.
_BAND = 1.5  # the width of the narrowest band
_DRIFT = 25  # down the page, over which the bands change, as they do if the sheet lay askew
_DRIFTING_SHARE = 0.5  # of a band's strength
_MOST_BANDS, _MOST_DRIFTS = 80, 5  # they bound the time on a poster
_MARK_VARIANCE = 0.022**2  # of a gap's growth, over all copies
_LEAST_VARIANCE = 0.002**2  # no piece's place is trusted more
_STRENGTHS = np.geomspace(0.002, 0.2, 15) ** 2  # the variances of a band that are tried
# The log likelihood by which bands must beat an even feed, so that a screenshot is left alone.
_CONVINCING = 8
_FEWEST_STRETCHES = 12  # pairs of pieces; fewer say nothing of how well a piece is measured
_OUTLIER = 3  # standard errors at which a measurement counts half
_ROUNDS = 3


@dataclass(frozen=True)
class Pieces:
    """Parts of words, each found in the picture by itself. They are sorted by word."""

    word: Ints
    places: Floats  # (pieces, 2): in ems, along the lines and across them
    moves: Floats  # in ems, along the lines
    variance: Floats  # right only in proportion


def feed_error(pieces: Pieces, gaps: Ints, words: int) -> Floats:
    """(words,): how far the feed has moved each word, in ems. `gaps` lists the word before each.

    This is a ridge regression on smooth bands, from two kinds of measurement: how far each piece
    lies from the mean of its word, and how much each gap has grown. In the second, the mark counts
    as noise, so it says little unless the words are too short to be cut.
    """
    error = np.zeros(words)
    found, first, word = np.unique(pieces.word, return_index=True, return_inverse=True)
    if (stretches := len(word) - len(found)) < _FEWEST_STRETCHES:
        return error
    weights = 1 / pieces.variance
    totals = np.add.reduceat(weights, first)
    # The last column is what was measured, and the others are to explain it.
    table = np.column_stack([_bands(pieces.places), pieces.moves])
    means = np.add.reduceat(table * weights[:, None], first) / totals[:, None]
    is_cut = np.bincount(word)[word] > 1
    within = (table - means[word])[is_cut]
    before = found.searchsorted(gaps[np.isin(gaps, found) & np.isin(gaps + 1, found)])
    rows = np.vstack([within, means[before + 1] - means[before]])
    relative = np.append(pieces.variance[is_cut], 1 / totals[before] + 1 / totals[before + 1])
    floor = np.repeat([_LEAST_VARIANCE, _MARK_VARIANCE], [len(within), len(before)])
    misses, gain = rows[:, -1], 0.0
    for _ in range(_ROUNDS):
        typical = np.median((misses**2 / relative)[: len(within)]) / 0.455  # chi-square's median
        variance = relative * typical * len(within) / stretches + floor
        variance *= 1 + misses**2 / variance / _OUTLIER**2
        loads, gain = _ridge(rows / np.sqrt(variance)[:, None])
        if gain < _CONVINCING:
            return error
        misses = rows[:, -1] - rows[:, :-1] @ loads
    error[found] = means[:, :-1] @ loads
    return error


def _bands(places: Floats) -> Floats:
    """(places, bands): bell curves along the lines, for all lines and for stretches of them."""
    along = _bells(places[:, 0], _BAND, _MOST_BANDS)
    across = _DRIFTING_SHARE * _bells(places[:, 1], _DRIFT, _MOST_DRIFTS)
    return np.hstack([along, *(along * share[:, None] for share in across.T)])


def _bells(places: Floats, width: float, most: int) -> Floats:
    width = max(width, float(np.ptp(places)) / most)
    middles = np.arange(places.min() - width / 2, places.max() + width, width)
    bells: Floats = np.exp(-(((places[:, None] - middles) / width) ** 2))
    return bells


def _ridge(rows: Floats) -> tuple[Floats, float]:
    """Fit the last column by the others, at the strength of bands that makes it likeliest.

    The rows have unit noise. The second result is the gain in log likelihood over no bands at all.
    """
    products = rows.T @ rows
    sizes, axes = np.linalg.eigh(products[:-1, :-1])
    pulls = axes.T @ products[:-1, -1]
    precisions = sizes + 1 / _STRENGTHS[:, None]
    gains = (pulls**2 / precisions - np.log(precisions * _STRENGTHS[:, None])).sum(axis=1) / 2
    return axes @ (pulls / precisions[gains.argmax()]), float(gains.max())
