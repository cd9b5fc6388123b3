"""Whether two small, clean pictures show the same page, tile by tile."""

from collections.abc import Iterator
from dataclasses import dataclass

import cv2
import numpy as np

from sipmark.arrays import Bools, Floats
from sipmark.imaging.filters import blurred, warped
from sipmark.imaging.transforms import scaling

# Pixels along a tile, which in a thumbnail holds a few lines of a word or two.
_COMPARED_TILE = 32
_INKED = 0.7  # grey levels of detail in a tile, as a root mean square. A tint has less.
# The correlation at which two tiles show the same. Unrelated detail has about 0.
_AGREES = 0.6
# Fewer may be only a logo or a running head.
_FEWEST_AGREEING_TILES = 6
# With fewer words, it cannot be said that a page's text was replaced.
_FEWEST_COMPARED_WORDS = 6
STAMP = 0.1  # of a page's tiles, that may be foreign to it however little it holds


def inked_share(levels: Floats) -> float:
    return float((_by_tile(_detail(levels) ** 2) > _INKED**2).mean())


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


@dataclass(frozen=True)
class Likeness:
    """Counts of tiles. Only what is in view counts, so a page may be cropped."""

    tiles: int
    inked: int  # in the own page
    agreeing: int
    missing: int
    foreign: int
    words: Bools  # for each of the own page's words: whether its tile agrees

    def is_same_page(self, *, strict: bool) -> bool:
        """Whether the found page has most of the own page's detail and words, and little else."""
        if self.agreeing < min(_FEWEST_AGREEING_TILES, max(1, 0.6 * self.inked)):
            return False
        if self.words.sum() < len(self.words) / 2:
            return False
        if strict:
            return max(self.missing, self.foreign) <= self.agreeing / 9
        allowed = max(self.agreeing, STAMP * self.tiles)
        return self.missing <= self.agreeing / 1.5 and self.foreign <= allowed

    def is_same_background(self) -> bool:
        """Whether the drawing agrees and the words do not, as on a slide's template."""
        clear = self.agreeing >= max(_FEWEST_AGREEING_TILES, 2 * self.missing)
        return bool(clear and len(self.words) >= _FEWEST_COMPARED_WORDS and self.words.mean() < 0.2)


def likenesses(own: Floats, found: Floats, matrix: Floats, words: Floats) -> Iterator[Likeness]:
    """As `matrix` lays the pixels of `own` on those of `found`, and then after the best shift.

    `words` has the (n, 2) places of the words in `own`.
    """
    size, back = (own.shape[1], own.shape[0]), np.linalg.inv(matrix)
    ours = _detail(own)
    yield _likeness(ours, found, back, words)
    (x, y), _ = cv2.phaseCorrelate(ours, _detail(warped(found, back, size, 255)))
    if np.hypot(x, y) > 0.3:
        yield _likeness(ours, found, scaling(1, -x, -y) @ back, words)


def likeness_in_view(own: Floats, found: Floats, seen: Floats, words: Floats) -> Likeness:
    """For pictures that lie pixel on pixel. `seen` is 1 where `found` shows the page, or else 0."""
    return _compared(_detail(own), _detail(found), seen, words)


def _likeness(ours: Floats, found: Floats, back: Floats, words: Floats) -> Likeness:
    size = ours.shape[1], ours.shape[0]
    theirs = _detail(warped(found, back, size, 255))
    return _compared(ours, theirs, warped(np.ones_like(found), back, size), words)


def _compared(ours: Floats, theirs: Floats, seen: Floats, words: Floats) -> Likeness:
    in_view = _by_tile(seen) > 0.9
    own_power, found_power = _by_tile(ours**2), _by_tile(theirs**2)
    own_ink, found_ink = (power > _INKED**2 for power in (own_power, found_power))
    alike = _by_tile(ours * theirs) > _AGREES * np.sqrt(own_power * found_power)
    tiles = (words[:, ::-1] * alike.shape // ours.shape).astype(int)
    rows, columns = tiles[((tiles >= 0) & (tiles < alike.shape)).all(axis=1)].T
    return Likeness(
        tiles=alike.size,
        inked=int(own_ink.sum()),
        agreeing=int((alike & own_ink & in_view).sum()),
        missing=int((~alike & own_ink & in_view).sum()),
        foreign=int((~alike & found_ink & in_view).sum()),
        words=alike[rows, columns][(own_ink & in_view)[rows, columns]],
    )


def _detail(levels: Floats) -> Floats:
    """What changes both across and down. Rules, and lines of any text, are alike on all pages."""
    detail = blurred(levels, 1.1)
    for box in ((13, 1), (1, 13)):
        detail = detail - cv2.blur(detail, box)
    return detail


def _by_tile(values: Floats) -> Floats:
    height, width = values.shape
    tiles = max(1, round(width / _COMPARED_TILE)), max(1, round(height / _COMPARED_TILE))
    return np.asarray(cv2.resize(values, tiles, interpolation=cv2.INTER_AREA), np.float32)
