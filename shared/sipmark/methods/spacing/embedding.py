"""Writing the moves of words into a copy's content streams."""

from collections.abc import Iterator
from dataclasses import fields
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import pymupdf

from sipmark.arrays import Bools, Floats, Ints
from sipmark.methods.method import CannotCarryError, OpenMaster, Plan
from sipmark.methods.spacing.text_reading import UNCHANGED, centred_in_runs, gap_growth
from sipmark.pdf.content.folding import FoldedSlots
from sipmark.pdf.content.slots import Slots
from sipmark.pdf.open.viewing import live_words, page_matrix, upright
from sipmark.pdf.write.template import Filling, HoleOverflowError, Template, Writer
from sipmark.survey.gaps import run_starts
from sipmark.survey.layout import Layout

_PAGES_TRIED = 8
_STREAMS_AT_ONCE = 64
# Columns that fit in less than the 32 bits that the others take.
_COLUMN_TYPES = dict.fromkeys(("digits", "whole", "length", "places", "least_places"), "i1") | {
    "base": "i8",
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
        if isinstance(slots, FoldedSlots):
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


def _slots(plan: Plan, rows: slice) -> Slots | FoldedSlots:
    kind = FoldedSlots if "base" in plan else Slots
    return kind(*(plan[column.name][rows] for column in fields(kind)))


def _writer(plan: Plan, rows: slice, content: bytearray) -> Writer:
    return _slots(plan, rows).writer(content)


def _spellings(plan: Plan, moves: Floats) -> Iterator[tuple[slice, Any]]:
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
    own = levels[first_gap + gaps].astype(float)
    wanted = centred_in_runs(own, run_starts(layout.gaps).cumsum()[gaps])
    clear = wanted**2 > 0.4 * (wanted**2).sum() / max(len(wanted), 1)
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
