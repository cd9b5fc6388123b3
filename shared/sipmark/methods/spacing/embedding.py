"""Moving words so that their gaps carry a copy's frames."""

from collections.abc import Iterator
from functools import lru_cache
from itertools import pairwise

import numpy as np
import pymupdf

from sipmark.arrays import Bools, Bytes, Floats, Ints, changes, sums_before
from sipmark.codec.frames import GapCode
from sipmark.codec.key import Key
from sipmark.methods.method import SAMPLE_KEY, SAMPLE_NUMBER, CannotCarryError, OpenMaster, Plan
from sipmark.methods.spacing.text_reading import STEP, centred_in_runs, gap_growth
from sipmark.pdf.content.slots import Slots, overwrite
from sipmark.pdf.gaps import run_starts
from sipmark.pdf.layout import Layout
from sipmark.pdf.template import Filling, HoleOverflowError, Template
from sipmark.pdf.viewing import live_words, page_matrix, upright

# In ems.
MOST_MOVE = 0.09
# Fewer gaps could never name a copy within the false-match bound.
FEWEST_GAPS = 64
_PAGES_TRIED = 8
_STREAMS_AT_ONCE = 128
_SLOT_COLUMNS = {
    "offset": "i4",
    "digits": "i1",
    "whole": "i1",
    "word": "i4",
    "earlier": "i4",
    "unit": "f4",
}

gap_code = lru_cache(maxsize=8)(GapCode)


def install(master: OpenMaster) -> Plan:
    """Make a hole of each stream that has slots. The plan has a row for each run and each slot."""
    survey = master.survey
    layout = survey.layout
    if layout.gap_count < FEWEST_GAPS:
        raise CannotCarryError(
            f"it has {layout.gap_count} usable word gaps, and needs {FEWEST_GAPS}"
        )
    witness = _read_back_page(master)
    page_starts = np.arange(len(layout)).repeat(layout.gap_counts)
    runs = (run_starts(layout.gaps) | changes(page_starts)).nonzero()[0]
    em = np.minimum.reduceat(survey.gap_em, runs)
    room = np.minimum.reduceat(survey.gap_room, runs)
    plan: Plan = {
        "run_length": np.diff(runs, append=layout.gap_count).astype(np.int32),
        "step": np.minimum(STEP * em, room).astype(np.float32),
        "most_move": (MOST_MOVE * em).astype(np.float32),
        "witness": np.array([witness, layout.page(witness).first_gap]),
    }
    for name, kind in _SLOT_COLUMNS.items():
        column = [getattr(slotted.slots, name) for slotted in survey.streams]
        plan[name] = np.concatenate(column, dtype=kind)
    plan["slot_count"] = np.array([len(slotted.slots.offset) for slotted in survey.streams])
    plan["length"] = np.array([slotted.length for slotted in survey.streams])
    samples = _spellings(plan, _moves(plan, _marks(plan, SAMPLE_KEY, SAMPLE_NUMBER)))
    holes = []
    for slotted, spelling in zip(survey.streams, samples, strict=True):
        # Several times what the deflated sizes of two copies' streams differ by.
        slack = 16 + 4 * int(len(slotted.slots.offset) ** 0.5)
        sample = overwrite(slotted.content(), *spelling)
        holes.append(master.holes.stream_hole(slotted.stream, sample, slack))
    return plan | {"hole": np.array(holes)} | Layout.of([layout.page(witness)]).to_arrays()


def fill(plan: Plan, template: Template, key: Key, number: int) -> Iterator[Filling]:
    spellings = _spellings(plan, _moves(plan, _marks(plan, key, number)))
    streams = zip(plan["hole"].tolist(), plan["length"].tolist(), spellings, strict=True)
    for hole, length, (offsets, characters) in streams:
        content = overwrite(template.stream_content(hole, length), offsets, characters)
        try:
            yield template.stream_filling(hole, content)
        except HoleOverflowError:
            # A last resort: zeros, which are the master's spacing, pack smaller than any mark.
            zeros = np.where(characters < ord("0"), ord(" "), ord("0")).astype(np.uint8)
            yield template.stream_filling(hole, overwrite(content, offsets, zeros))


def _spellings(plan: Plan, moves: Floats) -> Iterator[tuple[Ints, Bytes]]:
    """What each stream's slots must hold, worked out for many streams at a time."""
    slots = Slots(**{name: plan[name] for name in _SLOT_COLUMNS})
    bounds = [0, *plan["slot_count"].cumsum().tolist()]
    for first in range(0, len(bounds) - 1, _STREAMS_AT_ONCE):
        some = bounds[first : first + _STREAMS_AT_ONCE + 1]
        offsets, characters = slots[some[0] : some[-1]].spell(moves)
        for begin, end in pairwise(some):
            own = slice(begin - some[0], end - some[0])
            yield offsets[own], characters[own]


def reads_back(plan: Plan, copy: pymupdf.Document, key: Key, number: int) -> bool:
    index, first_gap = plan["witness"].tolist()
    layout = Layout.from_arrays(plan).page(0)
    page = upright(copy, index)
    gaps, growth = gap_growth(layout, live_words(page), page_matrix(page))
    marks = _marks(plan, key, number)[first_gap + gaps]
    wanted = centred_in_runs(marks.astype(float), run_starts(layout.gaps).cumsum()[gaps])
    clear = abs(wanted) > 0.2
    agreeing = np.count_nonzero(growth[clear] * wanted[clear] > 0)
    return 2 * len(gaps) >= len(layout.gaps) and bool(agreeing >= 0.9 * np.count_nonzero(clear))


def _marks(plan: Plan, key: Key, number: int) -> Bools:
    return gap_code(key, int(plan["run_length"].sum())).marks(number)


def _moves(plan: Plan, marks: Bools) -> Floats:
    """How far the word after each gap moves. The last word of a run does not, nor the word -1."""
    length = plan["run_length"]
    first = length.cumsum() - length
    begins = np.zeros(len(marks), bool)
    begins[first] = True
    growth = marks - (np.add.reduceat(marks.astype(float), first) / length).repeat(length)
    steps = sums_before(growth, begins) + growth
    furthest = np.maximum(np.maximum.reduceat(abs(steps), first), 1)
    moves: Floats = steps * np.minimum(plan["step"], plan["most_move"] / furthest).repeat(length)
    return np.append(moves, 0)


def _read_back_page(master: OpenMaster) -> int:
    """A page for reading copies back, on which a viewer finds the words where we did."""
    layout = master.survey.layout
    pages = [index for index in master.read_back_pages() if layout.gap_counts[index]]
    for index in pages[:: max(len(pages) // _PAGES_TRIED, 1)][:_PAGES_TRIED]:
        page, own = upright(master.view, index), layout.page(index)
        gaps, growth = gap_growth(own, live_words(page), page_matrix(page))
        if np.count_nonzero(abs(growth) < STEP / 8) >= max(0.95 * len(gaps), 0.7 * len(own.gaps)):
            return index
    raise CannotCarryError("its fonts do not say truly how wide their letters are")
