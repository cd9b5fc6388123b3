"""The stamp in a stencil. Pages share a few forms and one font, which are holes for each copy."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache

import numpy as np
import pymupdf
from numpy.typing import NDArray
from pikepdf import Array, Dictionary, Name, Object, Pdf, Stream, String

from sipmark.arrays import Floats, Ints
from sipmark.methods.method import Plan
from sipmark.pdf.content.reader import content_streams
from sipmark.pdf.open.opening import entry, members, own_entry
from sipmark.pdf.open.viewing import upright
from sipmark.pdf.write.conformance import (
    Painting,
    PaintingFinder,
    allowance,
    calibrated_rgb,
    has_default_grey,
    save_depth,
)
from sipmark.pdf.write.template import Filling, Template, TemplateBuilder
from sipmark.stamping.line import (
    BOUNDS,
    CIDS_BLOCK,
    FONT_BLOCK,
    MOST_CHARACTERS,
    NAME_ROOM,
    Line,
    room_for,
)
from sipmark.stamping.placing import (
    STRIP_HEIGHT,
    Look,
    Sheet,
    Strip,
    diagonal_strip,
    margin_strip,
    opaque_look,
)
from sipmark.stamping.shaping import EM
from sipmark.stamping.wording import DIAGONAL, chosen_pages

_UNITS = 10  # of a form, to the em: some programs dislike type of size 1
_BASELINE = 0.5  # ems above the strip's lower edge
_LABEL_PADDING = 0.5  # ems of label on either side of the line
_FORM_ROOM, _TO_UNICODE_ROOM = 1000, 1800  # bytes, deflated, for a line of the greatest length
_PRINTED_AND_LOCKED = 4 | 64 | 128  # an annotation's flags

# By look: the grey of the letters, and of their outline. Mid grey shows on light and on dark paper,
# and its white outline shows on grey paper. These and the next two were chosen by eye.
_GREYS = {
    Look.DARK_TYPE: (0.15, None),
    Look.LIGHT_TYPE: (1, None),
    Look.ON_A_LABEL: (0.15, None),
    Look.TRANSLUCENT: (0.5, 1),
    Look.BENEATH: (0.89, None),
    Look.GREY_OUTLINE: (None, 0.65),
    Look.WHITE_OUTLINE: (None, 1),
    Look.DIM_OUTLINE: (None, 0.42),
}
_OPACITY = 0.22
_OUTLINE, _OPAQUE_OUTLINE = 0.014, 0.007  # ems


@dataclass(frozen=True)
class Pages:
    """What a stamp must know of a template's pages. A stencil keeps it, to spare another survey."""

    boxes: Floats  # (pages, 4): the visible part of each
    open_saves: Ints  # q left open by its content, or -1 if nothing can safely follow that
    free_name: NDArray[np.str_]  # for a form; it stays free with more digits after it


def install(
    holes: TemplateBuilder,
    view: pymupdf.Document,
    pages: Pages,
    choice: str,
    style: str | None,
    font_blocks: int,
) -> Plan:
    """Make room on the chosen pages of a template. `view` shows its master."""
    pdf, allowed, finder = holes.pdf, allowance(holes.pdf), PaintingFinder()
    calibrated = not allowed.device_grey or has_default_grey(pdf)
    layered = "/OCProperties" in pdf.Root
    font, font_holes = _add_font(holes, font_blocks)
    holes.least_version = "1.3"
    forms: list[tuple[int, int, int]] = []
    shared_stream = cache(lambda content: pdf.make_stream(content.encode()))

    @cache
    def form_for(length: int, look: Look) -> tuple[str, Stream]:
        resources = Dictionary(Font={"/F1": font})
        if calibrated:
            resources.ColorSpace = {"/CS1": calibrated_rgb()}
        if look is Look.TRANSLUCENT:
            resources.ExtGState = {"/GS1": {"/ca": _OPACITY, "/CA": _OPACITY}}
            holes.least_version = "1.4"
        box = [0, 0, length * _UNITS, STRIP_HEIGHT * _UNITS]
        form = Stream(pdf, b"", Type=Name.XObject, Subtype=Name.Form, BBox=box, Resources=resources)
        forms.append((holes.stream_hole(form, b" ", _FORM_ROOM), length, look))
        return f"{pages.free_name}{len(forms)}", form

    def strip_on(sheet: Sheet, index: int) -> Strip:
        if style != DIAGONAL:
            return margin_strip(sheet, upright(view, index), layered=layered)
        painting = finder.of(sheet.page)
        knocks_out = entry(sheet.page, "/Group").get("/K") is True  # type: ignore[comparison-overlap]
        if allowed.transparency_by_level and not (Painting.OVERPRINTS in painting or knocks_out):
            return diagonal_strip(sheet, Look.TRANSLUCENT)
        blends = Painting.BLENDS in painting
        look = opaque_look(sheet, upright(view, index), may_lie_beneath=not blends)
        return diagonal_strip(sheet, look)

    every_page = [page.obj for page in pdf.pages]
    for index in chosen_pages(choice, view.page_count):
        page, left_open = every_page[index], int(pages.open_saves[index])
        strip = strip_on(Sheet.of(page, tuple(pages.boxes[index].tolist())), index)
        name, form = form_for(strip.length, strip.look)
        drawn = _placed(name, strip)
        if strip.look is Look.BENEATH:
            streams = [shared_stream(drawn), *content_streams(page)]
        elif left_open < 0 or (allowed.most_saves and save_depth(page) >= allowed.most_saves):
            _annotate(pdf, page, strip, drawn, Dictionary(XObject={name: form}))
            continue
        else:
            after = "\n" + "Q\n" * (left_open + 1) + drawn
            streams = [shared_stream("q\n"), *content_streams(page), shared_stream(after)]
        own_entry(own_entry(page, "/Resources"), "/XObject")[name] = form
        page.Contents = Array(streams)
    return {
        "font": np.array(font_holes),
        "forms": np.array(forms),
        "calibrated": np.array(calibrated),
    }


def fill(plan: Plan, template: Template, line: Line) -> Iterator[Filling]:
    program, cids, to_unicode, name, widths = plan["font"].tolist()
    yield template.image_filling(program, line.font)
    yield template.image_filling(cids, line.cids)
    yield template.stream_filling(to_unicode, line.to_unicode)
    yield template.object_filling(name, f"/{line.font_name}".encode())
    yield template.object_filling(widths, line.widths.encode())
    for hole, length, look in plan["forms"].tolist():
        content = _content(line, length, Look(look), bool(plan["calibrated"]))
        yield template.stream_filling(hole, content.encode())


def _content(line: Line, length: int, look: Look, calibrated: bool) -> str:
    """The line in the middle of its strip, made smaller if it is too long or too high for it."""

    def colour(level: float, *, stroking: bool = False) -> str:
        space, calibrated_level, grey = ("CS", "SC", "G") if stroking else ("cs", "sc", "g")
        if calibrated:
            return f"/CS1 {space} {level} {level} {level} {calibrated_level}\n"
        return f"{level} {grey}\n"

    width, bottom, top = line.width / EM, line.bottom / EM, line.top / EM
    size = min(1, (length - 2 * _LABEL_PADDING) / width, STRIP_HEIGHT / (top - bottom))
    left = (length - size * width) / 2
    baseline = min(max(_BASELINE, -size * bottom), STRIP_HEIGHT - size * top)
    setup, mode = "", 0
    if look is Look.ON_A_LABEL:
        box = left - _LABEL_PADDING, 0, size * width + 2 * _LABEL_PADDING, STRIP_HEIGHT
        setup = f"{colour(1)}{_numbers(*np.multiply(box, _UNITS))} re f\n"
    elif look is Look.TRANSLUCENT:
        setup = "/GS1 gs\n"
    letters, outline = _GREYS[look]
    if letters is not None:
        setup += colour(letters)
    if outline is not None:
        mode, thickness = (1, _OPAQUE_OUTLINE) if letters is None else (2, _OUTLINE * size)
        setup += f"{colour(outline, stroking=True)}{_numbers(thickness * _UNITS)} w 1 j\n"
    return (
        f"{setup}BT /F1 {_numbers(size * _UNITS)} Tf {mode} Tr\n"
        f"{_numbers(left * _UNITS, baseline * _UNITS)} Td\n"
        f"{line.shown} TJ ET\n"
    )


def _placed(form: str, strip: Strip) -> str:
    matrix = strip.matrix @ np.diag([1 / _UNITS, 1 / _UNITS, 1])
    drawn = f"q {_numbers(*matrix[:2].T.ravel())} cm {form} Do Q"
    return f"/Artifact << /Type /Pagination >> BDC {drawn} EMC\n"


def _annotate(pdf: Pdf, page: Object, strip: Strip, drawn: str, resources: Dictionary) -> None:
    """For a page after whose content nothing may be drawn. Viewers draw annotations on top."""
    in_strip = [[0, 0, strip.length, strip.length], [0, STRIP_HEIGHT] * 2, [1] * 4]
    corners = (strip.matrix @ np.array(in_strip))[:2]
    box = [round(value, 3) for value in (*corners.min(1).tolist(), *corners.max(1).tolist())]
    appearance = Stream(
        pdf, drawn.encode(), Type=Name.XObject, Subtype=Name.Form, BBox=box, Resources=resources
    )
    annotation = Dictionary(
        Type=Name.Annot, Subtype=Name.Stamp, Rect=box, F=_PRINTED_AND_LOCKED, AP={"/N": appearance}
    )
    others = members(page.get("/Annots"))
    if "/StructTreeRoot" in pdf.Root:
        # PDF/UA wants every other kind in the structure, where it would be read out on each page.
        annotation.Subtype, annotation.Contents = Name.PrinterMark, "Stamp"
        if not others:
            page.Tabs = Name.S
    # Beneath the others, so that links and fields can still be clicked.
    page.Annots = Array([pdf.make_indirect(annotation), *others])


def _add_font(holes: TemplateBuilder, blocks: int) -> tuple[Object, list[int]]:
    pdf = holes.pdf
    program = Stream(pdf, b"", Subtype=Name.CIDFontType0C, Filter=Name.FlateDecode)
    cids, to_unicode = Stream(pdf, b"", Filter=Name.FlateDecode), Stream(pdf, b"")
    # In a copy, these two objects are a name and an array.
    name, widths = (
        pdf.make_indirect(Dictionary(Room=[0] * (room // 2)))
        for room in (NAME_ROOM, 6 * MOST_CHARACTERS)
    )
    descriptor = Dictionary(
        Type=Name.FontDescriptor,
        FontName=name,
        Flags=4,  # it has glyphs outside the standard Latin set
        FontBBox=BOUNDS,
        ItalicAngle=0,
        Ascent=900,
        Descent=-300,
        CapHeight=714,
        StemV=80,
        FontFile3=program,
        CIDSet=cids,
    )
    glyphs = Dictionary(
        Type=Name.Font,
        Subtype=Name.CIDFontType0,
        BaseFont=name,
        CIDSystemInfo=Dictionary(
            Registry=String("Adobe"), Ordering=String("Identity"), Supplement=0
        ),
        FontDescriptor=pdf.make_indirect(descriptor),
        W=widths,
    )
    font = Dictionary(
        Type=Name.Font,
        Subtype=Name.Type0,
        BaseFont=name,
        Encoding=Name("/Identity-H"),
        DescendantFonts=[pdf.make_indirect(glyphs)],
        ToUnicode=to_unicode,
    )
    return pdf.make_indirect(font), [
        holes.image_hole(program, room_for(blocks, FONT_BLOCK), {}),
        holes.image_hole(cids, room_for(1, CIDS_BLOCK), {}),
        holes.stream_hole(to_unicode, b" ", _TO_UNICODE_ROOM),
        holes.object_hole(name, 0),
        holes.object_hole(widths, 0),
    ]


def _numbers(*values: float) -> str:
    return " ".join(f"{value:.4f}".rstrip("0").rstrip(".") for value in values)
