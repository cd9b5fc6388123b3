"""Gathering glyphs into words and lines by where they stand, whatever order they came in."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sipmark.arrays import Bools, Floats, Ints, after, changes

Box = tuple[float, float, float, float]  # left, bottom, right, top

# In ems: a wider gap separates two words, or two lines; a larger step, two baselines.
WORD_BREAK = 0.13
LINE_BREAK = 1.2
_BASELINE_STEP = 0.08  # more than rounding, and less than an index is raised
CELL_TOP = 0.88  # ems above the origin of a square glyph
# A column is a line that runs down. Its baseline lies as far inside its cells as a row's does.
COLUMN_BASELINE = 1 - CELL_TOP
_OVERPRINT = 0.6  # of a glyph's width: the next one covers much of it if it begins within this
# Text without spaces is cut into words of two ems, or of one on a page with fewer glyphs than this.
_FULL_PAGE = 500
_TURN_STEP = 0.005  # radians
_TURNS = 1260  # more than there are in a circle
# Rows are laid end to end this far apart, so that one sorted array holds them all.
ROW_PITCH = 1e6


@dataclass(frozen=True)
class Words:
    """The words of one page, line by line, and along each line in its direction."""

    start: Floats  # (n, 2): where the word begins on its baseline
    end: Floats  # (n, 2): where it ends
    em: Floats  # the size of its type, in the same units
    line: Ints  # equal for the words of one line, and rising

    def __len__(self) -> int:
        return len(self.em)

    def __getitem__(self, which: slice | Ints | Bools) -> "Words":
        return Words(self.start[which], self.end[which], self.em[which], self.line[which])


@dataclass(frozen=True)
class Ink:
    """Visible glyphs, one entry each: origin, direction, advance width and type size."""

    x: Floats
    y: Floats
    angle: Floats
    width: Floats
    em: Floats
    read_em: Floats  # the size that text extractors take it for, if that is larger

    def __getitem__(self, which: Bools | Ints) -> "Ink":
        return Ink(*(column[which] for column in vars(self).values()))

    @classmethod
    def joined(cls, parts: Sequence["Ink"]) -> "Ink":
        if len(parts) == 1:
            return parts[0]
        columns = (vars(part).values() for part in (cls(*np.empty((6, 0))), *parts))
        return cls(*map(np.concatenate, zip(*columns, strict=True)))


@dataclass(frozen=True)
class WordGeometry:
    """Words, with what it takes to judge their gaps. Arrays are by word unless noted."""

    words: Words
    word_of: Ints  # by glyph
    left: Floats  # along the line's direction
    right: Floats
    baseline: Floats  # across it
    page: Ints  # rising
    turn: Ints  # equal for words of one page and one direction
    glyphs: Ints
    widest: Floats  # glyph
    narrowest: Floats
    read_em: Floats
    first: Ints  # glyph
    last: Ints
    cut: Bools  # it touches the word before it
    overprints: Ints  # (2, n): pairs of glyphs of which the second lies on the first


def as_column(ink: Ink, upward: int = 1) -> Ink:
    """Square glyphs as parts of a column. `upward` is -1 where y points down, as in a viewer.

    A font that is only ever stacked may give its glyphs no width. Each then hangs from its origin.
    """
    hangs = ink.width == 0
    offset = COLUMN_BASELINE - 0.5 * hangs + 1j * upward * CELL_TOP * ~hangs
    start = ink.x + 1j * ink.y + offset * ink.em * np.exp(1j * ink.angle)
    return Ink(start.real, start.imag, ink.angle - upward * np.pi / 2, ink.em, ink.em, ink.read_em)


def from_edge(points: Floats, boxes: Floats) -> Floats:
    """How far each of the (2, n) points lies inside its own one of the (4, n) boxes."""
    inside: Floats = np.minimum(*np.minimum(points - boxes[:2], boxes[2:] - points))
    return inside


def group_words(
    ink: Ink, page: Ints | None = None, may_cut: Bools | None = None, must_cut: Bools | None = None
) -> WordGeometry:
    """Group the glyphs of one page, or each on its `page`, with two sorts.

    The first, by page, direction and baseline, gives rows. The second orders each row along its
    direction. A gap wider than WORD_BREAK then starts a word, and one wider than LINE_BREAK a
    line. A long word is cut into short ones, at glyphs that `may_cut` allows to begin one. Or
    it is cut at all of `must_cut`, but for those that lie on the glyph before them.
    """
    if not len(ink.x):
        none, index = np.empty(0), np.empty(0, int)
        words = Words(np.empty((0, 2)), np.empty((0, 2)), none, index)
        return WordGeometry(
            words, index, none, none, none, index, index, index, none, none, none, index, index,
            none > 0, np.empty((2, 0), int),
        )  # fmt: skip

    page = np.zeros(len(ink.x), int) if page is None else page
    turn, along, across = page * _TURNS, ink.x, ink.y
    if not ink.angle.any():
        turn += round(1.0 / _TURN_STEP)
    else:
        # Adding one radian keeps a half turn from rounding to both -π and π.
        turn += np.rint((ink.angle + 1.0) % (2 * np.pi) / _TURN_STEP).astype(int)
        cos, sin = np.cos(ink.angle), np.sin(ink.angle)
        along, across = ink.x * cos + ink.y * sin, ink.y * cos - ink.x * sin
    level = turn * ROW_PITCH - across
    order = level.argsort(kind="stable")
    level, em = level.take(order), ink.em.take(order)
    row = after(0, (np.diff(level) > _BASELINE_STEP * np.minimum(em[1:], em[:-1])).cumsum())
    place = row * ROW_PITCH + along.take(order)
    in_row = place.argsort(kind="stable")
    order, place, em = order.take(in_row), place.take(in_row), em.take(in_row)

    width = ink.width.take(order)
    reach = np.maximum.accumulate(place + width)
    with np.errstate(all="ignore"):  # a damaged page may have type of no size
        gap = after(np.inf, (place[1:] - reach[:-1]) / np.maximum(em[1:], em[:-1]))
    gap[1:][row[1:] != row[:-1]] = np.inf
    begins = gap > WORD_BREAK
    if must_cut is not None:
        cut = must_cut.take(order)
        begins |= cut & ~after(False, cut[:-1] & (np.diff(place) < _BASELINE_STEP * em[1:]))
    elif may_cut is not None and may_cut.any():
        allowed = may_cut.take(order) & (order == after(-2, order[:-1]) + 1) & (gap > -WORD_BREAK)
        ems = np.where(np.bincount(page) < _FULL_PAGE, 1, 2).take(page.take(order))
        begins[_cuts(begins, allowed, place, reach, em, ems)] = True
    first = begins.nonzero()[0]
    last = np.append(first[1:], len(order)) - 1
    word_of = np.empty(len(order), int)
    word_of[order] = begins.cumsum() - 1
    under = (np.diff(place) < _OVERPRINT * width[:-1]).nonzero()[0]

    head, length = order[first], reach[last] - place[first]
    start = np.stack((ink.x[head], ink.y[head]), 1)
    direction = np.stack((np.cos(ink.angle[head]), np.sin(ink.angle[head])), 1)
    line = (gap[first] > LINE_BREAK).cumsum() - 1
    words = Words(start, start + direction * length[:, None], np.maximum.reduceat(em, first), line)
    return WordGeometry(
        words, word_of, along[head], along[head] + length, across[head], page[head],
        turn[head], last - first + 1, np.maximum.reduceat(width, first),
        np.minimum.reduceat(width, first), np.maximum.reduceat(ink.read_em.take(order), first),
        head, order[last], gap[first] <= WORD_BREAK, order.take([under, under + 1]),
    )  # fmt: skip


def _cuts(
    begins: Bools, allowed: Bools, place: Floats, reach: Floats, em: Floats, ems: Ints
) -> Ints:
    """The first allowed glyph in each stretch of so many `ems` from its word's start."""
    first = begins.nonzero()[0]
    glyph = allowed.nonzero()[0]
    word = first.searchsorted(glyph, "right") - 1
    stretch = np.floor(((place[glyph] - place[first[word]]) / em[first[word]] + 0.46) / ems[glyph])
    left_over = reach[np.append(first[1:], len(begins))[word] - 1] - place[glyph]
    chosen = (changes(stretch) | changes(word)) & (stretch > 0) & (left_over > 0.7 * em[glyph])
    cuts: Ints = glyph[chosen]
    return cuts
