"""Which gaps between words may change without a reader, or a reader's software, noticing."""

from dataclasses import dataclass

import numpy as np

from sipmark.arrays import Bools, Floats, Ints, changes, ranges
from sipmark.pdf.words import ROW_PITCH, WordGeometry, from_edge
from sipmark.survey.rules import SurveyRules

_MOST_NEIGHBOURS = 64  # lines near one line; it bounds the work on a map or a dense table
_EDGE = 0.1  # ems; a word nearer to the page's edge stays, as it moves up to 0.09
RUBY_SIZE = 0.7  # at most, of its base's


@dataclass(frozen=True)
class Gaps:
    """Usable gaps. A run of neighbouring ones has a first and a last word that never move."""

    word: Ints  # the word before each gap
    room: Floats  # how much it may change
    em: Floats

    def thinned(self, share: float) -> "Gaps":
        """With this share of the runs, evenly spread."""
        run = run_starts(self.word).cumsum()
        kept = np.ceil(run * share) > np.ceil((run - 1) * share)
        return Gaps(self.word[kept], self.room[kept], self.em[kept])


def run_starts(word: Ints) -> Bools:
    """Which gaps begin a run."""
    return changes(word - np.arange(len(word)))


def usable_gaps(
    geometry: WordGeometry,
    owner: Ints,
    boxes: Floats,
    rules: SurveyRules,
    *,
    most_room: Floats | None = None,
    typewritten: bool = False,
) -> Gaps:
    """`owner` says which stream shows each word, or is -1 if the word cannot be moved.

    `boxes` are the (pages, 4) visible parts. `most_room` further limits each gap's change.

    Words of equally wide glyphs are leaders, figures, symbols or code, and stay aligned; unless
    the title is `typewritten` throughout.
    """
    words = geometry.words
    if len(words) < 2:
        return Gaps(np.empty(0, int), np.empty(0), np.empty(0))
    em, width, room = _measured(geometry, rules)
    in_line, cut = words.line[1:] == words.line[:-1], geometry.cut[1:]
    roomy = in_line & ~cut & (room >= rules.least_room * em)
    usable = cut | _ordinary(width, em, words.line, roomy, rules)
    if most_room is not None:
        room = np.minimum(room, most_room)
        usable &= room >= rules.least_room * em
    usable &= (owner[1:] == owner[:-1]) & (em < 2 * np.minimum(words.em[1:], words.em[:-1]))

    box = boxes.T.take(geometry.page, axis=1)
    inside = from_edge(words.start.T, box)
    free = (owner >= 0) & (inside >= 0)
    free &= ~_touched(geometry, *_neighbours(geometry, rules.neighbour_band))
    rigid = geometry.glyphs == 1
    if rules.any_script:
        rigid &= geometry.widest < rules.square_glyph * words.em
    if not typewritten:
        even = geometry.widest - geometry.narrowest < 0.002 * words.em
        rigid |= even & (geometry.widest < rules.square_glyph * words.em)
    usable &= free[1:] & free[:-1] & (cut | ~(rigid[1:] & rigid[:-1]))
    if rules.any_script:
        # These words may end a run, but not move: Poppler drops a glyph that leaves the page.
        still = np.minimum(inside, from_edge(words.end.T, box)) < _EDGE * words.em
        if cut.any():
            has_cuts = np.bincount(geometry.page, geometry.cut) > 0
            still |= _with_ruby(geometry, rules) & has_cuts[geometry.page]
        usable[1:] &= ~(still[1:-1] & usable[:-1])

    word = usable.nonzero()[0]
    run = run_starts(word).cumsum()
    word = word[
        np.bincount(run)[run]
        >= (rules.shortest_typewritten_run if typewritten else rules.shortest_run)
    ]
    return Gaps(word, room[word], em[word])


def given_gaps(
    geometry: WordGeometry, owner: Ints, given: Bools, rules: SurveyRules, most_room: Floats | None
) -> Gaps:
    """Those of the `given` gaps whose words can be moved. Each has at least the least room."""
    em, _, room = _measured(geometry, rules)
    room = room if most_room is None else np.minimum(room, most_room)
    word = (given & (owner[1:] == owner[:-1]) & (owner[1:] >= 0)).nonzero()[0]
    return Gaps(word, np.maximum(room, rules.least_room * em)[word], em[word])


def _measured(geometry: WordGeometry, rules: SurveyRules) -> tuple[Floats, Floats, Floats]:
    """The em, width and room of the gap after each word but the last."""
    em = np.maximum(geometry.words.em[1:], geometry.words.em[:-1])
    width = geometry.left[1:] - geometry.right[:-1]
    room = width - rules.least_gap * np.maximum(geometry.read_em[1:], geometry.read_em[:-1])
    if (cut := geometry.cut[1:]).any():
        square = np.minimum(geometry.widest[1:], geometry.widest[:-1]) >= rules.square_glyph * em
        room[cut] = (np.where(square, rules.cut_room, rules.narrow_cut_room) * em)[cut]
    return em, width, room


def _ordinary(width: Floats, em: Floats, line: Ints, roomy: Bools, rules: SurveyRules) -> Bools:
    """Which of the `roomy` gaps are spaces, and not tabs or the gaps between columns."""
    narrow = roomy & (width <= rules.widest * em)
    median = _line_medians(width, line[1:], narrow)
    ordinary = narrow & (width <= rules.most_over_median * median)
    if rules.most_after_sentence:
        inner = ~changes(line)[:-1]
        ordinary |= narrow & inner & (width <= rules.most_after_sentence * median)
    if (wide := roomy & ~narrow & (width <= rules.widest_justified * em)).any():
        ordinary |= wide & (abs(width / em - _line_medians(width / em, line[1:], roomy)) < 0.02)
    return ordinary


def _line_medians(width: Floats, line: Ints, counted: Bools) -> Floats:
    """For each gap, the median width of the counted gaps in its line."""
    width, own = width[counted], line[counted].astype(np.min_scalar_type(line[-1]))
    order = width.argsort()  # with small integers, two sorts are quicker than `lexsort`
    ranked = np.append(width[order[own[order].argsort(kind="stable")]], 0)
    counts = np.bincount(own, minlength=line[-1] + 1)
    medians: Floats = ranked[counts.cumsum() - counts + (counts - 1) // 2]
    return medians[line]


def _neighbours(geometry: WordGeometry, ems: float) -> tuple[Ints, Ints, Floats]:
    """Each pair of a line and another whose baseline is within `ems`, and a quarter of that."""
    words = geometry.words
    first = changes(words.line).nonzero()[0]
    level = geometry.turn[first] * ROW_PITCH - geometry.baseline[first]
    order = level.argsort(kind="stable")
    band = ems * np.minimum.reduceat(words.em, first)
    low = level[order].searchsorted(level - band)
    count = np.minimum(level[order].searchsorted(level + band) - low, _MOST_NEIGHBOURS)
    line, other = np.arange(len(first)).repeat(count), order[ranges(low, count)]
    line, other = line[line != other], other[line != other]
    return line, other, band[line] / 4


def _with_ruby(geometry: WordGeometry, rules: SurveyRules) -> Bools:
    """Words that bear ruby or marks of emphasis, and those words themselves."""
    line, other, _ = _neighbours(geometry, rules.ruby_band)
    em = np.maximum.reduceat(geometry.words.em, changes(geometry.words.line).nonzero()[0])
    smaller = em[other] <= RUBY_SIZE * em[line]
    base, ruby = line[smaller], other[smaller]
    # Ruby that only reaches the edge of the next character does not belong to it.
    margin = np.tile(-0.1 * em[ruby], 2)
    return _touched(geometry, np.append(base, ruby), np.append(ruby, base), margin)


def _touched(geometry: WordGeometry, line: Ints, other: Ints, margin: Floats) -> Bools:
    """The words of each `line` within `margin` of the `other`, which they would leave behind."""
    words = geometry.words
    first = changes(words.line).nonzero()[0]
    last = np.append(first[1:], len(words)) - 1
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
