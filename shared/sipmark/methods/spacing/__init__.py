"""Frames in word gaps: some gaps grow a little, and their run of gaps gives that back.

In format 1 a gap is marked or plain. In format 2 it has one of four levels.
"""

from abc import abstractmethod
from collections.abc import Iterator
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np
import pymupdf

from sipmark.arrays import Bools, Floats, Ints
from sipmark.codec.frames import LEVELS, Code, GapCode, LevelCode
from sipmark.codec.key import Key
from sipmark.methods.method import (
    SAMPLE_KEY,
    SAMPLE_NUMBER,
    CannotCarryError,
    CopyFile,
    Measurement,
    Method,
    OpenMaster,
    Overlay,
    Plan,
    from_plan,
)
from sipmark.methods.spacing import live_text, scans
from sipmark.methods.spacing.level_weights import weigh_levels, weigh_live_levels
from sipmark.methods.spacing.live_text import changed_gaps, gap_growth
from sipmark.methods.spacing.mark_weights import weigh_marks
from sipmark.methods.spacing.moves import MARK_STEP, Runs, gap_levels, mark_moves, word_moves
from sipmark.methods.spacing.reading_back import has_levels
from sipmark.pdf.words import Words
from sipmark.pdf.write.template import Filling, Template
from sipmark.survey.gaps import run_starts
from sipmark.survey.layout import Layout, PageLayout

if TYPE_CHECKING:
    from sipmark.imaging.registration import Registered

_gap_code = lru_cache(maxsize=8)(GapCode)


class Spacing(Method):
    """What the formats share: words are moved, and found again, in the same way."""

    carrier = "the widths of the gaps between words"
    fewest_gaps: int  # fewer could never name a copy within the false-match bound

    @abstractmethod
    def levels(self, runs: Runs, key: Key, number: int) -> Ints | Bools:
        """By title-wide gap: its level in this copy."""

    @abstractmethod
    def stored_levels(self, copy: CopyFile) -> Ints | Bools:
        """The same, by the stored layout."""

    @abstractmethod
    def moves(self, runs: Runs, key: Key, number: int) -> Floats:
        """By title-wide gap: how far the word after it moves along its line, in user space."""

    @abstractmethod
    def weigh_picture(self, layout: PageLayout, moves: Floats, variance: Floats) -> Measurement:
        """From the words' measured moves, as `picture_reading` gives them."""

    @abstractmethod
    def weigh_text(self, layout: PageLayout, gaps: Ints, growth: Floats) -> Measurement:
        """From the growth of some of the page's gaps, as `live_text` gives it."""

    def install(self, master: OpenMaster) -> Plan:
        if (count := master.survey.layout.gap_count) < self.fewest_gaps:
            raise CannotCarryError(f"it has {count} usable word gaps, and needs {self.fewest_gaps}")
        runs = Runs.of(master)
        sample = self.moves(runs, SAMPLE_KEY, SAMPLE_NUMBER)
        in_scans = scans.install(master, sample)
        try:
            in_text = live_text.install(master, sample)
        except CannotCarryError:
            if not in_scans:
                raise
            in_text = {}
        if not (in_text or in_scans):
            raise CannotCarryError("its words are in images that stay as they are")
        return vars(runs) | in_text | in_scans

    def fill(self, plan: Plan, template: Template, key: Key, number: int) -> Iterator[Filling]:
        moves = self.moves(from_plan(Runs, plan), key, number)
        yield from live_text.fill(plan, template, moves)
        yield from scans.fill(plan, template, moves)

    def reads_back(self, plan: Plan, copy: pymupdf.Document, key: Key, number: int) -> bool:
        runs = from_plan(Runs, plan)
        if "scan_holes" in plan and not scans.reads_back(plan, copy, self.moves(runs, key, number)):
            return False
        # A run stays as it is if one of its stored gaps was not found again.
        first = runs.run_length.cumsum() - runs.run_length
        moved = (np.minimum.reduceat(runs.room, first) > 0).repeat(runs.run_length)
        return live_text.reads_back(plan, copy, self.levels(runs, key, number) * moved)

    def is_in(self, copy: CopyFile) -> bool:
        return has_levels(copy, self.stored_levels(copy))

    def measure_text(self, layout: PageLayout, words: Words, matrix: Floats) -> Measurement | None:
        # The live text of a scan is its OCR layer, which stays where it was.
        if (layout.images or layout.scanned_gaps) and not len(layout.live().gaps):
            return None
        gaps, growth = gap_growth(layout.live(), words, matrix)
        changed = changed_gaps(layout, gaps, growth)
        if changed.any():
            return self.weigh_text(layout, gaps[changed], growth[changed])
        cells, weights = self.weigh_text(layout, gaps, growth)
        return Measurement(cells, 0 * weights)

    def measure_picture(self, layout: PageLayout, view: "Registered") -> list[Measurement]:
        # OpenCV is slow to load, and marking never needs it.
        from sipmark.methods.spacing.picture_reading import moves_by_pixels

        return [self.weigh_picture(layout, *moves_by_pixels(view, layout))]

    def measure_word_boxes(self, layout: PageLayout, words: Words, matrix: Floats) -> Measurement:
        from sipmark.methods.spacing.picture_reading import moves_by_boxes

        return self.weigh_picture(layout, *moves_by_boxes(words, matrix, layout))

    def bound_share(self, layout: PageLayout, *, images: bool, tint: bool) -> float:
        gaps = layout.gaps if images else layout.live().gaps
        # A run keeps its length, so one of its gaps says nothing.
        return float(len(gaps) - run_starts(gaps).sum()) / self.fewest_gaps if len(gaps) else 0


class MarkSpacing(Spacing):
    """Format 1. A cell is a gap, by its title-wide index."""

    fewest_gaps = 64

    def levels(self, runs: Runs, key: Key, number: int) -> Bools:
        return _gap_code(key, len(runs.room)).marks(number)

    def stored_levels(self, copy: CopyFile) -> Bools:
        return _gap_code(copy.key, copy.layout.gap_count).marks(copy.number)

    def moves(self, runs: Runs, key: Key, number: int) -> Floats:
        return mark_moves(runs, self.levels(runs, key, number))

    def weigh_picture(self, layout: PageLayout, moves: Floats, variance: Floats) -> Measurement:
        return Measurement(*weigh_marks(layout, moves, variance))

    def weigh_text(self, layout: PageLayout, gaps: Ints, growth: Floats) -> Measurement:
        return Measurement(layout.first_gap + gaps, np.clip(growth, -MARK_STEP, MARK_STEP))

    def code(self, key: Key, master: str, layout: Layout) -> Code:
        return _gap_code(key, layout.gap_count)

    def overlay(self, layout: PageLayout, measurement: Measurement) -> Overlay:
        return Overlay(
            _gap_outlines(layout, measurement.cells, 0, 1),
            measurement.weights > 0,
            "gaps",
            "Orange gaps measure as widened; blue ones do not.",
            "gaps were widened in this copy.",
            shows_plain=True,
        )


class LevelSpacing(Spacing):
    """Format 2. A cell is one of the three steps between a gap's four levels."""

    fewest_gaps = 32

    def levels(self, runs: Runs, key: Key, number: int) -> Ints:
        return gap_levels(runs, key, number)

    def stored_levels(self, copy: CopyFile) -> Ints:
        return LevelCode(copy.key, copy.master, copy.layout.gap_count).levels(copy.number)

    def moves(self, runs: Runs, key: Key, number: int) -> Floats:
        return word_moves(runs, key, number)

    def weigh_picture(self, layout: PageLayout, moves: Floats, variance: Floats) -> Measurement:
        return _steps(layout, *weigh_levels(layout, moves, variance))

    def weigh_text(self, layout: PageLayout, gaps: Ints, growth: Floats) -> Measurement:
        return _steps(layout, *weigh_live_levels(layout, gaps, growth))

    def code(self, key: Key, master: str, layout: Layout) -> Code:
        return LevelCode(key, master, layout.gap_count)

    def overlay(self, layout: PageLayout, measurement: Measurement) -> Overlay:
        gap, step = np.divmod(measurement.cells, LEVELS - 1)
        bottom, top = (np.c_[step + rise] / (LEVELS - 1) for rise in (0, 1))
        # A weight is the gain in log probability from one level to the next.
        gains = np.pad(measurement.weights.reshape(-1, LEVELS - 1), ((0, 0), (1, 0)))
        at_most = np.exp(gains.cumsum(axis=1)).cumsum(axis=1)
        return Overlay(
            _gap_outlines(layout, gap, bottom, top),
            (at_most[:, :-1] < at_most[:, -1:] / 2).ravel(),
            "steps of gaps",
            "A gap has three steps. The orange ones measure as widened; blue ones do not.",
            "steps were widened in this copy.",
            shows_plain=True,
        )


def _steps(layout: PageLayout, gaps: Ints, scores: Floats) -> Measurement:
    """From the (gaps, levels) scores of some of a page's gaps to weights on their cells."""
    cells = np.add.outer((layout.first_gap + gaps) * (LEVELS - 1), np.arange(LEVELS - 1))
    return Measurement(cells.ravel(), np.diff(scores, axis=1).ravel())


def _gap_outlines(
    layout: PageLayout, gaps: Ints, bottom: float | Floats, top: float | Floats
) -> Floats:
    """(gaps, 4, 2): each title-wide gap, between two shares of its line's height."""
    before = layout.gaps[gaps - layout.first_gap]
    words = layout.words
    along = (words.end - words.start)[before]
    along = along / (np.linalg.norm(along, axis=1, keepdims=True) + 1e-9) * words.em[before, None]
    # Text without spaces has gaps of no width.
    left, right = words.end[before] - along / 20, words.start[before + 1] + along / 20
    up = along @ np.array([[0, 1], [-1, 0]])
    low, high = (up * (0.87 * share - 0.17) for share in (bottom, top))
    return np.stack([left + low, right + low, right + high, left + high], axis=1)


SPACING, SPACING_2 = MarkSpacing(), LevelSpacing()
