"""A master's page as pixels, and the matrix from its user space to them."""

import numpy as np
import pymupdf

from sipmark.arrays import Floats
from sipmark.imaging.transforms import scaling, transformed
from sipmark.pdf.words import Box

# From a page's box as a unit square with y up, to the same as shown, with y down.
_TURNS = {
    0: [[1, 0, 0], [0, -1, 1]],
    90: [[0, 1, 0], [1, 0, 0]],
    180: [[-1, 0, 1], [0, 1, 0]],
    270: [[0, -1, 1], [-1, 0, 1]],
}
# MuPDF places glyphs to this fraction of a pixel.
_GLYPH_STEP = 0.25


def render_master(
    page: pymupdf.Page,
    box: Box,
    scale: float,
    part: Floats | None = None,
    columns: bool = False,
    passes: int = 1,
) -> tuple[Floats, Floats]:
    """Grey levels at `scale` pixels to a unit of user space, and the matrix to those pixels.

    `part` is two opposite corners, in user space, of all that is wanted of the page. With
    `columns`, glyphs stand at fractions of a pixel down the page too. Those fractions are
    quarters, and the mean of several `passes`, each shifted a little, is more exact.
    """
    left, bottom, right, top = box
    width, height = right - left, top - bottom
    to_unit = np.linalg.inv(np.array([[width, 0, left], [0, height, bottom], [0, 0, 1]], float))
    across, down = scale * np.array((height, width) if page.rotation % 180 else (width, height))
    zoom = pymupdf.Matrix(across / page.rect.width, down / page.rect.height)
    # MuPDF puts every baseline on a whole pixel, unless the text is askew by however little.
    zoom.b = 1e-7 * columns
    turn = np.array([*_TURNS.get(page.rotation, _TURNS[0]), [0, 0, 1]])
    to_pixels = np.array([[across, 0, -0.5], [0, down, -0.5], [0, 0, 1]]) @ turn @ to_unit
    clip = None
    if part is not None:
        corners = np.sort(transformed(to_pixels, part) + 0.5, axis=0)
        clip = pymupdf.Rect(*corners.ravel()) * ~zoom
    pixmap = page.get_pixmap(matrix=zoom, colorspace=pymupdf.csGRAY, clip=clip)
    levels, shifts = _levels(pixmap), np.arange(passes) * _GLYPH_STEP / passes
    # A clip is rounded outwards, so this one gives the same pixels again.
    inner = pymupdf.Rect(pixmap.irect) + pymupdf.Rect(0.4, 0.4, -0.4, -0.4)
    for shift in shifts[1:].tolist() if levels.size else ():
        shifted = zoom * pymupdf.Matrix(1, 0, 0, 1, shift, shift)
        levels += _levels(
            page.get_pixmap(matrix=shifted, colorspace=pymupdf.csGRAY, clip=inner * ~shifted)
        )
    levels /= passes
    return levels, scaling(1, shifts.mean() - pixmap.x, shifts.mean() - pixmap.y) @ to_pixels


def _levels(pixmap: pymupdf.Pixmap) -> Floats:
    samples = np.frombuffer(pixmap.samples, np.uint8)
    return samples.reshape(pixmap.height, pixmap.width).astype(np.float32)


def shown_width(page: pymupdf.Page, box: Box) -> float:
    """In units of user space."""
    return box[3] - box[1] if page.rotation % 180 else box[2] - box[0]
