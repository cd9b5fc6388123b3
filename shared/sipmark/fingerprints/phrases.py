"""Phrases: runs of words known by the proportions of their widths.

Widths survive marking, rewriting and photography, and need neither text nor fonts. The constants
here are part of the stored index, and the arithmetic rounds the same way on every machine.
"""

from dataclasses import dataclass, replace

import numpy as np

from sipmark.arrays import Bools, Floats, Ints, changes
from sipmark.fingerprints.sign_hash import KIND_SHIFT
from sipmark.pdf.words import Words

_UNCERTAIN_WORDS = 5  # how many of a phrase's words are also tried at the neighbouring level
_LINES_AHEAD = 12  # enough for the columns of several pages side by side
# Different widths in a varied phrase. Dot leaders and rows of figures have one or two.
_FEWEST_WIDTHS = 3
# In ems. Pieces that are closer are one word: about half of a narrow space.
_TOUCHING = 0.12
# In ems. Longer than nearly any word of prose, so it is text without spaces.
_LONG_WORD = 9
_TEXT_A_WIDTH = 9  # prose brings a new width of word every 4 or 5
# Enough to say whether a page is uniform.
_SAMPLED_WORDS = 300


def unbroken(words: Words, pages: Ints | None = None) -> tuple[Words, Ints]:
    """The words as a reader sees them, and the index of each one's first piece.

    A layout cuts text without spaces into pieces that touch, and they are joined again here.
    """
    begins = changes(words.line) if pages is None else changes(words.line) | changes(pages)
    across, up = abs(words.start[1:] - words.end[:-1]).T
    begins[1:] |= across + up > _TOUCHING * words.em[1:]
    firsts = np.flatnonzero(begins)
    if len(firsts) == len(words):
        return words, firsts
    return replace(words[firsts], end=words.end[np.roll(begins, -1)]), firsts


def is_uniform(words: Words) -> bool:
    """Whether a picture's word widths could not tell this page from others.

    So it is with text that has no spaces, with scripts whose letters are all equally wide, and
    with tables of figures.
    """
    some = words[:: 1 + len(words) // _SAMPLED_WORDS]
    widths = np.nan_to_num(np.hypot(*(some.end - some.start).T) / (some.em + 1e-9), posinf=0)
    length, distinct = widths.sum(), len(np.unique((widths * 100).round()))
    return bool(widths[widths > _LONG_WORD].sum() > length / 4 or length > _TEXT_A_WIDTH * distinct)


def varied(shapes: Floats) -> Bools:
    """Which phrases have several widths. Dot leaders and rows of figures are alike everywhere."""
    several: Bools = (np.diff(np.sort(shapes), axis=1) > 0.5).sum(axis=1) >= _FEWEST_WIDTHS - 1
    return several


def next_words(words: Words, pages: Ints | None = None) -> Ints:
    """For each word the next in its line, or the first of the line beneath, or else -1.

    Going by place keeps a phrase in its column, whatever stands beside it.
    """
    next_word = np.arange(1, len(words) + 1)
    if not len(words):
        return next_word
    pages = np.zeros(len(words), int) if pages is None else pages
    firsts = np.flatnonzero(changes(words.line) | changes(pages))
    lasts = np.append(firsts[1:], len(words)) - 1
    starts, ends = (
        points.astype(float) @ np.array([1, 1j])
        for points in (words.start[firsts], words.end[lasts])
    )
    ahead = np.arange(len(firsts))[:, None] + np.arange(1, _LINES_AHEAD + 1)
    exists = ahead < len(firsts)
    ahead = ahead.clip(max=len(firsts) - 1)
    exists &= pages[firsts][ahead] == pages[firsts][:, None]

    # In each line's own frame, it runs from 0 to `length` along the real axis.
    length = abs(ends - starts)[:, None] + 1e-9
    turn = (ends - starts).conj()[:, None] / length
    left, right = ((points[ahead] - starts[:, None]) * turn for points in (starts, ends))
    drop, em = abs(left.imag), words.em[firsts][:, None]
    beneath = exists & (drop > 0.55 * em) & (left.real < length + 2.1 * em) & (right.real > 0)
    nearest = np.where(beneath, drop + 0.02 * left.real, np.inf).argmin(axis=1)
    next_word[lasts] = np.where(exists[:, 0], firsts[ahead[np.arange(len(firsts)), nearest]], -1)
    return next_word


@dataclass(frozen=True)
class Phrasing:
    """One way to turn runs of words into fingerprints."""

    kind: int
    length: int  # in words
    step: float  # of a level, in mean widths of the phrase's words

    def phrases(self, next_word: Ints) -> Ints:
        """(phrases, length): the word indexes of each phrase, by following `next_word`."""
        members = [np.arange(len(next_word))]
        onward = np.append(next_word, -1)
        for _ in range(self.length - 1):
            members.append(onward[members[-1]])
        rows: Ints = np.stack(members, axis=1)[members[-1] >= 0]
        return rows

    def shapes(self, words: Words, phrases: Ints) -> Floats:
        """(phrases, length): each word's width over its phrase's mean width, in units of `step`."""
        across, up = (words.end.astype(float) - words.start).T
        widths = np.nan_to_num(np.sqrt(across * across + up * up), posinf=0)[phrases]
        total = sum(widths.T, np.full(len(widths), 1e-9))
        shapes: Floats = widths * (self.length / self.step / total)[:, None]
        return shapes

    def fingerprints(self, shapes: Floats) -> Ints:
        """(phrases,): each shape rounded down to whole levels, and packed into one integer."""
        levels: Ints = shapes.astype(np.int64) @ self._place_values
        return levels + (self.kind << KIND_SHIFT)

    def probes(self, shapes: Floats, noise: float) -> tuple[Ints, Ints]:
        """The fingerprints to look up for these measured shapes, and the phrase index of each.

        A width near the edge of a level may have fallen on the other side in the master. So every
        combination of such changes within 2.5 standard errors is tried too. `noise` is the
        standard error of a width, in mean widths.
        """
        offsets = shapes % 1 - 0.5
        margins = (0.5 - abs(offsets)) * self.step / noise
        doubtful = margins.argsort(axis=1)[:, :_UNCERTAIN_WORDS]
        rows = np.arange(len(shapes))[:, None]
        moves = np.where(offsets[rows, doubtful] > 0, 1, -1) * self._place_values[doubtful]
        count = doubtful.shape[1]
        choices = np.arange(1 << count) >> np.arange(count)[:, None] & 1
        phrase, choice = np.nonzero(margins[rows, doubtful] ** 2 @ choices < 2.5**2)
        moved = (moves[phrase] * choices.T[choice]).sum(axis=1)
        return self.fingerprints(shapes)[phrase] + moved, phrase

    @property
    def _place_values(self) -> Ints:
        return 1 << KIND_SHIFT // self.length * np.arange(self.length, dtype=np.int64)


# Coarse enough for a picture, and long enough to be rare.
LONG = Phrasing(kind=0, length=8, step=0.16)
# For pages of a few words. Only live text is measured finely enough for it.
SHORT = Phrasing(kind=1, length=4, step=0.0187)
