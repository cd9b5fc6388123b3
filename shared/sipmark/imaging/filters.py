"""The few operations on whole pictures that every step needs. Pixel centres are whole numbers."""

from typing import TypeVar, cast

import cv2
import numpy as np

from sipmark.arrays import Bytes, Floats
from sipmark.imaging.transforms import scale_at, transformed

# Bytes are several times quicker, where their precision will do.
Levels = TypeVar("Levels", Floats, Bytes)


def blurred(image: Floats, across: float, down: float | None = None) -> Floats:
    sigma_y = across if down is None else down
    return np.asarray(cv2.GaussianBlur(image, (0, 0), sigmaX=across, sigmaY=sigma_y), np.float32)


def dilated(image: Levels, width: float, height: float) -> Levels:
    """The greatest value in a box around each pixel."""
    return cast(Levels, cv2.dilate(image, _box(width, height)))


def eroded(image: Levels, width: float, height: float) -> Levels:
    """The least value in a box around each pixel."""
    return cast(Levels, cv2.erode(image, _box(width, height)))


def closed(image: Levels, width: float, height: float) -> Levels:
    """Morphological closing: fill the dips into which a box of this size does not fit."""
    return eroded(dilated(image, width, height), width, height)


def opened(image: Levels, width: float, height: float) -> Levels:
    """Morphological opening: keep only the ridges into which a box of this size fits."""
    return dilated(eroded(image, width, height), width, height)


def _box(width: float, height: float) -> Bytes:
    return np.ones((int(height) | 1, int(width) | 1), np.uint8)


def resized(image: Floats | Bytes, factor: float) -> tuple[Floats, Floats]:
    """The image scaled, and the matrix from its old pixels to its new."""
    height, width = image.shape
    size = max(1, round(width * factor)), max(1, round(height * factor))
    if size == (width, height):
        return np.asarray(image, np.float32), np.eye(3)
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
