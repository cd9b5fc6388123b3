"""The few operations on whole pictures that every step needs. Pixel centres are whole numbers."""

import cv2
import numpy as np

from sipmark.arrays import Bytes, Floats
from sipmark.imaging.transforms import scale_at, scaling, transformed


def blurred(image: Floats, across: float, down: float | None = None) -> Floats:
    sigma_y = across if down is None else down
    return np.asarray(cv2.GaussianBlur(image, (0, 0), sigmaX=across, sigmaY=sigma_y), np.float32)


def dilated(image: Floats, width: float, height: float) -> Floats:
    """The greatest value in a box around each pixel."""
    return np.asarray(cv2.dilate(image, _box(width, height)), np.float32)


def closed(image: Floats, width: float, height: float) -> Floats:
    """Morphological closing: fill the dips into which a box of this size does not fit."""
    return np.asarray(cv2.morphologyEx(image, cv2.MORPH_CLOSE, _box(width, height)), np.float32)


def opened(image: Floats, width: float, height: float) -> Floats:
    """Morphological opening: keep only the ridges into which a box of this size fits."""
    return np.asarray(cv2.morphologyEx(image, cv2.MORPH_OPEN, _box(width, height)), np.float32)


def _box(width: float, height: float) -> Bytes:
    return np.ones((int(height) | 1, int(width) | 1), np.uint8)


def resized(image: Floats, factor: float) -> tuple[Floats, Floats]:
    """The image scaled, and the matrix from its old pixels to its new."""
    height, width = image.shape
    size = max(1, round(width * factor)), max(1, round(height * factor))
    method = cv2.INTER_AREA if factor < 1 else cv2.INTER_LINEAR
    across, down = size[0] / width, size[1] / height
    matrix = np.array([[across, 0, (across - 1) / 2], [0, down, (down - 1) / 2], [0, 0, 1]])
    return np.asarray(cv2.resize(image, size, interpolation=method), np.float32), matrix


def warped(image: Floats, matrix: Floats, size: tuple[int, int], outside: float = 0) -> Floats:
    """The image under the matrix, in a frame of this width and height, without aliasing."""
    centre = transformed(np.linalg.inv(matrix), np.array(size) / 2)
    if (scale := scale_at(matrix, centre)) < 0.7:
        image, shrink = resized(image, scale * 1.2)
        matrix = matrix @ np.linalg.inv(shrink)
    moved = cv2.warpPerspective(image, matrix, size, flags=cv2.INTER_LINEAR, borderValue=outside)
    return np.asarray(moved, np.float32)


def framed(matrix: Floats, points: Floats, margin: float) -> tuple[Floats, tuple[int, int]]:
    """The matrix shifted so that the points land in a frame, and that frame's size."""
    landed = transformed(matrix, points)
    low, high = landed.min(axis=0) - margin, landed.max(axis=0) + margin
    width, height = np.ceil(high - low).astype(int).tolist()
    return scaling(1, *-low) @ matrix, (width, height)


def ink_of(picture: Bytes | Floats, stroke: float) -> Floats:
    """How much darker than the paper about it each pixel is, from 0 to 1.

    This evens out the light. Whatever is broader than `stroke` pixels, such as a desk or a
    viewer's frame, counts as paper.
    """
    levels = picture.astype(np.float32)
    factor = min(1, 12 / stroke)
    small, _ = resized(levels, factor)
    paper = closed(blurred(small, 0.6), stroke * factor, stroke * factor)
    height, width = picture.shape
    full = np.asarray(cv2.resize(paper, (width, height)), np.float32)
    # The floor keeps the noise of dark surroundings from passing for ink.
    ink: Floats = (full - levels) / np.maximum(full, 0.4 * float(paper.max()) + 1)
    return ink.clip(0, 1, out=ink)
