"""The lines and words of a levelled picture, as boxes on their baselines. No letter is read."""

from dataclasses import dataclass
from functools import lru_cache

import cv2
import numpy as np

from sipmark.arrays import Floats
from sipmark.imaging.filters import blurred, closed, dilated, resized
from sipmark.pdf.words import Words

EM = 24  # pixels, in a levelled picture
_DOWNSCALE = 2  # lines are found at half that size
_X_HEIGHT = 0.54  # ems, roughly
_MOST_LINES = 3000

_BASELINE = 0.25  # ems below the spine


@dataclass(frozen=True, eq=False)
class Line:
    left: int
    spine: Floats  # for each column from `left` on, the row halfway up its small letters
    em: float

    @property
    def length(self) -> int:
        return len(self.spine)

    @property
    def middle(self) -> tuple[float, float]:
        return self.left + self.length / 2, float(self.spine.mean())

    @property
    def slope(self) -> float:
        return float(self.spine[-1] - self.spine[0]) / self.length


def find_lines(ink: Floats) -> list[Line]:
    """The lines in (height, width) levelled ink, from top to bottom.

    Blurring sideways turns each line into a ridge, even where its letters touch. Each connected
    ridge gives a `Line`: a polynomial through its middle, and a type size from its thickness.
    """
    small, shrink = resized(ink, 1 / _DOWNSCALE)
    em = EM / _DOWNSCALE
    smear = blurred(small, 0.7 * em, 0.11 * em)
    floor = 0.15 * float(np.quantile(smear[::3, ::3], 0.98))
    ridges = (smear > 0.62 * dilated(smear, 1, 1.1 * em)) & (smear > max(floor, 0.015))
    has_text = closed(dilated(small, 0.3 * em, 0.6 * em), 0.9 * em, 1) > 0.9 * smear + 0.03
    _, labels, boxes, _ = cv2.connectedComponentsWithStats(
        (ridges & has_text).astype(np.uint8), connectivity=4
    )
    widths, areas = boxes[:, cv2.CC_STAT_WIDTH], boxes[:, cv2.CC_STAT_AREA]
    likely = (widths > 0.6 * em) & (areas > 0.25 * em * widths) & (areas < 1.4 * em * widths)
    likely[0] = False
    lines = []
    for label in sorted(np.flatnonzero(likely), key=lambda label: -widths[label])[:_MOST_LINES]:
        left, top, width, height, _ = boxes[label].tolist()
        core = labels[top : top + height, left : left + width] == label
        heights = core.sum(axis=0)
        rows = top + np.arange(height) @ core / heights
        # A long line may bend with the paper.
        degree = 0 if width < 3 * em else 1 if width < 15 * em else 3
        powers = _powers(width, degree)
        curve = np.linalg.solve(powers.T @ powers, rows @ powers)
        spine = _powers(round(width / shrink[0, 0]), degree) @ curve
        size = float(heights.mean()) * _DOWNSCALE / _X_HEIGHT
        lines.append(Line(round(left / shrink[0, 0]), (spine - shrink[1, 2]) / shrink[1, 1], size))
    return sorted(lines, key=lambda line: line.middle[1])


@lru_cache(256)
def _powers(length: int, degree: int) -> Floats:
    """(length, degree + 1): the terms of a polynomial at evenly spread places."""
    return np.vander(np.linspace(-1, 1, length), degree + 1)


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
    ranked = np.sort(profile)
    paper, stroke = ranked[len(ranked) // 25], ranked[len(ranked) * 4 // 5]
    paper = min(paper, 0.3 * stroke)
    excess = np.concatenate([[-1], profile - paper - cut.level * (stroke - paper), [-1]])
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
