"""Which pages share a tint. Each has its own, unless a picture could not tell it from another.

A picture is measured against only a few pages that it resembles, so many blank forms or staves
with a tint each would not trace. A tint that is moved among such pages tells nothing new.
"""

from contextlib import suppress

import numpy as np
import pymupdf

from sipmark.arrays import Ints
from sipmark.pdf.images.samples import forget_decoded
from sipmark.pdf.open.viewing import VIEWER_ERRORS, upright
from sipmark.survey.layout import Layout

_SIDE = 96  # pixels of a thumbnail, in which a page number is about four
_OTHER_GREY = 8  # levels by which a pixel differs if other letters stand in it
_MOST_DIFFERENT = 0.003  # of the pixels: a page number or a date, and less than a line of text
_MOST_COMPARED = 64  # of the looks that were seen last; it bounds the time


def shared_tints(layout: Layout, view: pymupdf.Document) -> Ints:
    """By page, the page whose tint it takes. It is empty if all take the first's, or none."""
    tints, looks = np.arange(len(layout)), dict[int, Ints]()
    by_images: dict[object, int] = {}
    for index in layout.few_gaps.nonzero()[0].tolist():
        page = layout.page(index)
        if page.images:  # slow to render, and known by their cells
            tints[index] = by_images.setdefault((page.images, page.words.start.tobytes()), index)
            continue
        with suppress(*VIEWER_ERRORS):
            look = _thumbnail(upright(view, index))
            own = next((at for at in reversed(looks) if _is_alike(looks[at], look)), index)
            tints[index], looks[own] = own, looks.pop(own, look)
            if len(looks) > _MOST_COMPARED:
                del looks[next(iter(looks))]
    return tints if layout.few_gaps.any() and tints.any() else tints[:0]


def _thumbnail(page: pymupdf.Page) -> Ints:
    zoom = _SIDE / max(page.rect.width, page.rect.height, 1)
    shown = page.get_pixmap(matrix=pymupdf.Matrix(zoom, zoom), colorspace=pymupdf.csGRAY)
    forget_decoded(page)
    levels = np.frombuffer(shown.samples, np.uint8).reshape(shown.height, shown.width)
    return levels.astype(np.int16)


def _is_alike(one: Ints, other: Ints) -> bool:
    if one.shape != other.shape:
        return False
    return bool(np.count_nonzero(abs(one - other) > _OTHER_GREY) <= _MOST_DIFFERENT * one.size)
