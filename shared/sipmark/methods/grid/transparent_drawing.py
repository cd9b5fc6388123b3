"""Drawing format 2's grid, which shows on no colour of paper.

The specks lie outside their form's box, so they paint nothing. The tint is black and nearly
transparent, so it darkens any paper alike. Each is one form that all pages share.
"""

from collections.abc import Iterator
from functools import cache

import numpy as np
from pikepdf import Array, Dictionary, Name, Object

from sipmark.arrays import Floats
from sipmark.codec.key import Key
from sipmark.methods.grid.tiles import REPEATS, SIDE, SPECKS_A_CELL, cell_matrix, grid_code
from sipmark.methods.grid.tint import Layer, tint_layers
from sipmark.methods.method import SAMPLE_KEY, SAMPLE_NUMBER, OpenMaster, Plan
from sipmark.pdf.content.reader import content_streams
from sipmark.pdf.open.opening import own_entry
from sipmark.pdf.write.conformance import allowance, calibrated_rgb, has_default_grey
from sipmark.pdf.write.template import Filling, Template

_SLACK = 64
_OPACITIES = range(1180, 1330)  # in 100,000ths; all are three grey levels, however a viewer rounds
_TILE = SIDE * SPECKS_A_CELL  # in specks


def install(master: OpenMaster) -> Plan:
    pdf, names, layers = master.pdf, master.names, tint_layers(master)
    calibrated = not allowance(pdf).device_grey or has_default_grey(pdf)
    plan = {
        "colour_space": np.array(names.new("/ColorSpace") if calibrated else ""),
        "states": np.array([names.new("/ExtGState") for _ in range(2)]),
        # The side of the page and the specks' distance from it, both in specks.
        "side": np.array(400 + names.choice("side", 260)),
        "distance": np.array(20 + names.choice("distance", 200)),
        "witness": np.array(master.read_back_pages()[0]),
    }
    side = int(plan["side"])
    specks, hole = _add_form(master, plan, _specks(plan, SAMPLE_KEY, SAMPLE_NUMBER), [0, side])
    holes, specks_name, tint_name = [hole], names.new("/XObject"), names.new("/XObject")
    if layers:
        tint, hole = _add_tint(master, plan)
        holes.append(hole)
        master.holes.least_version = "1.4"
    tagged = "/StructTreeRoot" in pdf.Root or "/MarkInfo" in pdf.Root
    artifact = "/Artifact BMC\n{}EMC\n".format if tagged else str
    shared_stream = cache(lambda content: pdf.make_stream(content.encode()))

    for index, page in enumerate(page.obj for page in pdf.pages):
        left, bottom, right, top = box = master.survey.layout.page(index).box
        drawn = own_entry(own_entry(page, "/Resources"), "/XObject")
        drawn[specks_name] = specks
        on_page = np.array([[(right - left) / side, 0, left], [0, (top - bottom) / side, bottom]])
        # What is drawn first needs no trust in the state that the page leaves behind.
        before, after = artifact(_placed(specks_name, on_page)), ""
        if index in layers:
            drawn[tint_name] = tint
            tiles = artifact("".join(_placed(tint_name, each) for each in _tiles(cell_matrix(box))))
            if layers[index] is Layer.BENEATH:
                before += tiles
            else:
                before += "q\n"
                after = "\n" + "Q\n" * ((master.survey.open_saves[index] or 0) + 1) + tiles
        last = [shared_stream(after)] if after else []
        page.Contents = Array([shared_stream(before), *content_streams(page), *last])
    return plan | {"holes": np.array(holes)}


def fill(plan: Plan, template: Template, key: Key, number: int) -> Iterator[Filling]:
    for hole, content in zip(plan["holes"].tolist(), (_specks, _tint), strict=False):
        yield template.stream_filling(hole, content(plan, key, number))


def _specks(plan: Plan, key: Key, number: int) -> bytes:
    side, distance = int(plan["side"]), int(plan["distance"])
    path = [
        f"{column * SPECKS_A_CELL - _TILE - distance} {row * SPECKS_A_CELL} 1 1 re"
        for row, column in _cells(key, number)
    ]
    # A rewriter drops a path whose bounds miss the page. Two strokes of no area, beyond opposite
    # corners, keep this one however the page is cropped.
    path += (f"{end} {end} m {end + 1} {end} l" for end in (-distance, side + distance))
    return "\n".join((_colour(plan, 1), *path, "f\n")).encode()


def _tint(plan: Plan, key: Key, number: int) -> bytes:
    """Each cell is painted again in clear white, or a printer that ignores opacity leaves black."""
    faint, clear = plan["states"].tolist()
    cells = _cells(key, number)
    black = (f"{column} {row} 1 1 re" for row, column in cells)
    white = (f"{column - 0.1:.1f} {row - 0.1:.1f} 1.2 1.2 re" for row, column in cells)
    return "\n".join(
        (f"{faint} gs", _colour(plan, 0), *black, f"f {clear} gs", _colour(plan, 1), *white, "f\n")
    ).encode()


def _cells(key: Key, number: int) -> list[tuple[int, int]]:
    return [divmod(cell, SIDE) for cell in sorted(grid_code(key).cells(number).tolist())]


def _colour(plan: Plan, level: int) -> str:
    space = str(plan["colour_space"])
    return f"{space} cs {level} {level} {level} sc" if space else f"{level} g"


def _add_tint(master: OpenMaster, plan: Plan) -> tuple[Object, int]:
    names = master.names
    ends = [-1 - names.choice("low", 30), SIDE + 1 + names.choice("high", 30)]
    form, hole = _add_form(master, plan, _tint(plan, SAMPLE_KEY, SAMPLE_NUMBER), ends)
    faint, clear = plan["states"].tolist()
    opacity = _OPACITIES[names.choice("opacity", len(_OPACITIES))] / 100_000
    form.Resources.ExtGState = {faint: Dictionary(ca=opacity), clear: Dictionary(ca=0)}
    return form, hole


def _add_form(master: OpenMaster, plan: Plan, sample: bytes, ends: list[int]) -> tuple[Object, int]:
    low, high = ends
    form = master.pdf.make_stream(
        b"", Type=Name.XObject, Subtype=Name.Form, BBox=[low, low, high, high], Resources={}
    )
    if space := str(plan["colour_space"]):
        form.Resources.ColorSpace = {space: calibrated_rgb()}
    return form, master.holes.stream_hole(form, sample, _SLACK)


def _tiles(cells: Floats) -> Iterator[Floats]:
    for row, column in np.ndindex(REPEATS, REPEATS):
        yield cells @ np.array([[1, 0, column * SIDE], [0, 1, row * SIDE], [0, 0, 1]])


def _placed(form: str, matrix: Floats) -> str:
    values = " ".join(f"{value:.5f}".rstrip("0").rstrip(".") for value in matrix[:2].T.ravel())
    return f"q {values} cm {form} Do Q\n"
