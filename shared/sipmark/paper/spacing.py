"""The 1D form in word gaps: one gap for each cell, and a marked one is wider by an exact amount.

The paper finds a mark by its being wider than a neighbour, but in real text most gaps are. So
each run of gaps that the array uses is first evened out. The reader then takes for cells the
runs whose gaps have one width, or two that differ by that amount, and passes over all others.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from math import isqrt

import numpy as np
from pikepdf import Pdf

from sipmark.arrays import Bools, Floats
from sipmark.codec import forms
from sipmark.codec.sip import CodecError, Permutation
from sipmark.errors import RefusedError
from sipmark.pdf.content.reader import content_streams
from sipmark.survey.gaps import run_starts
from sipmark.survey.layout import PageLayout
from sipmark.survey.text import Survey

# In ems. None is round, since typesetters' amounts are, and must not fall on a threshold.
WIDENING = 0.0385
_TOLERANCE = 0.0033  # allowed for the rounding of written numbers
_MOST_EVENING = 0.0517  # how far evening out may move a word
_NARROWEST, _WIDEST = 0.2037, 0.7037  # a run's mean gap
_MOST_OVER_MEAN = 1.2713  # of its line: a wider gap, as after a sentence, is left as it is
_SHORTEST_RUN = 4  # so that every run has an unmarked gap to measure by


@dataclass(frozen=True)
class _Run:
    """Neighbouring gaps of a line, between two words that never move."""

    first_gap: int
    widths: Floats  # in ems
    em: float

    def marks(self) -> Bools | None:
        """Which gaps are widened, or None if the run does not hold cells."""
        excess = self.widths - self.widths.min()
        widened: Bools = abs(excess - WIDENING) < _TOLERANCE
        return widened if (widened | (excess < _TOLERANCE)).all() else None

    def moves(self, marks: Bools) -> Floats:
        """By gap: how many ems the next word moves so that the run holds `marks`."""
        wanted = self.widths.mean() + WIDENING * (marks - marks.mean())
        moves: Floats = (wanted - self.widths).cumsum()
        return moves

    def can_hold_cells(self) -> bool:
        evening = abs(self.moves(np.zeros(len(self.widths), bool))).max()
        return bool(evening < _MOST_EVENING) or self.marks() is not None


def embed(pdf: Pdf, survey: Survey, sip: Permutation, place: float) -> None:
    """Write the array from `place` on: 0 is the start of the text, 1 as late as it fits."""
    cells = np.array(forms.to_1d(sip))
    runs = [run for run in _runs(survey) if run.can_hold_cells()]
    firsts = np.cumsum([0] + [len(run.widths) for run in runs])
    if firsts[-1] < len(cells):
        raise _too_long(len(sip), int(firsts[-1]))
    skipped = firsts.searchsorted(place * (firsts[-1] - len(cells)), "right") - 1
    moves = np.zeros(survey.layout.gap_count)
    for run in runs[skipped:]:
        if not len(cells):
            break
        marks, cells = np.split(cells, [len(run.widths)])
        marks = np.pad(marks, (0, len(run.widths) - len(marks)))
        moves[run.first_gap :][: len(marks)] = run.moves(marks) * run.em
    _move_words(pdf, survey, moves)


def extract(survey: Survey, longest: int) -> Iterator[Permutation]:
    """The permutation of each array in the text, wherever it starts and however long it is.

    Each mark is tried as an array's first, with each odd length, which fixes where that array
    starts.
    """
    runs = [marks for run in _runs(survey) if (marks := run.marks()) is not None]
    cells = np.concatenate([np.empty(0, bool), *runs])
    marked = cells.nonzero()[0].tolist()
    for index, first_mark in enumerate(marked):
        for length in range(3, min(longest, len(marked) - index) + 1, 2):
            # The permutation of an n-bit number begins with n + 1.
            start = first_mark - length // 2
            end = start + length**2
            if start < 0 or not end - length <= marked[index + length - 1] < end:
                continue
            # Marks close by would make this a chance part of a longer, damaged array.
            if cells[max(start - 2 * length, 0) : end + 2 * length].sum() == length:
                with suppress(CodecError):
                    yield forms.from_1d(cells[start:end].tolist())


def _runs(survey: Survey) -> Iterator[_Run]:
    for index in survey.layout.gap_counts.nonzero()[0].tolist():
        yield from _runs_of(survey.layout.page(index))


def _runs_of(page: PageLayout) -> Iterator[_Run]:
    """The page's runs of ordinary gaps.

    They are chosen by mean widths, which marking does not change, so the reader finds the same
    runs.
    """
    before, after = page.words[:-1], page.words[1:]
    direction = before.end - before.start
    direction /= np.maximum(np.hypot(*direction.T), 1e-9)[:, None]
    widths = ((after.start - before.end) * direction).sum(axis=1, dtype=float)
    in_line = before.line == after.line
    totals, counts = np.bincount(before.line, widths * in_line), np.bincount(before.line, in_line)
    widest = (_MOST_OVER_MEAN * totals / np.maximum(counts, 1))[before.line]
    ordinary = (widths < widest)[page.gaps].nonzero()[0]
    for gaps in np.split(ordinary, run_starts(page.gaps[ordinary]).nonzero()[0]):
        if len(words := page.gaps[gaps]) >= _SHORTEST_RUN:
            em = float(np.maximum(before.em[words], after.em[words]).min())
            run = _Run(page.first_gap + int(gaps[0]), widths[words] / em, em)
            if _NARROWEST < run.widths.mean() < min(_WIDEST, widest[words[0]] / em - WIDENING):
                yield run


def _move_words(pdf: Pdf, survey: Survey, moves: Floats) -> None:
    pages = set(
        survey.layout.gap_counts.cumsum().searchsorted(moves.nonzero()[0], "right").tolist()
    )
    # An operator may straddle two streams of a page, so they are rewritten together.
    together = {part.objgen for page in pages for part in content_streams(pdf.pages[page].obj)}
    moves = np.append(moves, 0)  # for the words that stay
    for slotted in survey.streams:
        if moves[slotted.slots.word].any() or slotted.stream.objgen in together:
            slotted.stream.write(slotted.filled(moves))


def _too_long(length: int, gaps: int) -> RefusedError:
    bits = (isqrt(gaps) - 1) // 2
    capacity = f"numbers up to {2**bits - 1:,}" if bits > 0 else "no number"
    smaller = "a smaller number, or " if bits > 0 else ""
    return RefusedError(
        f"The number needs {length**2:,} word gaps, and the document has {gaps:,} that can be "
        f"used, enough for {capacity}",
        f"Choose {smaller}the grid or graph method.",
    )
