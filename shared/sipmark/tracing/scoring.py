"""Scoring copies against readings, and bounding the chance that an unrelated one scores as high.

A copy's score is the sum of the weights of the cells that it marks. To anyone without the key,
an unrelated copy draws each frame evenly and independently of the found file. So for every
t > 0, Chernoff's inequality gives

    P(score >= s) <= exp(-t s) * product over frames of mean(exp(t * the frame's score))

whatever the weights are. Nothing here assumes that the noise is normal.
"""

from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from sipmark.arrays import Bytes, Floats, Ints
from sipmark.codec.frames import PIECE_FRAMES, Code, LevelCode

# The values of t that are tried, over the score's standard deviation. Each gives a true bound.
_T_VALUES = np.geomspace(1, 400, 48)
_CLEAR_T = 8
_BATCH_CELLS = 1 << 22
_MANY_COPIES = 1024
_MOST_PIECES = 1 << 21  # held at once
_SHORTEST_STRETCH = 16  # frames


class Evidence:
    """Weights on cells, gathered into a (frames, patterns) table of scores.

    `cells` and `weights` are both (n,). Scoring a copy then takes one look-up for each frame.
    """

    def __init__(self, code: Code, cells: Ints, weights: Floats) -> None:
        patterns = code.patterns()
        self.frames, first, frame = np.unique(code.frame[cells], True, return_inverse=True)
        self._a_cell = cells[first]  # of each frame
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

    def scores_of_pieces(self, pieces: Bytes, indexes: Ints) -> Floats:
        """The same from `LevelCode.pieces`, with one look-up for each byte of four frames."""
        scores = np.zeros(pieces.shape[1])
        for index, tables in self._by_byte.items():
            columns = pieces[indexes.searchsorted(index)].T
            for table, column in zip(tables, columns, strict=True):
                scores += table.take(column)
        return scores

    @cached_property
    def _by_byte(self) -> dict[int, Floats]:
        """By piece: the (bytes, 256) scores of each value that each of its bytes can have."""
        tables: dict[int, Floats] = defaultdict(lambda: np.zeros((PIECE_FRAMES // 4, 256)))
        for frame, row in zip(self.frames.tolist(), self._table, strict=True):
            piece, place = divmod(frame, PIECE_FRAMES)
            tables[piece][place // 4] += row[np.arange(256) >> 2 * (place % 4) & 3]
        return tables

    def chance(self, scores: Floats) -> Floats:
        """For each score, an upper bound on the chance that one unrelated copy reaches it."""
        exponent = (self._cumulants - np.multiply.outer(scores, _T_VALUES)).min(axis=-1)
        chances: Floats = np.exp(np.clip(exponent, -700, 0))
        return chances

    def is_within(self, score: float, most: float) -> bool:
        """Whether `chance(score)` is at most this. One value of t settles a clear case."""
        t = _T_VALUES[_T_VALUES.searchsorted(_CLEAR_T)]
        is_clear = self._cumulant(t) - t * score <= np.log(most)
        return bool(is_clear or self.chance(np.array(score)) <= most)

    @cached_property
    def _cumulants(self) -> Floats:
        return np.array([self._cumulant(t) for t in _T_VALUES])

    def _cumulant(self, t: float) -> float:
        """log mean(exp(t * score)) of an unrelated copy, computed without overflow."""
        best, below = self._below_best
        return float(np.log(np.exp(t * below).mean(axis=0)).sum() + t * best)

    @cached_property
    def _below_best(self) -> tuple[float, Floats]:
        best = self._table.max(axis=1)
        return float(best.sum()), np.ascontiguousarray(self._table.T) - best

    def best_stretch(self, drawn: Ints) -> float:
        """One copy's highest score on any stretch of neighbouring cells, such as a paragraph's.

        `drawn` has its patterns for `self.frames`. Without a stretch long enough, it is 0.
        """
        order = self._a_cell.argsort()
        own = self._table[order, drawn[order]]
        sums, variances = (np.append(0, each.cumsum()) for each in (own, self._table.var(1)[order]))
        best, length = 0.0, _SHORTEST_STRETCH
        while length < len(order):
            spread = np.sqrt(variances[length:] - variances[:-length] + 1e-9)
            best = max(best, float(((sums[length:] - sums[:-length]) / spread).max()))
            length *= 2
        return best


def score_copies(code: Code, evidence: Sequence[Evidence], numbers: Sequence[int]) -> Floats:
    """(evidence, numbers): every copy's score on each piece of evidence."""
    frames = np.unique(np.concatenate([each.frames for each in evidence]))
    scores = np.empty((len(evidence), len(numbers)))
    if isinstance(code, LevelCode) and len(numbers) >= _MANY_COPIES:
        indexes = np.unique(frames // PIECE_FRAMES)
        batch = min(_MOST_PIECES // len(indexes) + 1, 4 * _MANY_COPIES)
        for first in range(0, len(numbers), batch):
            pieces = code.pieces(numbers[first : first + batch], indexes)
            for row, each in zip(scores, evidence, strict=True):
                row[first : first + batch] = each.scores_of_pieces(pieces, indexes)
        return scores
    columns = [frames.searchsorted(each.frames) for each in evidence]
    batch = max(_BATCH_CELLS // (int(frames[-1]) + 1), 1)
    for first in range(0, len(numbers), batch):
        drawn = code.drawn(numbers[first : first + batch], frames)
        for row, each, own in zip(scores, evidence, columns, strict=True):
            row[first : first + batch] = each.scores(drawn.take(own, axis=1))
    return scores
