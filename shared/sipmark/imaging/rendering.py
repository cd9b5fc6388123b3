"""A master's page as pixels, and the matrix from its user space to them."""

import numpy as np
import pymupdf

from sipmark.arrays import Floats
from sipmark.pdf.layout import Box

# From a page's box as a unit square with y up, to the same as shown, with y down.
_TURNS = {
    0: [[1, 0, 0], [0, -1, 1]],
    90: [[0, 1, 0], [1, 0, 0]],
    180: [[-1, 0, 1], [0, 1, 0]],
    270: [[0, -1, 1], [-1, 0, 1]],
}


def render_master(page: pymupdf.Page, box: Box, scale: float) -> tuple[Floats, Floats]:
    """Grey levels at `scale` pixels to a unit of user space, and the matrix to those pixels."""
    left, bottom, right, top = box
    width, height = right - left, top - bottom
    to_unit = np.linalg.inv(np.array([[width, 0, left], [0, height, bottom], [0, 0, 1]], float))
    across, down = scale * np.array((height, width) if page.rotation % 180 else (width, height))
    zoom = pymupdf.Matrix(across / page.rect.width, down / page.rect.height)
    pixmap = page.get_pixmap(matrix=zoom, colorspace=pymupdf.csGRAY)
    levels = np.frombuffer(pixmap.samples, np.uint8).reshape(pixmap.height, pixmap.width)
    to_pixels = np.array([[across, 0, -0.5], [0, down, -0.5], [0, 0, 1]])
    turn = np.array([*_TURNS.get(page.rotation, _TURNS[0]), [0, 0, 1]])
    return levels.astype(np.float32), to_pixels @ turn @ to_unit


def shown_width(page: pymupdf.Page, box: Box) -> float:
    """In units of user space."""
    return box[3] - box[1] if page.rotation % 180 else box[2] - box[0]
