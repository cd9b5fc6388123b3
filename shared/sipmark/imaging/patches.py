"""How far patches of a master's page are shifted in a picture, to a fraction of a pixel."""

from dataclasses import dataclass

import cv2
import numpy as np

from sipmark.arrays import Bools, Floats, Ints

_SHORT_REACH = 8
LEAST_SEEN = 0.85  # of a patch: a tight crop cuts into the blank above and below its lines


@dataclass(frozen=True, eq=False)
class Shifts:
    moves: Floats  # (n, 2), in pixels
    likeness: Floats  # the correlation there; 0 where there is no clear best place
    variance: Floats  # (n, 2), up to a common factor


def shifts(master: Floats, picture: Floats, seen: Bools, boxes: Ints, reach: int) -> Shifts:
    """Look for each of the (n, 4) boxes (left, top, right, bottom) within `reach` pixels.

    `master`, `picture` and the mask `seen` are (height, width), and already roughly aligned.
    Normalised cross-correlation finds the best whole pixel. A quadratic through the 3 by 3 scores
    around it gives the fraction, and its curvature gives the variance.
    """
    moves, likeness = np.zeros((len(boxes), 2)), np.zeros(len(boxes))
    variance = np.full((len(boxes), 2), np.inf)
    height, width = master.shape
    padded = np.pad(picture, reach, mode="edge")
    # Where several places fit equally, as in the rows of a table, prefer the nearest.
    squares = np.linspace(-1, 1, 2 * reach + 1) ** 2
    distance_penalty = 0.06 * np.add.outer(squares, squares) if reach > _SHORT_REACH else 0
    for at, (left, top, right, bottom) in enumerate(boxes.tolist()):
        if not (0 <= left < right - 2 < width - 1 and 0 <= top < bottom - 2 < height - 1):
            continue
        patch = master[top:bottom, left:right]
        if (
            np.count_nonzero(seen[top:bottom, left:right]) < LEAST_SEEN * patch.size
            or np.ptp(patch) < 8
        ):
            continue
        around = padded[top : bottom + 2 * reach, left : right + 2 * reach]
        # Correlation in single precision needs values about zero.
        fits = cv2.matchTemplate(around - around.mean(), patch, cv2.TM_CCOEFF_NORMED)
        *_, (x, y) = cv2.minMaxLoc(fits - distance_penalty)
        best = float(fits[y, x])
        if not (0 < x < 2 * reach and 0 < y < 2 * reach and best > 0):
            continue
        (a, up, b), (back, _, on), (c, down, d) = fits[y - 1 : y + 2, x - 1 : x + 2].tolist()
        curve_x, curve_y, curve_xy = 2 * best - back - on, 2 * best - up - down, (b + c - a - d) / 4
        if (determinant := curve_x * curve_y - curve_xy**2) < 1e-7 or curve_x < 0:
            continue
        slope_x, slope_y = (on - back) / 2, (down - up) / 2
        step = (curve_y * slope_x - curve_xy * slope_y, curve_x * slope_y - curve_xy * slope_x)
        moves[at] = np.clip(np.array(step) / determinant, -1, 1) + np.array([x, y]) - reach
        likeness[at] = best
        misfit = (1.02 - min(best, 1) ** 2) / best / patch.size
        variance[at] = misfit * curve_y / determinant, misfit * curve_x / determinant
    return Shifts(moves, likeness, variance)
