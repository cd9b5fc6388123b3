"""The lines and words of a picture, as boxes on their baselines. No letter is read.

The picture is first rotated, scaled and rectified until its lines are level and of a known size.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from itertools import islice

import cv2
import numpy as np

from sipmark.arrays import Bytes, Floats
from sipmark.imaging.filters import blurred, closed, dilated, opened, resized, warped
from sipmark.imaging.transforms import scaling, transformed
from sipmark.pdf.words import Words

# To which ink is reduced to find its direction. It bounds the time for a large photo.
_PREVIEW_PIXELS = 5_000_000
# Bounds memory, since tiny type would be enlarged without end.
_MOST_LEVELLED_PIXELS = 14_000_000
_MARGIN = 12  # ems around the words that showed the orientation
# Letters or words that must vote on a direction.
_FEWEST_BLOBS = 6
# Type below this share of the picture's side may be only broken letters.
_TINY_EM = 1 / 200
# The scale at which such a picture is then looked at first.
_COARSER = 0.4

# Pixels in an em of a levelled picture, where a word gap is then about six wide.
EM = 24
_DOWNSCALE = 2  # lines are found at half that size
_X_HEIGHT = 0.54  # ems, roughly
# In one picture. It bounds the time that a texture can take.
_MOST_LINES = 3000

_BASELINE = 0.25  # ems below the spine


@dataclass(frozen=True, eq=False)
class Orientation:
    """How a body of text lies in a picture."""

    angle: float  # of its lines, in radians, give or take a half turn
    em: float  # in pixels, roughly
    places: Floats  # where its words are

    @property
    def is_slanted(self) -> bool:
        """Whether it runs neither across the picture nor down it."""
        return bool(abs(np.sin(2 * self.angle)) > 0.4)

    def is_like(self, other: "Orientation") -> bool:
        """Whether levelling would make the same of both."""
        return bool(abs(np.sin(self.angle - other.angle)) < 0.1 and 0.7 < self.em / other.em < 1.4)


def orientations(ink: Floats) -> Iterator[Orientation]:
    """Guesses at the direction and size of the text in (height, width) ink, the likeliest first.

    Letters are dilated until they join into words. The long blobs then vote on the direction, with
    angles doubled so that opposite directions agree. Each amount of dilation gives one guess.
    """
    factor = min(1, (_PREVIEW_PIXELS / ink.size) ** 0.5)
    guesses = _orientations_at(ink, factor)
    first = list(islice(guesses, 1))
    if first and first[0].em < _TINY_EM * ink.size**0.5:
        # Grain or a screen's pixels may have broken the letters into stems. Less detail joins them.
        yield from islice(_orientations_at(ink, factor * _COARSER), 1)
    yield from first
    yield from guesses


def _orientations_at(ink: Floats, factor: float) -> Iterator[Orientation]:
    small, shrink = resized(ink, factor)
    smooth = (blurred(small, 0.7) * 255).astype(np.uint8)
    level, _ = cv2.threshold(smooth, 0, 1, cv2.THRESH_OTSU)
    solid = (smooth > max(0.7 * level, 12)).astype(np.uint8)
    _, lengths, breadths, _ = _blobs(solid)
    letters = (breadths >= 3) & (breadths < min(small.shape) / 4) & (lengths < 15 * breadths)
    if letters.sum() < _FEWEST_BLOBS:
        return
    letter = _weighted_median(breadths[letters], np.sqrt(lengths * breadths)[letters])

    # Letters that are run together make words, which are longer than they are high.
    for reach in (0.3 * letter + 1, 0.12 * letter, 0.7 * letter + 1):
        joined = dilated(solid, reach, reach)
        places, lengths, breadths, angles = _blobs(joined)
        breadths -= (int(reach) | 1) - 1
        is_word = (lengths > 2.2 * breadths) & (breadths > 0.6 * letter) & (breadths < 5 * letter)
        if is_word.sum() < _FEWEST_BLOBS:
            continue
        weights = np.minimum(lengths, 8 * breadths) * is_word
        turns = np.exp(2j * angles)
        tried = np.exp(2j * np.radians(np.arange(0, 180, 3)))
        alike = (tried[:, None] * turns.conj()).real > np.cos(np.radians(24))
        weights = weights * alike[(alike @ weights).argmax()]
        angle = float(np.angle(turns @ weights)) / 2
        em = _weighted_median(breadths, weights) / 0.85 / shrink[0, 0]
        yield Orientation(angle, em, transformed(np.linalg.inv(shrink), places[weights > 0]))


def levelled(ink: Floats, orientation: Orientation) -> tuple[Floats, Floats]:
    """The ink with level lines in type of `EM` pixels, and the matrix that takes it there.

    A first warp uses the rough orientation. The lines found there refine its size and perspective.
    """
    cos, sin = np.cos(orientation.angle), np.sin(orientation.angle)
    matrix = scaling(EM / orientation.em) @ np.array([[cos, sin, 0], [-sin, cos, 0], [0, 0, 1]])
    level, matrix = _warp(ink, matrix, orientation.places)
    lines = [line for line in find_lines(level) if line.length > 5 * EM]
    if len(lines) < 3:
        return level, matrix
    lengths = np.array([line.length for line in lines])
    middles = np.array([line.middle for line in lines])
    slopes = np.array([line.slope for line in lines])
    em = _weighted_median(np.array([line.em for line in lines]), lengths)
    untilt = _perspective_correction(middles, slopes, lengths)
    return _warp(ink, scaling(np.clip(EM / em, 0.5, 2)) @ untilt @ matrix, orientation.places)


def _warp(ink: Floats, matrix: Floats, places: Floats) -> tuple[Floats, Floats]:
    """Warp the area around the (n, 2) `places`, within the size limits. Also gives the matrix."""
    height, width = ink.shape
    corners = np.array([[0, 0], [width, 0], [0, height], [width, height]])
    words, whole = transformed(matrix, places), transformed(matrix, corners)
    area = np.array([words.min(axis=0) - _MARGIN * EM, words.max(axis=0) + _MARGIN * EM])
    if (corners @ matrix[2, :2] + matrix[2, 2] > 0).all():
        area = area.clip(whole.min(axis=0) - EM, whole.max(axis=0) + EM)
    sides = area[1] - area[0]
    excess = max(1, (sides.prod() / _MOST_LEVELLED_PIXELS) ** 0.5, sides.max() / 30_000)
    shifted = scaling(1 / excess) @ scaling(1, *-area[0]) @ matrix
    width, height = np.ceil(sides / excess).astype(int).tolist()
    return _without_ruled_lines(warped(ink, shifted, (width, height))), shifted


def _without_ruled_lines(ink: Floats) -> Floats:
    """Remove long straight strokes: a table's would join its lines, and an underline its words."""
    coarse = np.asarray(cv2.convertScaleAbs(ink, alpha=255), np.uint8)
    upright = opened(dilated(coarse, 5, 1), 1, 2.5 * EM)
    level = opened(dilated(coarse, 1, 3), 7 * EM, 1)
    # Blurred text is a faint rule itself, and is left alone.
    level *= level > cv2.convertScaleAbs(dilated(coarse, 1, 0.5 * EM), alpha=0.6)
    return np.multiply(cv2.subtract(coarse, np.maximum(upright, level)), np.float32(1 / 255))


def _perspective_correction(middles: Floats, slopes: Floats, lengths: Floats) -> Floats:
    """The matrix that makes the lines parallel, by sending their vanishing point to infinity.

    `middles` is (lines, 2); `slopes` and `lengths` are (lines,). The fit is reweighted to ignore
    outliers. Widths along each line then have their true proportions, which is all the index
    needs.
    """
    centre = np.average(middles, axis=0, weights=lengths)
    x, y = (middles - centre).T
    span = float(np.hypot(x, y).max() + lengths.max() / 2)
    terms = np.stack([np.ones(len(x)), (slopes * x - y) / span], axis=1)
    weights = lengths / lengths.max()
    for _ in range(6):
        rows = terms * weights[:, None]
        fit = np.linalg.solve(rows.T @ rows + 1e-3 * np.eye(2), rows.T @ (slopes * weights))
        errors = abs(terms @ fit - slopes)
        weights = lengths / lengths.max() / (1 + (errors / (3 * np.median(errors) + 1e-4)) ** 2)
    slope, taper = fit[0], np.clip(fit[1], -0.6, 0.6) / span
    untilt: Floats = np.array([[1, 0, 0], [-slope, 1, 0], [-taper, 0, 1]]) @ scaling(1, *-centre)
    return untilt


def _blobs(solid: Bytes) -> tuple[Floats, Floats, Floats, Floats]:
    """For n connected blobs: the (n, 2) middles, and the (n,) lengths, breadths and angles."""
    outlines, _ = cv2.findContours(solid, cv2.RETR_LIST, cv2.CHAIN_APPROX_SIMPLE)
    sampled = outlines[:: 1 + len(outlines) // 40_000]
    # Holes run the other way round.
    boxes = [cv2.minAreaRect(one) for one in sampled if cv2.contourArea(one, oriented=True) < 0]
    table = np.array([(*middle, *sides, angle) for middle, sides, angle in boxes]).reshape(-1, 5)
    sides = table[:, 2:4] + 1
    angles = np.radians(table[:, 4] + 90 * (sides[:, 1] > sides[:, 0]))
    return table[:, :2], sides.max(axis=1), sides.min(axis=1), angles


def _weighted_median(values: Floats, weights: Floats) -> float:
    order = values.argsort()
    return float(values[order][weights[order].cumsum().searchsorted(weights.sum() / 2)])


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
