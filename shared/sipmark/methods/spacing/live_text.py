"""Moving the words of live text in a copy's content streams, and measuring its gaps again."""

from collections.abc import Iterator
from dataclasses import fields
from functools import partial
from itertools import pairwise

import numpy as np
import pymupdf

from sipmark.arrays import Bools, Floats, Ints, changes, ranges
from sipmark.methods.method import CannotCarryError, OpenMaster, Plan
from sipmark.pdf.content.folding import FoldedSlots
from sipmark.pdf.open.viewing import LiveWords, live_words, page_matrix, upright
from sipmark.pdf.words import Ink, Words, as_column
from sipmark.pdf.write.template import Filling, HoleOverflowError, Template, Writer
from sipmark.survey.gaps import run_starts
from sipmark.survey.layout import Layout, PageLayout

# In ems.
_SAME_WORD = 0.2  # a found glyph this near to the start of a master's word begins that word
_LEAD = 0.04  # a word's first glyph is looked for this far before its start
_MOST_GROWTH = 0.08  # a gap that differs by more was changed by something else
_UNCHANGED = 0.005  # gaps that vary less are as in the master, but for a rewriter's rounding

# Gaps: a run so long seldom has one level, and so many must vary on a page that is mostly
# unchanged.
_TELLING_RUN, _FEWEST_CHANGED = 6, 12
_SAME_TURN = 0.05  # radians; words whose directions differ less are matched together
_LONGEST_LINE = 1000  # glyphs; it bounds a hostile page's cost

_PAGES_TRIED = 8  # for one that reads back, spread over the title
_STREAMS_AT_ONCE = 64  # spelled together: fewer array operations, in bounded memory
# Columns that fit in less than the 32 bits that the others take.
_COLUMN_TYPES = {"length": "i1", "places": "i1", "least_places": "i1", "base": "i8", "unit": "f4"}


def install(master: OpenMaster, sample_moves: Floats) -> Plan:
    """Make a hole of each stream that has slots. The plan has a row for each slot.

    It is empty if there are no slots, as when all of the title's gaps are in its images.
    """
    survey = master.survey
    layout = survey.layout
    if not survey.streams:
        return {}
    witness = _read_back_page(master)
    plan: Plan = {"witness": np.array([witness, layout.page(witness).first_gap])}
    for name in vars(survey.streams[0].slots):
        column = [getattr(slotted.slots, name) for slotted in survey.streams]
        plan[name] = np.concatenate(column, dtype=_COLUMN_TYPES.get(name, "i4"))
    plan["slot_count"] = np.array([len(slotted.slots.offset) for slotted in survey.streams])
    holes, sizes = [], []
    for slotted, (own, spelling) in zip(
        survey.streams, _spellings(plan, sample_moves), strict=True
    ):
        slots = _slots(plan, own)
        # Several times what the deflated sizes of two copies' streams differ by.
        slack = 16 + 4 * int(len(slots.offset) ** 0.5)
        sample = slots.writer(slotted.content())(spelling)
        holes.append(master.holes.stream_hole(slotted.stream, sample, slack))
        sizes.append(len(sample))
        # Copies are made from the sample, so the plan says where its numbers are.
        slots.follow(spelling)
    plan |= {"hole": np.array(holes), "size": np.array(sizes)}
    return plan | Layout.of([layout.page(witness).live()]).to_arrays()


def fill(plan: Plan, template: Template, moves: Floats) -> Iterator[Filling]:
    if "hole" not in plan:
        return
    streams = zip(
        plan["hole"].tolist(), plan["size"].tolist(), _spellings(plan, moves), strict=True
    )
    for hole, size, (own, spelling) in streams:
        write = template.stream_writer(hole, size, partial(_writer, plan, own))
        try:
            yield template.stream_filling(hole, write(spelling))
        except HoleOverflowError:
            # A last resort: the master's own spacing packs smaller than any mark.
            still = _slots(plan, own).spell(np.zeros(len(moves) + 1))
            yield template.stream_filling(hole, write(still))


def _slots(plan: Plan, rows: slice) -> FoldedSlots:
    return FoldedSlots(*(plan[column.name][rows] for column in fields(FoldedSlots)))


def _writer(plan: Plan, rows: slice, content: bytearray) -> Writer:
    return _slots(plan, rows).writer(content)


def _spellings(plan: Plan, moves: Floats) -> Iterator[tuple[slice, list[bytes]]]:
    """Each stream's rows of the plan and what they must hold, for many streams at a time."""
    moves = np.append(moves, 0)  # for the words that stay
    bounds = [0, *plan["slot_count"].cumsum().tolist()]
    for first in range(0, len(bounds) - 1, _STREAMS_AT_ONCE):
        some = bounds[first : first + _STREAMS_AT_ONCE + 1]
        spelling = _slots(plan, slice(some[0], some[-1])).spell(moves)
        for begin, end in pairwise(some):
            yield slice(begin, end), spelling[begin - some[0] : end - some[0]]


def reads_back(plan: Plan, copy: pymupdf.Document, levels: Ints | Bools) -> bool:
    """Whether the gaps of one page grew and shrank as the copy's `levels` say."""
    if "hole" not in plan:
        return True
    index, first_gap = plan["witness"].tolist()
    layout = Layout.from_arrays(plan).page(0)
    page = upright(copy, index)
    gaps, growth = gap_growth(layout, live_words(page), page_matrix(page))
    agreeing = agreement(layout, gaps, growth, levels[first_gap + gaps]) > 0
    return 2 * len(gaps) >= len(layout.gaps) and bool(agreeing.sum() >= 0.9 * len(agreeing))


def agreement(layout: PageLayout, gaps: Ints, growth: Floats, levels: Ints | Bools) -> Floats:
    """For the gaps that should clearly have changed: by how many ems each went the right way."""
    wanted = centred_in_runs(levels.astype(float), run_starts(layout.gaps).cumsum()[gaps])
    clear = wanted**2 > 0.4 * (wanted**2).sum() / max(len(wanted), 1)
    agreeing: Floats = growth[clear] * np.sign(wanted[clear])
    return agreeing


def _read_back_page(master: OpenMaster) -> int:
    """A page for reading copies back, on which a viewer finds the words where we did."""
    layout = master.survey.layout
    slotted = np.concatenate([stream.slots.word for stream in master.survey.streams])
    page_of = np.arange(len(layout)).repeat(layout.gap_counts)
    live = np.bincount(page_of[slotted[slotted >= 0]], minlength=len(layout))
    pages = [index for index in master.read_back_pages() if live[index]]
    for index in pages[:: max(len(pages) // _PAGES_TRIED, 1)][:_PAGES_TRIED]:
        page, own = upright(master.view, index), layout.page(index).live()
        gaps, growth = gap_growth(own, live_words(page), page_matrix(page))
        if np.count_nonzero(abs(growth) < _UNCHANGED) >= max(0.95 * len(gaps), 0.7 * len(own.gaps)):
            return index
    raise CannotCarryError("its fonts do not say truly how wide their letters are")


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
    if len(gaps) and np.sqrt(np.mean(growth**2)) > _UNCHANGED:
        # In a short run, a copy's gaps may all have one level.
        return np.asarray((varies > _UNCHANGED / 2) | (count < _TELLING_RUN))
    clear = varies > 2 * _UNCHANGED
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
