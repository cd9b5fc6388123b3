"""Scoring copies against readings, and bounding the chance that an unrelated one scores as high.

A copy's score is the sum of the weights of the cells that it marks. To anyone without the key,
an unrelated copy draws each frame evenly and independently of the found file. So for every
t > 0, Chernoff's inequality gives

    P(score >= s) <= exp(-t s) * product over frames of mean(exp(t * the frame's score))

whatever the weights are. Nothing here assumes that the noise is normal.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from sipmark.arrays import Floats, Ints
from sipmark.codec.frames import Code

# The values of t that are tried, over the score's standard deviation. Each gives a true bound.
_T_VALUES = np.geomspace(1, 400, 48)
_BATCH_CELLS = 1 << 22


class Evidence:
    """Weights on cells, gathered into a (frames, patterns) table of scores.

    `cells` and `weights` are both (n,). Scoring a copy then takes one look-up for each frame.
    """

    def __init__(self, code: Code, cells: Ints, weights: Floats) -> None:
        patterns = code.patterns()
        self.frames, frame = np.unique(code.frame[cells], return_inverse=True)
        by_spot = np.zeros((len(self.frames), patterns.shape[1]))
        np.add.at(by_spot, (frame, code.spot[cells]), np.nan_to_num(weights, posinf=0, neginf=0))
        table = by_spot @ patterns.T
        table -= table.mean(axis=1, keepdims=True)
        spread = np.sqrt(table.var(axis=1).sum())
        # Scores are in standard deviations of an unrelated copy's, around its mean.
        self._table = table / spread if spread > 1e-12 else 0 * table

    def scores(self, drawn: Ints) -> Floats:
        """(copies,) scores from `drawn`, the (copies, frames) pattern indexes for `self.frames`."""
        rows = np.arange(0, self._table.size, self._table.shape[1])
        scores: Floats = self._table.take(drawn + rows).sum(axis=1)
        return scores

    def chance(self, scores: Floats) -> Floats:
        """For each score, an upper bound on the chance that one unrelated copy reaches it."""
        exponent = (self._cumulants - np.multiply.outer(scores, _T_VALUES)).min(axis=-1)
        chances: Floats = np.exp(np.clip(exponent, -700, 0))
        return chances

    @cached_property
    def _cumulants(self) -> Floats:
        """For each t, log mean(exp(t * score)) of an unrelated copy, computed without overflow."""
        best = self._table.max(axis=1, keepdims=True)
        below = self._table - best
        return np.array(
            [np.log(np.exp(t * below).mean(axis=1)).sum() + t * best.sum() for t in _T_VALUES]
        )


def score_copies(code: Code, evidence: Sequence[Evidence], numbers: Sequence[int]) -> Floats:
    """(evidence, numbers): every copy's score on each piece of evidence."""
    frames = np.unique(np.concatenate([each.frames for each in evidence]))
    columns = [frames.searchsorted(each.frames) for each in evidence]
    batch = max(_BATCH_CELLS // (int(frames[-1]) + 1), 1)
    scores = np.empty((len(evidence), len(numbers)))
    for first in range(0, len(numbers), batch):
        drawn = code.drawn(numbers[first : first + batch], frames)
        for row, each, own in zip(scores, evidence, columns, strict=True):
            row[first : first + batch] = each.scores(drawn.take(own, axis=1))
    return scores
