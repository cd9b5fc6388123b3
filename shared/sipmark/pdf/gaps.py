"""Which gaps between words may change without a reader, or a reader's software, noticing."""

from dataclasses import dataclass

import numpy as np

from sipmark.arrays import Bools, Floats, Ints, changes, ranges
from sipmark.pdf.layout import Box
from sipmark.pdf.words import ROW_PITCH, WordGeometry

_MOST_NEIGHBOURS = 64


@dataclass(frozen=True)
class GapRules:
    """Which gaps are usable. Lengths are in ems. A format's gaps are numbered by these."""

    least_gap: float  # that a gap may shrink to
    least_room: float  # by which it must be able to shrink
    widest: float
    most_over_median: float  # of its line; a wider gap is a tab, a column or a formula
    neighbour_band: float  # nearer baselines belong to indices, accents or a shadow
    square_glyph: float
    shortest_run: int
    shortest_typewritten_run: int


# Text extractors join words that stand closer than 0.15 em.
WORD_GAPS = GapRules(
    least_gap=0.16,
    least_room=0.02,
    widest=0.8,
    most_over_median=1.6,
    neighbour_band=0.6,
    square_glyph=0.8,
    shortest_run=2,
    shortest_typewritten_run=6,
)


@dataclass(frozen=True)
class Gaps:
    """Usable gaps. A run of neighbouring ones has a first and a last word that never move."""

    word: Ints  # the word before each gap
    room: Floats  # how much it may shrink
    em: Floats


def run_starts(word: Ints) -> Bools:
    """Which gaps begin a run."""
    return changes(word - np.arange(len(word)))


def usable_gaps(
    geometry: WordGeometry, owner: Ints, box: Box, rules: GapRules, *, typewritten: bool = False
) -> Gaps:
    """`owner` says which stream shows each word, or is -1 if the word cannot be moved.

    Words of equally wide glyphs are leaders, figures, symbols or code, and stay aligned; unless
    the title is `typewritten` throughout.
    """
    words = geometry.words
    if len(words) < 2:
        return Gaps(np.empty(0, int), np.empty(0), np.empty(0))
    em = np.maximum(words.em[1:], words.em[:-1])
    width = geometry.left[1:] - geometry.right[:-1]
    in_line = words.line[1:] == words.line[:-1]
    room = width - rules.least_gap * np.maximum(geometry.read_em[1:], geometry.read_em[:-1])
    usable = in_line & (room >= rules.least_room * em) & (width <= rules.widest * em)
    usable &= width <= rules.most_over_median * _line_medians(width, words.line[1:], usable)
    usable &= (owner[1:] == owner[:-1]) & (em < 2 * np.minimum(words.em[1:], words.em[:-1]))

    x, y = words.start.T
    free = (owner >= 0) & (x >= box[0]) & (y >= box[1]) & (x <= box[2]) & (y <= box[3])
    free &= ~_crowded(geometry, rules)
    rigid = geometry.glyphs == 1
    if not typewritten:
        even = geometry.widest - geometry.narrowest < 0.002 * words.em
        rigid |= even & (geometry.widest < rules.square_glyph * words.em)
    usable &= free[1:] & free[:-1] & ~(rigid[1:] & rigid[:-1])

    word = usable.nonzero()[0]
    run = run_starts(word).cumsum()
    word = word[
        np.bincount(run)[run]
        >= (rules.shortest_typewritten_run if typewritten else rules.shortest_run)
    ]
    return Gaps(word, room[word], em[word])


def _line_medians(width: Floats, line: Ints, counted: Bools) -> Floats:
    """For each gap, the median width of the counted gaps in its line."""
    ranked = np.append(width[counted][np.lexsort((width[counted], line[counted]))], 0)
    counts = np.bincount(line[counted], minlength=line[-1] + 1)
    medians: Floats = ranked[counts.cumsum() - counts + (counts - 1) // 2]
    return medians[line]


def _crowded(geometry: WordGeometry, rules: GapRules) -> Bools:
    """Words that something on a nearby baseline touches, which would be left behind."""
    words = geometry.words
    first = changes(words.line).nonzero()[0]
    last = np.append(first[1:], len(words)) - 1
    level = geometry.turn[first] * ROW_PITCH - geometry.baseline[first]
    order = level.argsort(kind="stable")
    band = rules.neighbour_band * np.minimum.reduceat(words.em, first)
    low = level[order].searchsorted(level - band)
    count = np.minimum(level[order].searchsorted(level + band) - low, _MOST_NEIGHBOURS)
    line, other = np.arange(len(first)).repeat(count), order[ranges(low, count)]
    line, other = line[line != other], other[line != other]

    margin = band[line] / 4
    offset = words.line * ROW_PITCH
    begin = (offset + geometry.right).searchsorted(
        line * ROW_PITCH + geometry.left[first[other]] - margin
    )
    end = (offset + geometry.left).searchsorted(
        line * ROW_PITCH + geometry.right[last[other]] + margin
    )
    size = len(words) + 1
    touched = np.bincount(begin, minlength=size) - np.bincount(
        np.maximum(begin, end), minlength=size
    )
    crowded: Bools = touched.cumsum()[:-1] > 0
    return crowded
