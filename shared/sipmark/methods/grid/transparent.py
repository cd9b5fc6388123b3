"""Drawing format 2's grid, which shows on no colour of paper.

The specks lie outside their form's box, so they paint nothing. The tint is black and nearly
transparent, so it darkens any paper alike. Each is one form that all pages share.
"""

from collections.abc import Iterator
from enum import Enum, auto
from functools import cache
from typing import NamedTuple

import numpy as np
from pikepdf import Array, Dictionary, Name, Object

from sipmark.arrays import Floats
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
from sipmark.pdf.open.opening import entry, own_entry
from sipmark.pdf.open.viewing import upright
from sipmark.pdf.write.conformance import (
    Painting,
    PaintingFinder,
    allowance,
    calibrated_rgb,
    has_default_grey,
    save_depth,
)
from sipmark.pdf.write.template import Filling, Template
from sipmark.survey.page_images import pages_in_words

_SLACK = 64  # bytes by which a copy's deflated form may be longer than the sample's
_OPACITIES = range(1180, 1330)  # in 100,000ths; all are three grey levels, however a viewer rounds
_TILE = SIDE * SPECKS_A_CELL  # in specks


class _Design(NamedTuple):
    """What differs between masters, so that no one search finds the marks in every title."""

    colour_space: str  # a resource's name, as the states are; empty for device grey
    states: list[str]  # of the faint and the clear opacity
    side: int  # of the page, in specks
    distance: int  # of the specks from the page, likewise


def install(master: OpenMaster) -> Plan:
    pdf, names, layers = master.pdf, master.names, _tint_layers(master)
    calibrated = not allowance(pdf).device_grey or has_default_grey(pdf)
    design = _Design(
        colour_space=names.new("/ColorSpace") if calibrated else "",
        states=[names.new("/ExtGState") for _ in range(2)],
        side=400 + names.choice("side", 260),
        distance=20 + names.choice("distance", 200),
    )
    side, witness = design.side, master.read_back_pages()[0]
    specks, hole = _add_form(master, design, _specks(design, SAMPLE_KEY, SAMPLE_NUMBER), [0, side])
    holes, specks_name, tint_name = [hole], names.new("/XObject"), names.new("/XObject")
    if layers:
        tint, hole = _add_tint(master, design)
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
            if layers[index] is _Layer.BENEATH:
                before += tiles
            else:
                before += "q\n"
                after = "\n" + "Q\n" * ((master.survey.open_saves[index] or 0) + 1) + tiles
        last = [shared_stream(after)] if after else []
        page.Contents = Array([shared_stream(before), *content_streams(page), *last])
    noted = design._asdict() | {"witness": witness, "holes": holes}
    return {name: np.array(value) for name, value in noted.items()}


def fill(plan: Plan, template: Template, key: Key, number: int) -> Iterator[Filling]:
    design = _Design(*(plan[name].tolist() for name in _Design._fields))
    for hole, content in zip(plan["holes"].tolist(), (_specks, _tint), strict=False):
        yield template.stream_filling(hole, content(design, key, number))


def _specks(design: _Design, key: Key, number: int) -> bytes:
    side, distance = design.side, design.distance
    path = [
        f"{column * SPECKS_A_CELL - _TILE - distance} {row * SPECKS_A_CELL} 1 1 re"
        for row, column in _cells(key, number)
    ]
    # A rewriter drops a path whose bounds miss the page. Two strokes of no area, beyond opposite
    # corners, keep this one however the page is cropped.
    path += (f"{end} {end} m {end + 1} {end} l" for end in (-distance, side + distance))
    return "\n".join((_colour(design, 1), *path, "f\n")).encode()


def _tint(design: _Design, key: Key, number: int) -> bytes:
    """Each cell is painted again in clear white, or a printer that ignores opacity leaves black."""
    faint, clear = design.states
    cells = _cells(key, number)
    black = (f"{column} {row} 1 1 re" for row, column in cells)
    white = (f"{column - 0.1:.1f} {row - 0.1:.1f} 1.2 1.2 re" for row, column in cells)
    return "\n".join(
        (
            f"{faint} gs",
            _colour(design, 0),
            *black,
            f"f {clear} gs",
            _colour(design, 1),
            *white,
            "f\n",
        )
    ).encode()


def _cells(key: Key, number: int) -> list[tuple[int, int]]:
    return [divmod(cell, SIDE) for cell in sorted(grid_code(key).cells(number).tolist())]


def _colour(design: _Design, level: int) -> str:
    space = design.colour_space
    return f"{space} cs {level} {level} {level} sc" if space else f"{level} g"


def _add_tint(master: OpenMaster, design: _Design) -> tuple[Object, int]:
    names = master.names
    ends = [-1 - names.choice("low", 30), SIDE + 1 + names.choice("high", 30)]
    form, hole = _add_form(master, design, _tint(design, SAMPLE_KEY, SAMPLE_NUMBER), ends)
    faint, clear = design.states
    opacity = _OPACITIES[names.choice("opacity", len(_OPACITIES))] / 100_000
    form.Resources.ExtGState = {faint: Dictionary(ca=opacity), clear: Dictionary(ca=0)}
    return form, hole


def _add_form(
    master: OpenMaster, design: _Design, sample: bytes, ends: list[int]
) -> tuple[Object, int]:
    low, high = ends
    form = master.pdf.make_stream(
        b"", Type=Name.XObject, Subtype=Name.Form, BBox=[low, low, high, high], Resources={}
    )
    if space := design.colour_space:
        form.Resources.ColorSpace = {space: calibrated_rgb()}
    return form, master.holes.stream_hole(form, sample, _SLACK)


def _tiles(cells: Floats) -> Iterator[Floats]:
    for row, column in np.ndindex(REPEATS, REPEATS):
        yield cells @ np.array([[1, 0, column * SIDE], [0, 1, row * SIDE], [0, 0, 1]])


def _placed(form: str, matrix: Floats) -> str:
    values = " ".join(f"{value:.5f}".rstrip("0").rstrip(".") for value in matrix[:2].T.ravel())
    return f"q {values} cm {form} Do Q\n"


class _Layer(Enum):
    """Where a tint lies, seen from the page's own content."""

    BENEATH = auto()
    ON_TOP = auto()


def _tint_layers(master: OpenMaster) -> dict[int, _Layer]:
    """The pages that need a transparent tint and can take one. The others get a remark."""
    few_gaps = master.survey.layout.few_gaps.nonzero()[0].tolist()
    wanted = sorted(set(few_gaps) - set(master.survey.images.marked_pages))
    allowed, finder = allowance(master.pdf), PaintingFinder()

    def layer_or_obstacle(index: int) -> _Layer | str:
        if not allowed.transparency_by_level:
            return "the file's PDF/A or PDF/X level allows no transparency"
        page = master.pdf.pages[index].obj
        painting = finder.of(page)
        if Painting.SPOT_INKS in painting:
            return "it would add a black plate to spot inks"
        if entry(page, "/Group").get("/K") is True:  # type: ignore[comparison-overlap]
            return "in a knockout group it would erase what lies beneath it"
        if Painting.BLENDS not in painting and not has_background(upright(master.view, index)):
            return _Layer.BENEATH
        if Painting.OVERPRINTS in painting:
            return "it would change how inks overprint"
        if master.survey.open_saves[index] is None:
            return "nothing can safely be drawn over the content"
        if allowed.most_saves and save_depth(page) >= allowed.most_saves:
            return "the content is nested as deeply as PDF/A allows"
        return _Layer.ON_TOP

    found = {index: layer_or_obstacle(index) for index in wanted}
    for obstacle in dict.fromkeys(each for each in found.values() if isinstance(each, str)):
        pages = pages_in_words([index + 1 for index, each in found.items() if each == obstacle])
        master.remarks.append(f"Left out the tint on {pages}: {obstacle}.")
    return {index: each for index, each in found.items() if isinstance(each, _Layer)}
