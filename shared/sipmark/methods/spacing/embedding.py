"""Writing the moves of words into a copy's content streams."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
import pymupdf

from sipmark.arrays import Bools, Bytes, Floats, Ints
from sipmark.methods.method import CannotCarryError, OpenMaster, Plan
from sipmark.methods.spacing.text_reading import UNCHANGED, centred_in_runs, gap_growth
from sipmark.pdf.content.slots import Slots, overwrite
from sipmark.pdf.gaps import run_starts
from sipmark.pdf.layout import Layout
from sipmark.pdf.template import Filling, HoleOverflowError, Template
from sipmark.pdf.viewing import live_words, page_matrix, upright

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
    for name, kind in _SLOT_COLUMNS.items():
        column = [getattr(slotted.slots, name) for slotted in survey.streams]
        plan[name] = np.concatenate(column, dtype=kind)
    plan["slot_count"] = np.array([len(slotted.slots.offset) for slotted in survey.streams])
    plan["length"] = np.array([slotted.length for slotted in survey.streams])
    samples = _spellings(plan, sample_moves)
    holes = []
    for slotted, spelling in zip(survey.streams, samples, strict=True):
        # Several times what the deflated sizes of two copies' streams differ by.
        slack = 16 + 4 * int(len(slotted.slots.offset) ** 0.5)
        sample = overwrite(slotted.content(), *spelling)
        holes.append(master.holes.stream_hole(slotted.stream, sample, slack))
    return plan | {"hole": np.array(holes)} | Layout.of([layout.page(witness).live()]).to_arrays()


def fill(plan: Plan, template: Template, moves: Floats) -> Iterator[Filling]:
    if "hole" not in plan:
        return
    spellings = _spellings(plan, moves)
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
    moves = np.append(moves, 0)  # for the words that stay
    bounds = [0, *plan["slot_count"].cumsum().tolist()]
    for first in range(0, len(bounds) - 1, _STREAMS_AT_ONCE):
        some = bounds[first : first + _STREAMS_AT_ONCE + 1]
        offsets, characters = slots[some[0] : some[-1]].spell(moves)
        for begin, end in pairwise(some):
            own = slice(begin - some[0], end - some[0])
            yield offsets[own], characters[own]


def reads_back(plan: Plan, copy: pymupdf.Document, levels: Ints | Bools) -> bool:
    """Whether the gaps of one page grew and shrank as the copy's `levels` say."""
    if "hole" not in plan:
        return True
    index, first_gap = plan["witness"].tolist()
    layout = Layout.from_arrays(plan).page(0)
    page = upright(copy, index)
    gaps, growth = gap_growth(layout, live_words(page), page_matrix(page))
    own = levels[first_gap + gaps].astype(float)
    wanted = centred_in_runs(own, run_starts(layout.gaps).cumsum()[gaps])
    clear = abs(wanted) > 0.3
    agreeing = np.count_nonzero(growth[clear] * wanted[clear] > 0)
    return 2 * len(gaps) >= len(layout.gaps) and bool(agreeing >= 0.9 * np.count_nonzero(clear))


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
        if np.count_nonzero(abs(growth) < UNCHANGED) >= max(0.95 * len(gaps), 0.7 * len(own.gaps)):
            return index
    raise CannotCarryError("its fonts do not say truly how wide their letters are")
