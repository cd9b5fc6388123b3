"""Whether two small, clean pictures show the same page, tile by tile."""

from collections.abc import Iterator

import cv2
import numpy as np

from sipmark.arrays import Floats
from sipmark.imaging.filters import blurred, warped
from sipmark.imaging.transforms import scaling

_TILE = 32  # pixels
_INKED = 0.7  # grey levels of detail in a tile, as a root mean square. A tint has less.
_AGREES = 0.6  # correlation
_FEWEST_TILES = 6
_STAMP = 0.1  # of a page's tiles, that may be foreign to it however little it holds


def is_blank(levels: Floats) -> bool:
    return not (_by_tile(_detail(levels) ** 2) > _INKED**2).any()


def whole_page_fits(own: Floats, found: Floats) -> Iterator[Floats]:
    """For each of four turns, the matrix that centres `own` in `found` as large as it fits."""
    size, found_size = (np.array(levels.shape[::-1]) for levels in (own, found))
    fits = []
    for cos, sin in ((1, 0), (0, 1), (-1, 0), (0, -1)):
        scales = found_size / (size[::-1] if sin else size)
        turn = np.array([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]])
        fit = scaling(scales.min(), *(found_size - 1) / 2) @ turn @ scaling(1, *(1 - size) / 2)
        fits.append((round(scales.max() / scales.min(), 1), fit))
    # The turns that fill the page come first.
    return (fit for _, fit in sorted(fits, key=lambda entry: entry[0]))


def is_same_page(own: Floats, found: Floats, matrix: Floats, *, strict: bool) -> bool:
    """Whether `found` has most of the detail of `own`, and little else.

    `matrix` takes the pixels of `own` to those of `found`, but for a shift. Only what is in view
    counts, so a page may be cropped, or be one of several on a sheet.
    """
    size, back = (own.shape[1], own.shape[0]), np.linalg.inv(matrix)
    ours = _detail(own)
    if _agree(ours, found, back, strict):
        return True
    (x, y), _ = cv2.phaseCorrelate(ours, _detail(warped(found, back, size, 255)))
    return bool(np.hypot(x, y) > 0.3) and _agree(ours, found, scaling(1, -x, -y) @ back, strict)


def _agree(ours: Floats, found: Floats, back: Floats, strict: bool) -> bool:
    size = ours.shape[1], ours.shape[0]
    theirs = _detail(warped(found, back, size, 255))
    in_view = _by_tile(warped(np.ones_like(found), back, size)) > 0.9
    own_power, found_power = _by_tile(ours**2), _by_tile(theirs**2)
    own_ink, found_ink = (power > _INKED**2 for power in (own_power, found_power))
    alike = _by_tile(ours * theirs) > _AGREES * np.sqrt(own_power * found_power)
    agreeing = int((alike & own_ink & in_view).sum())
    missing = int((~alike & own_ink & in_view).sum())
    foreign = int((~alike & found_ink & in_view).sum())
    if agreeing < min(_FEWEST_TILES, max(1, 0.6 * own_ink.sum())):
        return False
    if strict:
        return max(missing, foreign) <= agreeing / 9
    return missing <= agreeing / 1.5 and foreign <= max(agreeing, _STAMP * alike.size)


def _detail(levels: Floats) -> Floats:
    """What changes both across and down. Rules, and lines of any text, are alike on all pages."""
    detail = blurred(levels, 1.1)
    for box in ((13, 1), (1, 13)):
        detail = detail - cv2.blur(detail, box)
    return detail


def _by_tile(values: Floats) -> Floats:
    height, width = values.shape
    tiles = max(1, round(width / _TILE)), max(1, round(height / _TILE))
    return np.asarray(cv2.resize(values, tiles, interpolation=cv2.INTER_AREA), np.float32)
