"""The named copy's score against all the others, laid out as a histogram."""

import math
from dataclasses import dataclass

import numpy as np

from sipmark.tracing.verdict import Ranking

_BINS = 90
_LOWEST = -5  # standard deviations
_LEAST_HEIGHT = 0.04


@dataclass(frozen=True)
class Chart:
    """Places run from 0 at the left to 1 at the right, and heights from 0 to 1."""

    bars: list[tuple[float, float]]  # left edge and height
    bar_width: float
    ticks: list[tuple[float, int]]  # place and score
    named: float
    best_other: float | None  # a score


def score_chart(ranking: Ranking) -> Chart:
    others = ranking.others
    low = float(others.min(initial=_LOWEST))
    span = 1.06 * (float(others.max(initial=ranking.score)) - low)
    counts, _ = np.histogram(others, _BINS, (low, low + span))
    # One copy among thousands must still show.
    heights = np.maximum(counts / max(counts.max(), 1), _LEAST_HEIGHT)
    step = 5 * math.ceil(span / 50)
    ticks = range(math.ceil(low / step) * step, math.ceil(low + span), step)
    return Chart(
        [(at / _BINS, float(heights[at])) for at in np.flatnonzero(counts).tolist()],
        1 / _BINS,
        [((score - low) / span, score) for score in ticks],
        (ranking.score - low) / span,
        float(others.max()) if len(others) else None,
    )
