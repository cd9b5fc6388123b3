"""Phrases: runs of words known by the proportions of their widths.

Widths outlast marking, rewriting and photography, and need neither text nor fonts. The constants
here are part of the stored index, and the arithmetic is the kind that rounds alike everywhere.
"""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from sipmark.arrays import Floats, Ints
from sipmark.pdf.layout import Words

KIND_SHIFT = 56  # the bits above say which kind of fingerprint this is
_DOUBTS = 5  # how many of a phrase's words are also tried at the neighbouring level


@dataclass(frozen=True)
class Phrasing:
    """One way to turn runs of words into fingerprints."""

    kind: int
    length: int  # in words
    step: float  # of a level, in mean widths of the phrase's words

    def shapes(self, words: Words) -> Floats:
        """For each word that starts a phrase, the widths of the phrase's words, in levels."""
        if len(words) < self.length:
            return np.empty((0, self.length))
        across, up = (words.end.astype(float) - words.start).T
        widths = np.nan_to_num(np.sqrt(across * across + up * up), posinf=0)
        phrases = sliding_window_view(widths, self.length)
        total = sum((phrases[:, n] for n in range(self.length)), start=np.float64(1e-9))
        shapes: Floats = phrases * (self.length / self.step / total)[:, None]
        return shapes

    def fingerprints(self, shapes: Floats) -> Ints:
        levels: Ints = shapes.astype(np.int64) @ self._places
        return levels + (self.kind << KIND_SHIFT)

    def probes(self, shapes: Floats, noise: float) -> tuple[Ints, Ints]:
        """The fingerprints that these phrases may have in their master, and whose each is.

        `noise` is the standard error of a width, in mean widths.
        """
        offsets = shapes % 1 - 0.5
        margins = (0.5 - abs(offsets)) * self.step / noise
        doubtful = margins.argsort(axis=1)[:, :_DOUBTS]
        rows = np.arange(len(shapes))[:, None]
        moves = np.where(offsets[rows, doubtful] > 0, 1, -1) * self._places[doubtful]
        count = doubtful.shape[1]
        choices = np.arange(1 << count) >> np.arange(count)[:, None] & 1
        phrase, choice = np.nonzero(margins[rows, doubtful] ** 2 @ choices < 2.5**2)
        moved = (moves[phrase] * choices.T[choice]).sum(axis=1)
        return self.fingerprints(shapes)[phrase] + moved, phrase

    @property
    def _places(self) -> Ints:
        return 1 << KIND_SHIFT // self.length * np.arange(self.length, dtype=np.int64)


# Coarse enough for a picture, and long enough to be rare.
LONG = Phrasing(kind=0, length=8, step=0.16)
# For pages of a few words. Only live text is measured finely enough for it.
SHORT = Phrasing(kind=1, length=4, step=0.0187)
