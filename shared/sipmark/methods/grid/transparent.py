"""Drawing the grid so that it shows on no colour of paper.

The specks are one form for all pages, and lie outside its box, so they paint nothing. The tint is
black and nearly transparent, so it darkens any paper alike. It is one of its page's own streams:
pages may share their resources, and one that is taken out must not bring the others' tints along.
"""

from collections.abc import Iterator
from enum import Enum, auto
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from pikepdf import Array, Dictionary, Name, Object, Stream

from sipmark.arrays import Floats, Ints
from sipmark.codec.frames import CellCode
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

_SLACK = 96  # bytes by which a copy's deflated marks may be longer than the sample's
_OPACITIES = range(1180, 1330)  # in 100,000ths; all are three grey levels, however a viewer rounds
_TILE = SIDE * SPECKS_A_CELL  # in specks
_SQUARES = [f"{column} {row} 1 1 re\n" for row, column in np.ndindex(SIDE, SIDE)]


class _Design(NamedTuple):
    """What differs between masters, so that no one search finds the marks in every title."""

    colour_space: str  # a resource's name, as the states are; empty for device grey
    states: list[str]  # of the faint and the clear opacity
    side: int  # of the page, in specks
    distance: int  # of the specks from the page, likewise
    tagged: bool  # the document is, so marks must be declared as artifacts


def install(master: OpenMaster, sample: CellCode) -> Plan:
    pdf, names, layers = master.pdf, master.names, _tint_layers(master)
    calibrated = not allowance(pdf).device_grey or has_default_grey(pdf)
    design = _Design(
        colour_space=names.new("/ColorSpace") if calibrated else "",
        states=[names.new("/ExtGState") for _ in range(2)],
        side=400 + names.choice("side", 260),
        distance=20 + names.choice("distance", 200),
        tagged="/StructTreeRoot" in pdf.Root or "/MarkInfo" in pdf.Root,
    )
    side, specks_name = design.side, names.new("/XObject")
    specks = pdf.make_stream(
        b"", Type=Name.XObject, Subtype=Name.Form, BBox=[0, 0, side, side], Resources={}
    )
    if calibrated:
        specks.Resources.ColorSpace = {design.colour_space: calibrated_rgb()}
    hole = master.holes.stream_hole(specks, _specks(design, SAMPLE_KEY, SAMPLE_NUMBER), _SLACK)
    tints = _Tints(master, design, sample)
    shared_stream = cache(lambda content: pdf.make_stream(content.encode()))

    for index, page in enumerate(page.obj for page in pdf.pages):
        left, bottom, right, top = master.survey.layout.page(index).box
        own_entry(own_entry(page, "/Resources"), "/XObject")[specks_name] = specks
        on_page = np.array([[(right - left) / side, 0, left], [0, (top - bottom) / side, bottom]])
        # What is drawn first needs no trust in the state that the page leaves behind.
        first = _artifact(design, f"q {_numbers(on_page)} cm {specks_name} Do Q\n")
        streams = content_streams(page)
        if layers.get(index) is _Layer.BENEATH:
            streams = [tints.add(index), *streams]
        elif index in layers:
            first += "q\n"
            restore = "\n" + "Q\n" * ((master.survey.open_saves[index] or 0) + 1)
            streams = [*streams, shared_stream(restore), tints.add(index)]
            master.survey.open_saves[index] = 0
        page.Contents = Array([shared_stream(first), *streams])
    noted = design._asdict() | {"witness": master.read_back_pages()[0], "specks": hole}
    return {name: np.array(value) for name, value in noted.items()} | tints.plan()


class _Tints:
    """Pages with the same tint and the same box share one stream."""

    def __init__(self, master: OpenMaster, design: _Design, sample: CellCode) -> None:
        self._master, self._design, self._sample = master, design, sample
        self._streams: dict[tuple[int, str], Stream] = {}
        self._holes: list[int] = []

    @cached_property
    def _resources(self) -> dict[str, dict[str, Object]]:
        pdf, (faint, clear) = self._master.pdf, self._design.states
        opacity = _OPACITIES[self._master.names.choice("opacity", len(_OPACITIES))] / 100_000
        states: dict[str, Object] = {faint: Dictionary(ca=opacity), clear: Dictionary(ca=0, CA=0)}
        added = {"/ExtGState": {name: pdf.make_indirect(each) for name, each in states.items()}}
        if space := self._design.colour_space:
            added["/ColorSpace"] = {space: pdf.make_indirect(calibrated_rgb())}
        return added

    def add(self, index: int) -> Stream:
        """The stream that draws this page's tint. The page gets the resources for it."""
        master, layout = self._master, self._master.survey.layout.page(index)
        master.holes.least_version = "1.4"
        for kind, added in self._resources.items():
            listed = own_entry(master.pdf.pages[index].Resources, kind)
            for name, resource in added.items():
                listed[name] = resource
        tint, places = layout.tint, ",".join(map(_numbers, _tiles(cell_matrix(layout.box))))
        if (tint, places) not in self._streams:
            stream = self._streams[tint, places] = master.pdf.make_stream(b"")
            (cells,) = self._sample.tinted(SAMPLE_NUMBER, np.array([tint]))
            content = _tint(self._design, places, cells)
            self._holes.append(master.holes.stream_hole(stream, content, _SLACK))
        return self._streams[tint, places]

    def plan(self) -> Plan:
        return {
            "tint_holes": np.array(self._holes, int),
            "tints": np.array([tint for tint, _ in self._streams], int),
            "tint_places": np.array([places for _, places in self._streams], str),
        }


def fill_specks(plan: Plan, template: Template, key: Key, number: int) -> Filling:
    return template.stream_filling(int(plan["specks"]), _specks(_design(plan), key, number))


def fill_tints(plan: Plan, template: Template, code: CellCode, number: int) -> Iterator[Filling]:
    design, tinted = _design(plan), code.tinted(number, plan["tints"])
    holes, places = plan["tint_holes"].tolist(), plan["tint_places"].tolist()
    for hole, own_places, cells in zip(holes, places, tinted, strict=True):
        yield template.stream_filling(hole, _tint(design, own_places, cells))


def _design(plan: Plan) -> _Design:
    return _Design(*(plan[name].tolist() for name in _Design._fields))


def _specks(design: _Design, key: Key, number: int) -> bytes:
    side, distance = design.side, design.distance
    path = [
        f"{column * SPECKS_A_CELL - _TILE - distance} {row * SPECKS_A_CELL} 1 1 re"
        for row, column in (divmod(cell, SIDE) for cell in grid_code(key).cells(number).tolist())
    ]
    # A rewriter drops a path whose bounds miss the page. Two strokes of no area, beyond opposite
    # corners, keep this one however the page is cropped.
    path += (f"{end} {end} m {end + 1} {end} l" for end in (-distance, side + distance))
    return "\n".join((_colour(design, 1), *path, "f\n")).encode()


def _tint(design: _Design, places: str, cells: Ints) -> bytes:
    """`places` are the matrices of the tile's repeats, parted by commas.

    Each cell is painted again in clear white, and outlined, or a printer that ignores opacity would
    leave black. Both use the very same path, which then costs its bytes only once.
    """
    faint, clear = design.states
    path = "".join([_SQUARES[cell] for cell in cells.tolist()])
    white = f"{_colour(design, 1)} {_colour(design, 1, stroke=True)} 0.2 w"
    tile = f"{faint} gs {_colour(design, 0)}\n{path}f {clear} gs {white}\n{path}B"
    repeats = (f"q {matrix} cm {tile} Q\n" for matrix in places.split(","))
    return _artifact(design, "".join(repeats)).encode()


def _colour(design: _Design, level: int, *, stroke: bool = False) -> str:
    cs, sc, g = ("CS", "SC", "G") if stroke else ("cs", "sc", "g")
    space = design.colour_space
    return f"{space} {cs} {level} {level} {level} {sc}" if space else f"{level} {g}"


def _artifact(design: _Design, content: str) -> str:
    return f"/Artifact BMC\n{content}EMC\n" if design.tagged else content


def _tiles(cells: Floats) -> Iterator[Floats]:
    for row, column in np.ndindex(REPEATS, REPEATS):
        yield cells @ np.array([[1, 0, column * SIDE], [0, 1, row * SIDE], [0, 0, 1]])


def _numbers(matrix: Floats) -> str:
    return " ".join(f"{value:.5f}".rstrip("0").rstrip(".") for value in matrix[:2].T.ravel())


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
    master.untinted.update(index for index, each in found.items() if isinstance(each, str))
    for obstacle in dict.fromkeys(each for each in found.values() if isinstance(each, str)):
        pages = pages_in_words([index + 1 for index, each in found.items() if each == obstacle])
        master.remarks.append(f"Left out the tint on {pages}: {obstacle}.")
    return {index: each for index, each in found.items() if isinstance(each, _Layer)}
