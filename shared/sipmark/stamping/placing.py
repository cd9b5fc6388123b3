"""Where on a page the stamp goes: in a free strip of the margin, or along the diagonal."""

from collections.abc import Iterator
from dataclasses import dataclass
from enum import IntEnum
from math import ceil, hypot, sqrt
from typing import Self

import numpy as np
import pymupdf
from numpy.typing import NDArray
from pikepdf import Dictionary, Name, Object
from pymupdf import mupdf

from sipmark.arrays import Bools, Floats
from sipmark.pdf.images.samples import forget_decoded
from sipmark.pdf.open.opening import members, numbers
from sipmark.pdf.open.viewing import VIEWER_ERRORS, covered_share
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
_LEAST_TRIMMED = 0.2  # of the page's width and height; a smaller trim box is taken for a slip
_HIDDEN = 2 | 32  # an annotation's flags: everywhere, or on the screen

# These were chosen by eye.
_DIAGONAL_LENGTH = 10  # ems: a short line has type of 75 points on A4, and a longer one shrinks
_DIAGONAL_REACH = 0.9  # of the page's width and height
_MOST_COVERED = 0.1  # of the page; more pictures and fills would hide a line beneath them
_BLACKISH, _LIGHT = 60, 200  # grey levels of paper, at which another outline shows better

Grey = NDArray[np.uint8]


class Look(IntEnum):
    DARK_TYPE = 0
    LIGHT_TYPE = 1
    ON_A_LABEL = 2  # where no strip is free
    # Along the diagonal. All but the first are for pages that can take no transparency.
    TRANSLUCENT = 3
    BENEATH = 4
    GREY_OUTLINE = 5
    WHITE_OUTLINE = 6
    DIM_OUTLINE = 7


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


@dataclass(frozen=True)
class Sheet:
    """A page as it is shown, and as it is left when its printed sheet has been trimmed."""

    page: Object
    box: Box  # the visible part, in user space
    trimmed: Box
    turns: int  # quarter turns clockwise

    @classmethod
    def of(cls, page: Object, box: Box) -> Self:
        rotation, trimmed = page.get("/Rotate"), _within(box, page.get("/TrimBox"))
        turns = rotation // 90 % 4 if isinstance(rotation, int) and rotation % 90 == 0 else 0
        is_sound = trimmed and (_size(trimmed) > _LEAST_TRIMMED * _size(box)).all()
        return cls(page, box, trimmed if trimmed and is_sound else box, turns)

    def shown(self) -> tuple[Floats, float, float]:
        """The matrix from the trimmed page as it is shown to user space, its width and height."""
        to_user, (width, height) = _turned(self.turns, *_size(self.trimmed).tolist())
        to_user[:2, 2] += self.trimmed[:2]
        return to_user, width, height


def _size(box: Box) -> Floats:
    return np.array([box[2] - box[0], box[3] - box[1]], float)


def _within(box: Box, rectangle: Object | None) -> Box | None:
    """The part of a PDF's rectangle that lies in the box."""
    if (corners := numbers(rectangle, 4)) is None:
        return None
    (left, right), (bottom, top) = sorted(corners[::2]), sorted(corners[1::2])
    part = max(left, box[0]), max(bottom, box[1]), min(right, box[2]), min(top, box[3])
    return part if (_size(part) > 0).all() else None


def diagonal_strip(sheet: Sheet, look: Look) -> Strip:
    """From the lower left to the upper right."""
    to_user, width, height = sheet.shown()
    turn = np.array([[width, -height], [height, width]]) / hypot(width, height)
    sides = np.array([_DIAGONAL_LENGTH, STRIP_HEIGHT])
    em = _DIAGONAL_REACH * (np.array([width, height]) / (abs(turn) @ sides)).min()
    matrix = np.eye(3)
    matrix[:2, :2] = em * turn
    matrix[:2, 2] = (np.array([width, height]) - em * turn @ sides) / 2
    return Strip(to_user @ matrix, _DIAGONAL_LENGTH, look)


def opaque_look(sheet: Sheet, view: pymupdf.Page, *, may_lie_beneath: bool) -> Look:
    """For a diagonal that must do without transparency, and still hide nothing."""
    if may_lie_beneath and covered_share(view) < _MOST_COVERED:
        return Look.BENEATH
    seen = _rendered(sheet, view, pixel=_size(sheet.trimmed).max() / 64)
    paper = 255 if seen is None else np.median(seen)
    if paper < _BLACKISH:
        return Look.DIM_OUTLINE
    return Look.WHITE_OUTLINE if _DARK <= paper <= _LIGHT else Look.GREY_OUTLINE


def margin_strip(sheet: Sheet, view: pymupdf.Page, *, layered: bool) -> Strip:
    """`view` is the page with its rotation removed. A `layered` one may hide some content."""
    to_user, width, height = sheet.shown()
    em = _type_size(width, height, point=_size(sheet.box)[0] / view.rect.width)
    pixel = max(em / _PIXELS_AN_EM, max(width, height) / _MOST_PIXELS_A_SIDE)
    seen = _seen(sheet, view, pixel, layered)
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


def _seen(sheet: Sheet, view: pymupdf.Page, pixel: float, layered: bool) -> Grey | None:
    """The page as it is shown, with a chessboard wherever something may come to be shown."""
    if (seen := _rendered(sheet, view, pixel)) is None:
        return None
    taken = _under_annotations(sheet, seen.shape, pixel)
    if layered and (whole := _rendered(sheet, view, pixel, all_layers=True)) is not None:
        # A layer that only changes the colour of the paper is in nobody's way.
        taken |= (abs(whole.astype(int) - seen) > _EVEN) & (abs(whole - np.median(whole)) > _EVEN)
    if taken.any():
        seen = np.where(taken, np.indices(seen.shape).sum(0) % 2 * 255, seen).astype(np.uint8)
    return np.rot90(seen, -sheet.turns)


def _rendered(
    sheet: Sheet, view: pymupdf.Page, pixel: float, *, all_layers: bool = False
) -> Grey | None:
    """The trimmed page, not turned. `pixel` is in user space."""
    zoom = _size(sheet.box)[0] / view.rect.width / pixel
    left, top = sheet.trimmed[0] - sheet.box[0], sheet.box[3] - sheet.trimmed[3]
    matrix = mupdf.FzMatrix(zoom, 0, 0, zoom, -left / pixel, -top / pixel)
    # A last row or column that lay partly beyond the page would be paler than it is.
    columns, rows = np.maximum(_size(sheet.trimmed) // pixel, 1).astype(int).tolist()
    try:
        picture = pymupdf.Pixmap(pymupdf.csGRAY, (0, 0, columns, rows), False)
        picture.clear_with(255)
        device = mupdf.fz_new_draw_device(mupdf.FzMatrix(), picture.this)
        # For no particular usage, MuPDF hides no layer.
        page, usage = mupdf.pdf_page_from_fz_page(view.this), None if all_layers else "View"
        try:
            mupdf.pdf_run_page_with_usage(page, device, matrix, usage, mupdf.FzCookie())
        finally:
            mupdf.fz_close_device(device)
        forget_decoded(view)
    except VIEWER_ERRORS:
        return None
    grey = np.frombuffer(picture.samples, np.uint8).reshape(rows, columns)
    return np.pad(grey, ((0, 1), (0, 1)), "edge")


def _under_annotations(sheet: Sheet, shape: tuple[int, ...], pixel: float) -> Bools:
    """The pixels of form fields, which may be empty as yet, and of notes that are not shown."""
    taken = np.zeros(shape, bool)
    for note in members(sheet.page.get("/Annots")):
        if not isinstance(note, Dictionary):
            continue
        is_hidden = (note.get_int("/F", 0) or 0) & _HIDDEN or "/OC" in note
        if not (is_hidden or note.get("/Subtype") == Name.Widget):
            continue
        box = _within(sheet.trimmed, note.get("/Rect"))
        # One that covers most of the page is a backdrop, which no place is clear of.
        if box and _size(box).prod() < 0.9 * _size(sheet.trimmed).prod():
            left, right = ((x - sheet.trimmed[0]) / pixel for x in box[::2])
            bottom, top = ((sheet.trimmed[3] - y) / pixel for y in box[1::2])
            taken[int(top) : ceil(bottom), int(left) : ceil(right)] = True
    return taken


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
