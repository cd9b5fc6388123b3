"""Rotate, scale and rectify a picture until its lines of text are level and of a known size."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import cv2
import numpy as np

from sipmark.arrays import Bytes, Floats
from sipmark.imaging.filters import blurred, dilated, opened, resized, warped
from sipmark.imaging.transforms import scaling, transformed
from sipmark.imaging.words import EM, find_lines

_PREVIEW_PIXELS = 5_000_000
_MOST_PIXELS = 14_000_000
_MARGIN = 12 * EM  # around the words that showed the orientation
_FEWEST_BLOBS = 6
_TINY_EM = 1 / 200  # of the side of a square as large as the picture
_COARSER = 0.4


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
    area = np.array([words.min(axis=0) - _MARGIN, words.max(axis=0) + _MARGIN])
    if (corners @ matrix[2, :2] + matrix[2, 2] > 0).all():
        area = area.clip(whole.min(axis=0) - EM, whole.max(axis=0) + EM)
    sides = area[1] - area[0]
    excess = max(1, (sides.prod() / _MOST_PIXELS) ** 0.5, sides.max() / 30_000)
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
