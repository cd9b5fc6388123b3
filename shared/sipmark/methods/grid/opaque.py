"""Drawing format 1's grid, in white and pale grey. Its tile is one form that all pages share."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache

import numpy as np
import pymupdf
from pikepdf import Array, Dictionary, Name, Object, Pdf, Stream

from sipmark.arrays import Bools
from sipmark.codec.key import Key
from sipmark.methods.grid.tiles import (
    REPEATS,
    SIDE,
    SPECKS_A_CELL,
    cell_matrix,
    grid_code,
    has_background,
)
from sipmark.methods.method import SAMPLE_KEY, SAMPLE_NUMBER, OpenMaster, Plan
from sipmark.pdf.content.reader import content_streams
from sipmark.pdf.open.opening import entry, own_entry, unused_name
from sipmark.pdf.open.viewing import page_matrix, upright
from sipmark.pdf.words import Box
from sipmark.pdf.write.conformance import (
    Allowance,
    Painting,
    PaintingFinder,
    allowance,
    calibrated_grey,
)
from sipmark.pdf.write.template import Filling, Template

_SLACK = 48  # bytes by which a copy's deflated tile may be longer than the sample's

_CELL_PIXELS = 10  # each way, when looking for white cells
_WHITE = 254  # the least grey level that counts as bare paper


@dataclass(frozen=True)
class _Tile:
    fineness: int  # how many marks wide a cell is
    grey: str
    reach: int  # how many cells the path's bounds extend beyond the tile

    def form(self, pdf: Pdf, device_grey: bool) -> Stream:
        low, high = self._bounds()
        form = pdf.make_stream(
            b"",
            Type=Name.XObject,
            Subtype=Name.Form,
            BBox=[low - 1, low - 1, high + 1, high + 1],
            Matrix=[1 / self.fineness, 0, 0, 1 / self.fineness, 0, 0],
            Resources=Dictionary(),
        )
        if not device_grey:
            form.Resources.ColorSpace = Dictionary(Grey=calibrated_grey())
        return form

    def content(self, key: Key, number: int, device_grey: bool) -> bytes:
        places = (divmod(cell, SIDE) for cell in grid_code(key).cells(number).tolist())
        path = [f"{column * self.fineness} {row * self.fineness} 1 1 re" for row, column in places]
        if self.reach:
            path += (f"{end} {end} m {end + 1} {end} l" for end in self._bounds())
        colour = f"{self.grey} g" if device_grey else f"/Grey cs {self.grey} sc"
        return "\n".join((colour, *path, "f\n")).encode()

    def _bounds(self) -> tuple[int, int]:
        return -self.reach * self.fineness, (SIDE + self.reach) * self.fineness


# A rewriter drops a path that lies wholly outside the new page. Two strokes of no area, far off
# the page, keep this one inside however the page is cropped or shifted.
_SPECKS = _Tile(SPECKS_A_CELL, "1", reach=8 * SIDE)
# Three grey levels under white.
_TINT = _Tile(1, "0.9884", reach=0)


def install(master: OpenMaster) -> Plan:
    pdf, layout = master.pdf, master.survey.layout
    allowed = allowance(pdf)
    # Viewers differ by several levels on a calibrated grey, too many for marks as large as a cell.
    tinted = layout.few_gaps & allowed.device_grey
    kinds = (_SPECKS, _TINT) if tinted.any() else (_SPECKS,)
    forms, holes = zip(*(_add_tile(master, k, allowed.device_grey) for k in kinds), strict=True)
    pages = [page.obj for page in pdf.pages]
    resources = [own_entry(page, "/Resources") for page in pages]
    named = [entry(own, kind) for own in resources for kind in ("/XObject", "/ExtGState")]
    name, finder = unused_name("XXm", named), PaintingFinder()
    shared_stream = cache(lambda content: pdf.make_stream(content.encode()))

    for index, (page, own) in enumerate(zip(pages, resources, strict=True)):
        left, bottom, right, top = box = layout.page(index).box
        painting = finder.of(page)
        own_entry(own, "/XObject")[name] = forms[0]
        # What is drawn first needs no trust in the state that the page leaves behind.
        beside = 2 * left - right, bottom, left, top
        before, after = _placed(name, beside if Painting.BLENDS in painting else box), ""
        if tinted[index]:
            own.XObject[name + "t"] = forms[1]
            beneath, after = _tint(master, index, name, painting, allowed)
            before += beneath
        last = [shared_stream(after)] if after else []
        page.Contents = Array([shared_stream(before), *content_streams(page), *last])

    return {
        "holes": np.array(holes),
        "device_grey": np.array(allowed.device_grey),
        "witness": np.array(master.read_back_pages()[0]),
    }


def _tint(
    master: OpenMaster, index: int, name: str, painting: Painting, allowed: Allowance
) -> tuple[str, str]:
    """What goes before the page's own content, and what after it."""
    box, open_saves = master.survey.layout.page(index).box, master.survey.open_saves[index]
    seen = upright(master.view, index)
    if Painting.BLENDS not in painting and (open_saves is None or not has_background(seen)):
        return _placed(name + "t", box), ""
    if open_saves is None:
        return "", ""
    if allowed.transparency and Painting.OVERPRINTS not in painting:
        states = own_entry(master.pdf.pages[index].Resources, "/ExtGState")
        states[name] = Dictionary(Type=Name.ExtGState, BM=Name.Multiply)
        setup = f"{name} gs"
    elif "/OCProperties" not in master.pdf.Root and (white := _white_cells(seen, box)).any():
        # Opaque marks may lie on top only where there is nothing to hide.
        setup = _clip(white)
    else:
        return "", ""
    master.survey.open_saves[index] = 0
    return "q\n", "\n" + "Q\n" * (open_saves + 1) + _placed(name + "t", box, setup)


def fill(plan: Plan, template: Template, key: Key, number: int) -> Iterator[Filling]:
    for hole, tile in zip(plan["holes"].tolist(), (_SPECKS, _TINT), strict=False):
        yield template.stream_filling(hole, tile.content(key, number, bool(plan["device_grey"])))


def _add_tile(master: OpenMaster, tile: _Tile, device_grey: bool) -> tuple[Object, int]:
    form = tile.form(master.pdf, device_grey)
    sample = tile.content(SAMPLE_KEY, SAMPLE_NUMBER, device_grey)
    return form, master.holes.stream_hole(form, sample, _SLACK)


def _placed(tile: str, box: Box, setup: str = "") -> str:
    matrix = " ".join(
        f"{value:.5f}".rstrip("0").rstrip(".") for value in cell_matrix(box)[:2].T.ravel()
    )
    repeats = "".join(
        f"q 1 0 0 1 {column * SIDE} {row * SIDE} cm {tile} Do Q\n"
        for row in range(REPEATS)
        for column in range(REPEATS)
    )
    return f"/Artifact BMC q {matrix} cm {setup}\n{repeats}Q EMC\n"


def _clip(cells: Bools) -> str:
    rows, edges = np.diff(cells, prepend=False, append=False).nonzero()
    stretches = zip(rows[::2], edges[::2], edges[1::2], strict=True)
    return "".join(f"{begin} {row} {end - begin} 1 re\n" for row, begin, end in stretches) + "W n"


def _white_cells(page: pymupdf.Page, box: Box) -> Bools:
    """By row and column: the cells in which, and around which, an upright page is plain white."""
    cells = SIDE * REPEATS
    to_pixels = np.diag([_CELL_PIXELS, _CELL_PIXELS, 1]) @ np.linalg.inv(
        page_matrix(page) @ cell_matrix(box)
    )
    picture = page.get_pixmap(matrix=pymupdf.Matrix(*to_pixels[:2].T.ravel()), annots=False)
    levels = np.frombuffer(picture.samples, np.uint8).reshape(picture.height, picture.width, -1)
    # Half a cell all round allows for the way other viewers smooth an image.
    half, halves = _CELL_PIXELS // 2, 2 * cells + 2
    window = levels[-half - picture.y :, -half - picture.x :][: halves * half, : halves * half]
    if max(picture.x, picture.y) > -half or window.shape[:2] != (halves * half,) * 2:
        return np.zeros((cells, cells), bool)  # this viewer takes the page's box for another
    darkest = window.reshape(halves, half, halves, -1).min(axis=(1, 3))
    around = np.lib.stride_tricks.sliding_window_view(darkest, (4, 4))[::2, ::2]
    return np.asarray(around.min(axis=(2, 3)) >= _WHITE)
