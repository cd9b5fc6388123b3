"""Measuring how much darker than the master's each cell is in a picture: of a tint, or an image."""

import cv2
import numpy as np

from sipmark.arrays import Floats, Ints
from sipmark.imaging.filters import blurred, dilated
from sipmark.imaging.registration import Registered
from sipmark.imaging.transforms import transformed
from sipmark.methods.grid.tiles import REPEATS, SIDE, cell_matrix
from sipmark.pdf.images.cells import ImageCells
from sipmark.pdf.words import Box

_CELLS = SIDE * REPEATS
_SAMPLES = 10  # each way in a cell, of which the outermost are left out
_TINT = 3  # grey levels by which a tint darkens white paper

# Of the fitted tone curve. They lie closer near white and black, where pictures clip.
_KNOTS = np.array([0, 16, 32, 64, 96, 128, 160, 192, 216, 232, 244, 255], np.float32)
_FITTED_PIXELS = 40_000  # a sample is enough for the 18 terms of the fit
_LEAST_NOISE = 1.5  # grey levels; no pixel is trusted more, however well it fits
_MOST_CHANGE = 3  # grey levels; a cell that differs more counts no more, as no mark did that


def read_tints(view: Registered, box: Box) -> tuple[Ints, Floats, float]:
    """The tile's cells that were seen, how surely each is tinted, and how its repeats agree.

    That is the power of their sum over their own: about 1 for noise, and at most 4.
    """
    to_cells = np.array([[1, 0, 0.5], [0, 1, 0.5], [0, 0, _SAMPLES]])
    matrix = view.to_pixels @ cell_matrix(box) @ to_cells

    def by_cell(image: Floats) -> Floats:
        size, flags = (_CELLS * _SAMPLES,) * 2, cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP
        sampled = np.asarray(cv2.warpPerspective(image, matrix, size, flags=flags), np.float32)
        cells = sampled.reshape(_CELLS, _SAMPLES, _CELLS, _SAMPLES)[:, 1:-1, :, 1:-1]
        return cells.swapaxes(1, 2).reshape(_CELLS, _CELLS, -1)

    master, picture = by_cell(view.master), by_cell(view.picture)
    # Renderers differ most at edges, so plain paper counts most. Black cannot be darkened.
    roughness = by_cell(dilated(view.master, 3, 3) + dilated(-view.master, 3, 3))
    trust = by_cell(view.seen.astype(np.float32)) * (master / 255) ** 2 / (1 + (roughness / 4) ** 2)
    darkening = 255 * np.log((master + 8) / (picture + 8))

    mass = trust.sum(axis=2) + 1e-6
    level = _weighted_medians(darkening, trust)
    for _ in range(2):
        near = trust / (1 + ((darkening - level[..., None]) / _TINT) ** 2)
        level = (near * darkening).sum(axis=2) / (near.sum(axis=2) + 1e-9)
    # Light and paper change slowly, and few cells are marked: the neighbours give the zero.
    excess = level - _weighted_medians(_neighbours(level), _neighbours(np.sqrt(mass)))
    weight = mass / (mass + 4)
    scatter = blurred((weight * np.minimum(excess**2, 100)).astype(np.float32), 3)
    weight /= 1 + scatter / (blurred(weight.astype(np.float32), 3) + 1e-6) / 4

    def folded(values: Floats) -> Floats:
        tile: Floats = values.reshape(REPEATS, SIDE, REPEATS, SIDE).sum(axis=(0, 2)).ravel()
        return tile

    weighed = weight * excess.clip(-_TINT, 1.5 * _TINT)
    evidence, total = folded(weighed), folded(weight)
    cells = np.flatnonzero(total > 0.01)
    centred = evidence - total * evidence.sum() / (total.sum() + 1e-9)
    return cells, centred[cells], float((centred**2).sum() / ((weighed**2).sum() + 1e-9))


def _neighbours(cells: Floats) -> Floats:
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(cells, 2), (5, 5))
    return windows.reshape(*cells.shape, -1)


def _weighted_medians(values: Floats, weights: Floats) -> Floats:
    order = values.argsort(axis=2)
    sums = np.take_along_axis(weights, order, 2).cumsum(axis=2)
    middle = (sums >= sums[..., -1:] / 2).argmax(axis=2, keepdims=True)
    return np.take_along_axis(values, np.take_along_axis(order, middle, 2), 2)[..., 0]


def read_cells(view: Registered, images: tuple[ImageCells, ...]) -> tuple[Ints, Floats]:
    """The title's image cells that were seen, and how surely each is dark."""
    darkening, trust = _darkening(view)
    found = [_by_cell(view, darkening, trust, image) for image in images]
    cells, weights = map(np.concatenate, zip(*found, strict=True))
    return cells, weights


def _darkening(view: Registered) -> tuple[Floats, Floats]:
    """By pixel: how much darker than the master the picture is, and the precision of that.

    The picture is first explained as far as it can be without any mark: by a tone curve, by being
    sharper or softer than the master, and by light that changes slowly over the page.
    """
    master, picture, seen = view.master, view.picture, view.seen.astype(np.float32)
    softer = [blurred(master, sigma) - master for sigma in (0.8, 2)]
    mid = (master - 128) / 128
    terms = [*softer, *(each * mid for each in softer), *(each * mid * mid for each in softer)]
    places = np.flatnonzero(view.seen)
    places = places[:: len(places) // _FITTED_PIXELS | 1]
    steps = np.eye(len(_KNOTS))
    basis = [np.interp(master.take(places), _KNOTS, step) for step in steps]
    known = np.column_stack([*basis, *(term.take(places) for term in terms)])
    # A level that the page lacks lies on a straight line between its neighbours.
    bends = np.diff(np.diff(steps, axis=0) / np.diff(_KNOTS)[:, None], axis=0)
    stiffness = np.pad(20 * bends.T @ bends, (0, len(terms))) + 1e-6 * np.eye(known.shape[1])
    light, trust, levels = np.ones_like(master), seen, master.round().clip(0, 255).astype(np.uint8)
    for _ in range(3):
        weighted = known.T * trust.take(places)
        fit = np.linalg.solve(
            weighted @ known + stiffness, weighted @ (picture / light).take(places)
        )
        curve = np.interp(np.arange(256), _KNOTS, fit[: len(_KNOTS)])
        expected = _through(curve, master)
        for term, factor in zip(terms, fit[len(_KNOTS) :].tolist(), strict=True):
            expected += term * factor
        floor = expected + 4
        light = _smooth(trust * floor * (picture + 4), 40) / (_smooth(trust * floor**2, 40) + 1e-3)
        light = light.clip(0.2, 5)
        miss = floor * light - picture - 4
        # Glare adds light, and renderers differ in how they turn colours grey.
        miss -= _smooth(trust * miss, 24) / (_smooth(trust, 24) + 1e-6)
        # Over a smaller area, the mark itself would pass for noise.
        trust = seen / (_LEAST_NOISE**2 + blurred(miss * miss, 6))
    slope = np.gradient(curve).astype(np.float32)[levels] * light
    # Ink was changed by more than the paper around it.
    amount = 0.5 + 1.5 * ((255 - master) / 128).clip(0, 1)
    return miss * slope / (slope**2 + 1e-4) / (2 * amount), trust * (slope * amount) ** 2


def _through(curve: Floats, levels: Floats) -> Floats:
    fine = np.interp(np.arange(256 * 8) / 8, np.arange(256), curve).astype(np.float32)
    return fine.take((levels * 8 + 0.5).astype(np.int32), mode="clip")


def _smooth(image: Floats, sigma: float) -> Floats:
    """A wide blur, done at a small scale."""
    height, width = image.shape
    small = cv2.resize(image, (width // 8 + 1, height // 8 + 1), interpolation=cv2.INTER_AREA)
    wide = blurred(np.asarray(small, np.float32), sigma / 8)
    return np.asarray(cv2.resize(wide, (width, height)), np.float32)


def _by_cell(
    view: Registered, darkening: Floats, trust: Floats, image: ImageCells
) -> tuple[Ints, Floats]:
    to_pixels = view.to_pixels @ image.from_blocks()
    # Only the image's own part of the page is looked at, since a page may have hundreds.
    corners = transformed(
        to_pixels, np.array([[0, 0], [0, 1], [1, 0], [1, 1]]) * image.blocks[::-1]
    )
    ends = corners.min(axis=0), corners.max(axis=0) + 2
    (left, top), (right, bottom) = np.clip(ends, 0, trust.shape[::-1]).astype(int).tolist()
    if left >= right or top >= bottom:
        return np.zeros(0, int), np.zeros(0)
    darkening, trust = darkening[top:bottom, left:right], trust[top:bottom, left:right]
    centres = np.array([[1, 0, 0.5], [0, 1, 0.5], [0, 0, 1]])
    matrix = np.array([[1, 0, -left], [0, 1, -top]]) @ to_pixels @ centres
    blocks, size = (image.of_blocks() + 1).astype(np.float32), (right - left, bottom - top)
    labels = np.asarray(cv2.warpAffine(blocks, matrix, size, flags=cv2.INTER_NEAREST), np.int32)
    inside = np.flatnonzero(labels)
    cell, own = labels.take(inside) - 1, trust.take(inside)

    def summed(values: Floats) -> Floats:
        return np.bincount(cell, values, image.count).reshape(image.shape).astype(np.float32)

    mass = summed(own)
    level = summed(own * darkening.take(inside)) / (mass + 1e-9)
    # Neighbouring pixels err together, so no cell is known better than to a part of a level.
    weight = 1 / (16 / (mass + 1e-9) + 0.1)
    around = blurred(weight * level, 1.5) - weight * level * _own_share(1.5)
    excess = level - around / (blurred(weight, 1.5) - weight * _own_share(1.5) + 1e-6)
    scatter = blurred(weight * np.minimum(excess**2, 64), 2) / (blurred(weight, 2) + 1e-6)
    evidence = (weight * excess.clip(-_MOST_CHANGE, _MOST_CHANGE) / (1 + scatter / 2)).ravel()
    found = np.flatnonzero(weight > 0.01)
    return image.first + found, evidence[found]


def _own_share(sigma: float) -> float:
    return float(1 / (2 * np.pi * sigma**2))
