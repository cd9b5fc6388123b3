"""Measuring how much darker than the master's each cell of the grid is in a picture."""

import cv2
import numpy as np

from sipmark.arrays import Floats, Ints
from sipmark.imaging.filters import blurred, dilated
from sipmark.imaging.registration import Registered
from sipmark.methods.grid.tiles import REPEATS, SIDE, cell_matrix
from sipmark.pdf.words import Box

_CELLS = SIDE * REPEATS
_SAMPLES = 10  # each way in a cell, of which the outermost are left out
_TINT = 3  # grey levels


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
