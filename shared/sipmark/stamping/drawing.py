"""The stamp in a stencil. Pages share a few forms and one font, which are holes for each copy."""

from collections.abc import Iterator
from functools import cache

import numpy as np
from pikepdf import Array, Dictionary, Name, Object, Pdf, Stream, String

from sipmark.methods.method import OpenMaster, Plan
from sipmark.pdf.content.reader import content_streams
from sipmark.pdf.open.opening import members, own_entry
from sipmark.pdf.open.viewing import upright
from sipmark.pdf.write.conformance import allowance, calibrated_rgb, has_default_grey, save_depth
from sipmark.pdf.write.template import Filling, Template
from sipmark.stamping.line import BOUNDS, CIDS_ROOM, FONT_ROOM, MOST_CHARACTERS, NAME_ROOM, Line
from sipmark.stamping.margins import STRIP_HEIGHT, Look, Strip, find_strip
from sipmark.stamping.shaping import EM
from sipmark.stamping.wording import chosen_pages

_UNITS = 10  # of a form, to the em: some programs dislike type of size 1
_BASELINE = 0.5  # ems above the strip's lower edge
_LABEL_PADDING = 0.5  # ems of label on either side of the line
_FORM_ROOM, _TO_UNICODE_ROOM = 1000, 1800  # bytes, deflated, for a line of the greatest length
_PRINTED_AND_LOCKED = 4 | 64 | 128  # an annotation's flags


def install(master: OpenMaster, pages: str) -> Plan:
    """Before any method, which then finds each stamped page's content with no `q` left open."""
    pdf, allowed, names = master.pdf, allowance(master.pdf), master.names
    calibrated = not allowed.device_grey or has_default_grey(pdf)
    font, font_holes = _add_font(master)
    forms: list[tuple[int, int, int]] = []
    shared_stream = cache(lambda content: pdf.make_stream(content.encode()))

    @cache
    def form_for(length: int, look: Look) -> tuple[str, Stream]:
        resources = Dictionary(Font={"/F1": font})
        if calibrated:
            resources.ColorSpace = {"/CS1": calibrated_rgb()}
        box = [0, 0, length * _UNITS, STRIP_HEIGHT * _UNITS]
        form = Stream(pdf, b"", Type=Name.XObject, Subtype=Name.Form, BBox=box, Resources=resources)
        forms.append((master.holes.stream_hole(form, b" ", _FORM_ROOM), length, look))
        return names.new("/XObject"), form

    open_saves = master.survey.open_saves
    every_page = [page.obj for page in pdf.pages]
    for index in chosen_pages(pages, master.view.page_count):
        page, box = every_page[index], master.survey.layout.page(index).box
        rotation = page.get("/Rotate")
        turned = rotation if isinstance(rotation, int) else 0
        strip = find_strip(upright(master.view, index), box, turned)
        name, form = form_for(strip.length, strip.look)
        drawn, left_open = _placed(name, strip), open_saves[index]
        if left_open is None or (allowed.most_saves and save_depth(page) >= allowed.most_saves):
            _annotate(pdf, page, strip, drawn, Dictionary(XObject={name: form}))
            continue
        own_entry(own_entry(page, "/Resources"), "/XObject")[name] = form
        after = "\n" + "Q\n" * (left_open + 1) + drawn
        page.Contents = Array([shared_stream("q\n"), *content_streams(page), shared_stream(after)])
        open_saves[index] = 0
    master.holes.least_version = max(master.holes.least_version, "1.3")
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

    def colour(level: float) -> str:
        return f"/CS1 cs {level} {level} {level} sc" if calibrated else f"{level} g"

    width, bottom, top = line.width / EM, line.bottom / EM, line.top / EM
    size = min(1, (length - 2 * _LABEL_PADDING) / width, STRIP_HEIGHT / (top - bottom))
    left = (length - size * width) / 2
    baseline = min(max(_BASELINE, -size * bottom), STRIP_HEIGHT - size * top)
    label = ""
    if look is Look.ON_A_LABEL:
        box = left - _LABEL_PADDING, 0, size * width + 2 * _LABEL_PADDING, STRIP_HEIGHT
        label = f"{colour(1)} {_numbers(*np.multiply(box, _UNITS))} re f\n"
    return (
        f"{label}{colour(1 if look is Look.LIGHT_TYPE else 0.15)}\n"
        f"BT /F1 {_numbers(size * _UNITS)} Tf {_numbers(left * _UNITS, baseline * _UNITS)} Td\n"
        f"{line.shown} TJ ET\n"
    )


def _placed(form: str, strip: Strip) -> str:
    matrix = strip.matrix @ np.diag([1 / _UNITS, 1 / _UNITS, 1])
    drawn = f"q {_numbers(*matrix[:2].T.ravel())} cm {form} Do Q"
    return f"/Artifact << /Type /Pagination >> BDC {drawn} EMC\n"


def _annotate(pdf: Pdf, page: Object, strip: Strip, drawn: str, resources: Dictionary) -> None:
    """For a page after whose content nothing may be drawn. Viewers draw annotations on top."""
    corners = (strip.matrix @ np.array([[0, strip.length], [0, STRIP_HEIGHT], [1, 1]]))[:2]
    box = [round(value, 3) for value in (*corners.min(1).tolist(), *corners.max(1).tolist())]
    appearance = Stream(
        pdf, drawn.encode(), Type=Name.XObject, Subtype=Name.Form, BBox=box, Resources=resources
    )
    annotation = Dictionary(
        Type=Name.Annot, Subtype=Name.Stamp, Rect=box, F=_PRINTED_AND_LOCKED, AP={"/N": appearance}
    )
    page.Annots = Array([*members(page.get("/Annots")), pdf.make_indirect(annotation)])


def _add_font(master: OpenMaster) -> tuple[Object, list[int]]:
    pdf, holes = master.pdf, master.holes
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
        holes.image_hole(program, FONT_ROOM, {}),
        holes.image_hole(cids, CIDS_ROOM, {}),
        holes.stream_hole(to_unicode, b" ", _TO_UNICODE_ROOM),
        holes.object_hole(name, 0),
        holes.object_hole(widths, 0),
    ]


def _numbers(*values: float) -> str:
    return " ".join(f"{value:.4f}".rstrip("0").rstrip(".") for value in values)
