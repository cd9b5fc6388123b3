"""The lines of text in a levelled picture."""

from dataclasses import dataclass

import cv2
import numpy as np

from sipmark.arrays import Floats
from sipmark.imaging.filters import blurred, closed, dilated, resized

EM = 24  # pixels, in a levelled picture
_DOWNSCALE = 2  # lines are found at half that size
_X_HEIGHT = 0.54  # ems, roughly
_MOST_LINES = 3000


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
        curve = np.polyfit(np.linspace(-1, 1, width), rows, degree)
        spine = np.polyval(curve, np.linspace(-1, 1, round(width / shrink[0, 0])))
        size = float(heights.mean()) * _DOWNSCALE / _X_HEIGHT
        lines.append(Line(round(left / shrink[0, 0]), (spine - shrink[1, 2]) / shrink[1, 1], size))
    return sorted(lines, key=lambda line: line.middle[1])
