"""Finding a free strip for the stamp, by looking at the page as its reader sees it."""

from collections.abc import Iterator
from dataclasses import dataclass
from enum import IntEnum
from math import ceil, sqrt

import numpy as np
import pymupdf
from numpy.typing import NDArray

from sipmark.arrays import Bools, Floats
from sipmark.pdf.images.samples import forget_decoded
from sipmark.pdf.open.viewing import VIEWER_ERRORS
from sipmark.pdf.words import Box

# Lengths are in ems of the stamp's type.
STRIP_HEIGHT = 1.6
_INSET = 1.6  # from the edge if there is room, as printers leave that blank
_SIDE_INSET = 2  # kept free at both ends of the strip
_DEEPEST = 12  # from the edge; a strip further in is no longer in the margin
_SHORTEST = 28  # strip: room for a name and an address at full size
_PIXELS_AN_EM = 5  # enough to see whether paper is empty, and quick to render
_MOST_PIXELS_A_SIDE = 20_000  # bounds the picture of a very long page
_EVEN = 12  # grey levels by which empty paper may vary, as in a scan
_DARK = 125  # grey level; on paper darker than about the middle, the type is light

Grey = NDArray[np.uint8]


class Look(IntEnum):
    DARK_TYPE = 0
    LIGHT_TYPE = 1
    ON_A_LABEL = 2  # where no strip is free


@dataclass(frozen=True)
class Strip:
    matrix: Floats  # from ems, with the origin at the strip's lower left, to the page's user space
    length: int
    look: Look


@dataclass(frozen=True)
class _Band:
    """Rows of pixels along one edge."""

    edge: int  # quarter turns anticlockwise from the bottom edge: bottom, right, top, left
    offset: int  # from that edge
    height: int


def find_strip(page: pymupdf.Page, box: Box, rotation: int) -> Strip:
    """`page` has had its `rotation` removed, and `box` is its visible part in user space."""
    turns = rotation // 90 % 4 if rotation % 90 == 0 else 0
    to_user, (width, height) = _turned(turns, box[2] - box[0], box[3] - box[1])
    to_user[:2, 2] += box[:2]
    em = _type_size(width, height, point=(box[2] - box[0]) / page.rect.width)
    pixel = max(em / _PIXELS_AN_EM, max(width, height) / _MOST_PIXELS_A_SIDE)
    seen = _rendered(page, (box[2] - box[0]) / pixel, turns)
    found = None if seen is None else _free_band(seen)
    band, start, end, look = found or _label(seen, ceil(width / pixel))

    # Along the top edge the line is upright too. Along a side it reads upward.
    to_shown, (_, across) = _turned(band.edge % 2, width, height)
    lower = band.offset * pixel if band.edge < 2 else across - (band.offset + band.height) * pixel
    size = band.height * pixel / STRIP_HEIGHT
    length = _rounded_down((end - start) * pixel / size)
    left = ((start + end) * pixel - length * size) / 2
    in_band = np.array([[size, 0, left], [0, size, lower], [0, 0, 1]])
    return Strip(to_user @ to_shown @ in_band, length, look)


def _type_size(width: float, height: float, point: float) -> float:
    """8 points on A4, in proportion on larger pages, and 7 on smaller ones that have the room."""
    in_proportion = min(sqrt(width * height) / 85, width / 55)
    return min(max(7 * point, in_proportion), width / (_SHORTEST + 2 * _SIDE_INSET + 2), height / 8)


def _turned(turns: int, width: float, height: float) -> tuple[Floats, tuple[float, float]]:
    """For a rectangle that is turned clockwise: the matrix back to what it was, and its size."""
    matrix = np.eye(3)
    for _ in range(turns):
        matrix = matrix @ np.array([[0, -1, width], [1, 0, 0], [0, 0, 1]])
        width, height = height, width
    return matrix, (width, height)


def _rendered(page: pymupdf.Page, pixels_across: float, turns: int) -> Grey | None:
    zoom = pixels_across / page.rect.width
    try:
        picture = page.get_pixmap(matrix=pymupdf.Matrix(zoom, zoom), colorspace=pymupdf.csGRAY)
        forget_decoded(page)
    except VIEWER_ERRORS:
        return None
    grey = np.frombuffer(picture.samples, np.uint8).reshape(picture.height, picture.width)
    # The last row and column may lie partly beyond the page, and would be paler than it is.
    return np.rot90(np.pad(grey[:-1, :-1], ((0, 1), (0, 1)), "edge"), -turns)


def _free_band(seen: Grey) -> tuple[_Band, int, int, Look] | None:
    """The best band with an even stretch: the band, that stretch's ends, and the look for it."""
    paper = np.median(np.concatenate((seen[0], seen[-1], seen[:, 0], seen[:, -1])))
    inset, best, best_rank = _SIDE_INSET * _PIXELS_AN_EM, None, (True, True, True)
    for band in _bands(*seen.shape):
        rows = np.rot90(seen, -(band.edge % 2))  # its edge is now the bottom or the top
        # A row more on either side keeps the line clear of what it borders on.
        near, far = max(band.offset - 1, 0), band.offset + band.height + 1
        pixels = (rows[::-1] if band.edge < 2 else rows)[near:far, inset:-inset].astype(int)
        level = int(np.median(pixels))
        start, end = _longest_stretch((abs(pixels - level) <= _EVEN).all(axis=0))
        if end - start < _SHORTEST * _PIXELS_AN_EM:
            continue
        # An even patch of another colour than the paper may be part of a picture.
        is_patch = abs(level - paper) > _EVEN and level < 255 - _EVEN
        rank = bool(is_patch), band.edge % 2 == 1, end - start < pixels.shape[1]
        if best is None or rank < best_rank:
            look = Look.LIGHT_TYPE if level < _DARK else Look.DARK_TYPE
            best, best_rank = (band, inset + start, inset + end, look), rank
            if not any(rank):
                break
    return best


def _bands(rows: int, columns: int) -> Iterator[_Band]:
    """In order of preference: outside all content, then further in, then in smaller type."""
    inset, full = round(_INSET * _PIXELS_AN_EM), round(STRIP_HEIGHT * _PIXELS_AN_EM)
    outer, inner = range(inset, 0, -1), range(inset + 1, _DEEPEST * _PIXELS_AN_EM, 2)
    for edges, across in (((0, 2), rows), ((1, 3), columns)):
        for height, offsets in ((full, outer), (full * 3 // 4, outer), (full, inner)):
            for edge in edges:
                near = (offset for offset in offsets if offset + height < across / 3)
                yield from (_Band(edge, offset, height) for offset in near)


def _longest_stretch(even: Bools) -> tuple[int, int]:
    starts, ends = np.flatnonzero(np.diff(even, prepend=False, append=False)).reshape(-1, 2).T
    if not len(starts):
        return 0, 0
    longest = (ends - starts).argmax()
    return int(starts[longest]), int(ends[longest])


def _label(seen: Grey | None, columns: int) -> tuple[_Band, int, int, Look]:
    """At the very bottom, or at the very top if it would hide far less there."""
    offset, height = 2, round(STRIP_HEIGHT * _PIXELS_AN_EM)
    edge, inset = 0, _SIDE_INSET * _PIXELS_AN_EM
    if seen is not None:
        middle = seen[:, columns // 4 : -(columns // 4)].astype(int)
        bottom, top = (
            abs(np.diff(rows[offset : offset + height])).sum() for rows in (middle[::-1], middle)
        )
        edge = 2 if 2 * top < bottom else 0
    return _Band(edge, offset, height), inset, columns - inset, Look.ON_A_LABEL


def _rounded_down(ems: float) -> int:
    """To one of a few lengths, as each takes a hole of its own."""
    return next((length for length in (90, 76, 66, 58, 50, 42, 34) if length <= ems), _SHORTEST)
