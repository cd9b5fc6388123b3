"""The words in a levelled picture, as boxes on their baselines. No letter is read."""

from dataclasses import dataclass

import numpy as np

from sipmark.arrays import Floats
from sipmark.imaging.filters import blurred, dilated
from sipmark.imaging.lines import EM, Line, find_lines
from sipmark.pdf.layout import Words

_BASELINE = 0.25  # ems below the spine


@dataclass(frozen=True)
class Cut:
    """Thresholds that tell words from the gaps between them."""

    level: float  # the share of a stroke's ink below which a column is blank
    bearing: float  # ems by which a word is wider than its ink, at each end


# Faint print and heavy print want different cuts.
CUTS = (Cut(0.4, 0.03), Cut(0.25, 0.02), Cut(0.6, 0.04))


class Text:
    """The lines of a levelled picture, each with a profile: the darkest ink in each column."""

    def __init__(self, ink: Floats) -> None:
        self._lines = find_lines(ink)
        tallest = dilated(blurred(ink, 0.3, 0.04 * EM), 1, 0.62 * EM)
        self._profiles = [
            tallest[
                line.spine.round().astype(int).clip(0, len(ink) - 1),
                (line.left + np.arange(line.length)).clip(0, ink.shape[1] - 1),
            ]
            for line in self._lines
        ]

    def words(self, cut: Cut) -> Words:
        tables = [np.empty((0, 6))]
        for number, (line, profile) in enumerate(zip(self._lines, self._profiles, strict=True)):
            starts, ends = _word_spans(profile, line, cut)
            columns = np.arange(line.length)
            rows = np.interp((starts + ends) / 2, columns, line.spine) + _BASELINE * line.em
            same = np.ones(len(rows))
            table = line.left + starts, rows, line.left + ends, rows, line.em * same, number * same
            tables.append(np.stack(table, axis=1))
        all_words = np.concatenate(tables)
        return Words(
            all_words[:, :2], all_words[:, 2:4], all_words[:, 4], all_words[:, 5].astype(int)
        )


def _word_spans(profile: Floats, line: Line, cut: Cut) -> tuple[Floats, Floats]:
    """Where words start and end along a line's (columns,) profile, to a fraction of a pixel.

    Ink begins and ends where the profile crosses the cut's level. Only wide blanks end a word.
    """
    paper, stroke = np.quantile(profile, [0.04, 0.8])
    paper = min(paper, 0.3 * stroke)
    excess = np.pad(profile - paper - cut.level * (stroke - paper), 1, constant_values=-1)
    before = np.flatnonzero(np.diff(excess > 0))
    edges = before - 1 + excess[before] / (excess[before] - excess[before + 1])
    starts, ends = edges[::2], edges[1::2]
    if not len(starts):
        return starts, ends
    blanks = (starts[1:] - ends[:-1]) / line.em
    is_gap = blanks > _gap_threshold(blanks)
    bearing = cut.bearing * line.em
    return starts[np.append(True, is_gap)] - bearing, ends[np.append(is_gap, True)] + bearing


def _gap_threshold(blanks: Floats) -> float:
    """The width, in ems, that best separates letter gaps from word gaps, by Otsu's method."""
    if len(blanks) < 4:
        return 0.22
    widths = np.sort(np.append(blanks.clip(0, 0.7), np.zeros(3)))
    below = np.arange(1, len(widths))
    sums = widths.cumsum()[:-1]
    narrow, wide = sums / below, (widths.sum() - sums) / below[::-1]
    best = (below * below[::-1] * (wide - narrow) ** 2).argmax()
    return float(np.clip((narrow[best] + wide[best]) / 2, 0.15, 0.5))
