"""Drawing the grid. Its tile is one form that all pages share, so a copy fills a single hole."""

from collections.abc import Iterator

import numpy as np
from pikepdf import Array, Dictionary, Name, Object, Stream

from sipmark.arrays import Bools
from sipmark.codec.key import Key
from sipmark.methods.grid.geometry import REPEATS, SIDE, cell_matrix
from sipmark.methods.grid.tiles import SPECKS, TINT, Tile
from sipmark.methods.grid.tint import has_background, white_cells
from sipmark.methods.method import SAMPLE_KEY, SAMPLE_NUMBER, Draft, Plan
from sipmark.pdf.blending import Painting, PaintingFinder
from sipmark.pdf.conformance import allowance
from sipmark.pdf.content.reader import content_streams
from sipmark.pdf.layout import Box
from sipmark.pdf.opening import entry
from sipmark.pdf.resources import own_entry, unused_name
from sipmark.pdf.template import Filling, Template
from sipmark.pdf.viewing import upright

_SLACK = 48


def install(draft: Draft) -> Plan:
    pdf, layout = draft.pdf, draft.survey.layout
    allowed = allowance(pdf)
    # Viewers differ by several levels on a calibrated grey, too many for marks as large as a cell.
    tinted = layout.tinted & allowed.device_grey
    pages = [page.obj for page in pdf.pages]
    resources = [own_entry(page, "/Resources") for page in pages]
    name = unused_name(
        "XXm", [entry(own, kind) for own in resources for kind in ("/XObject", "/ExtGState")]
    )
    tiles = [
        _add_tile(draft, tile, allowed.device_grey) for tile in (SPECKS, TINT)[: 1 + tinted.any()]
    ]
    multiply = Dictionary(Type=Name.ExtGState, BM=Name.Multiply)
    shared: dict[str, Stream] = {}

    def stream(content: str) -> Stream:
        if content not in shared:
            shared[content] = pdf.make_stream(content.encode())
        return shared[content]

    finder = PaintingFinder()
    for index, (page, own) in enumerate(zip(pages, resources, strict=True)):
        left, bottom, right, top = layout.boxes[index].tolist()
        box, painting = (left, bottom, right, top), finder.of(page)
        own_entry(own, "/XObject")[name] = tiles[0][0]
        # What is drawn first needs no trust in the state that the page leaves behind.
        beside = 2 * left - right, bottom, left, top
        before, after = _placed(name, beside if Painting.BLENDS in painting else box), ""
        if tinted[index]:
            own.XObject[name + "t"] = tiles[1][0]
            open_saves, seen = draft.survey.open_saves[index], upright(draft.view, index)
            if Painting.BLENDS not in painting and (open_saves is None or not has_background(seen)):
                before += _placed(name + "t", box)
            elif open_saves is None:
                pass
            elif allowed.transparency and Painting.OVERPRINTS not in painting:
                own_entry(own, "/ExtGState")[name] = multiply
                after = _placed(name + "t", box, f"{name} gs")
            elif "/OCProperties" not in pdf.Root and (white := white_cells(seen, box)).any():
                # Opaque marks may lie on top only where there is nothing to hide.
                after = _placed(name + "t", box, _clip(white))
            if after:
                before, after = before + "q\n", "\n" + "Q\n" * ((open_saves or 0) + 1) + after
        page.Contents = Array(
            [stream(before), *content_streams(page), *([stream(after)] if after else [])]
        )

    holes = np.array([hole for _, hole in tiles])
    return {
        "holes": holes,
        "device_grey": np.array(allowed.device_grey),
        "witness": np.array(draft.witnesses()[0]),
    }


def fill(plan: Plan, template: Template, key: Key, number: int) -> Iterator[Filling]:
    for hole, tile in zip(plan["holes"].tolist(), (SPECKS, TINT), strict=False):
        yield template.stream_filling(hole, tile.content(key, number, bool(plan["device_grey"])))


def _add_tile(draft: Draft, tile: Tile, device_grey: bool) -> tuple[Object, int]:
    form = tile.form(draft.pdf, device_grey)
    sample = tile.content(SAMPLE_KEY, SAMPLE_NUMBER, device_grey)
    return form, draft.holes.stream_hole(form, sample, _SLACK)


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
