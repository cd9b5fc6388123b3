"""Seeing a PDF as a viewer does, through PyMuPDF: its live text, drawings and attachments."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from itertools import product
from math import atan2
from pathlib import Path
from typing import Any

import numpy as np
import pymupdf
from pymupdf import mupdf

from sipmark.arrays import Floats, Ints
from sipmark.errors import RefusedError
from sipmark.pdf.open.refusals import check_file, check_page_count, damaged, needs_password
from sipmark.pdf.words import Ink, Words, as_column, group_words

# MuPDF prints its remarks on stdout, where results go.
pymupdf.TOOLS.mupdf_display_errors(False)
pymupdf.TOOLS.mupdf_display_warnings(False)

VIEWER_ERRORS = (RuntimeError, ValueError, IndexError, mupdf.FzErrorBase)
_MOST_BYTES_IN_MEMORY = 4 << 20  # a larger file is read from the disk as it is needed
_PIECE = 1 << 20  # an attachment is read in pieces, as a small one may inflate to any size
_FEW_LINES = 8  # so many lines without text suggest that the page has columns
_GLYPHS_AS_DRAWN = (
    pymupdf.TEXT_ACCURATE_BBOXES
    | pymupdf.TEXT_IGNORE_ACTUALTEXT
    | pymupdf.TEXT_INHIBIT_SPACES
    | pymupdf.TEXT_PRESERVE_LIGATURES
)

_PALE = 0.9  # the least level of each channel; every speck and opaque tint is paler
_OFF_LATTICE = 0.25  # cells


class _Document(pymupdf.Document):
    def init_doc(self) -> None:
        """PyMuPDF would read the metadata and every bookmark, which takes longer than opening."""
        self._outline = None


@contextmanager
def view_pdf(
    path: Path, passwords: Sequence[str] = (), *, in_memory: bool = False
) -> Iterator[pymupdf.Document]:
    """`in_memory` speeds up reading many objects of a small file, as each is a system call."""
    ends_well = check_file(path)
    small = in_memory and path.stat().st_size <= _MOST_BYTES_IN_MEMORY
    name, content = (None, path.read_bytes()) if small else (path, None)
    try:
        with _Document(name, content, "pdf") as document:  # type: ignore[no-untyped-call]
            if not document.is_pdf:
                raise damaged("its header is not a PDF's")
            if document.needs_pass and not any(map(document.authenticate, passwords)):
                raise needs_password(passwords)
            _find_page_tree(document)
            check_page_count(document.page_count)
            yield document
    except VIEWER_ERRORS as error:
        cause = str(error.__cause__ or error) if ends_well else "it is truncated"
        raise damaged(cause.rpartition(": ")[2]) from error
    finally:
        pymupdf.TOOLS.reset_mupdf_warnings()


def _find_page_tree(document: pymupdf.Document) -> None:
    """Other viewers show a page that stands in place of its tree. The file is not changed."""
    if document.page_count:
        return
    catalog = document.pdf_catalog()
    if document.xref_get_key(catalog, "Pages/Type")[1] != "/Page":
        return
    kind, tree = document.xref_get_key(catalog, "Pages/Parent")
    if kind != "xref":
        page, number = document.xref_get_key(catalog, "Pages")[1], document.get_new_xref()
        document.update_object(number, f"<</Type/Pages/Count 1/Kids[{page}]>>")
        document.xref_set_key(int(page.split()[0]), "Parent", tree := f"{number} 0 R")
    document.xref_set_key(catalog, "Pages", tree)


def expect_few_pages(document: pymupdf.Document) -> None:
    """MuPDF would otherwise load every page's object to find the first that is asked for."""
    mupdf.pdf_set_page_tree_cache(mupdf.pdf_specifics(document.this), 0)


def has_page(document: pymupdf.Document, index: int) -> bool:
    try:
        return bool(document.page_xref(index))
    except VIEWER_ERRORS:
        return False


def upright(document: pymupdf.Document, index: int) -> pymupdf.Page:
    """The page with its /Rotate removed, since only some of PyMuPDF's coordinates ignore it."""
    page: pymupdf.Page = document[index]
    if page.rotation:
        page.set_rotation(0)
    return page


def page_matrix(page: pymupdf.Page) -> Floats:
    """From an upright page's user space to the coordinates of its words and drawings."""
    a, b, c, d, e, f = page.transformation_matrix
    return np.array([[a, c, e], [b, d, f], [0, 0, 1]])


def _unrotated_size(across: Floats, down: Floats, angle: Floats) -> tuple[Floats, Floats]:
    """A rotated rectangle's width and height, from its bounding box. At 45° they are given as 0."""
    cos, sin = abs(np.cos(angle)), abs(np.sin(angle))
    determinant = np.where(abs(cos - sin) > 1e-3, cos**2 - sin**2, np.inf)
    return (across * cos - down * sin) / determinant, (down * cos - across * sin) / determinant


@dataclass(frozen=True)
class LiveWords(Words):
    """A page's words as a viewer finds them, and every glyph of them."""

    glyphs: Ink  # that are set across
    column_glyphs: Ink  # that are set only downwards, as `as_column` gives them


def live_words(page: pymupdf.Page) -> LiveWords:
    """The page's words, split by where there is ink, since fonts may not say what is a space."""
    # PyMuPDF's "corrections" would give blanks the height of their font.
    uncorrected = pymupdf.TOOLS.unset_quad_corrections()
    pymupdf.TOOLS.unset_quad_corrections(True)
    try:
        text = page.get_textpage(pymupdf.INFINITE_RECT(), _GLYPHS_AS_DRAWN).extractRAWDICT()
    finally:
        pymupdf.TOOLS.unset_quad_corrections(uncorrected)
    glyphs: list[float] = []
    spans: list[tuple[float, float, int, int, int]] = []
    fonts: dict[tuple[str, float], int] = {}
    in_columns = 0
    for block in text["blocks"]:
        for line in block.get("lines", ()):
            in_columns += _FEW_LINES * line["wmode"] + (not line["spans"])
            angle = atan2(line["dir"][1], line["dir"][0])
            for span in line["spans"]:
                font = fonts.setdefault((span["font"], span["size"]), len(fonts))
                spans.append((angle, span["size"], font, line["wmode"], len(span["chars"])))
                for glyph in span["chars"]:
                    glyphs += glyph["origin"]
                    glyphs += glyph["bbox"]
    columns = as_column(_column_glyphs(page), -1) if in_columns >= _FEW_LINES else Ink.joined([])
    if not glyphs:
        words = group_words(columns).words
        return LiveWords(**vars(words), glyphs=Ink.joined([]), column_glyphs=columns)
    x, y, left, top, right, bottom = np.array(glyphs).reshape(-1, 6).T
    angles, em, font_of, mode = np.array(spans)[:, :4].repeat([span[4] for span in spans], axis=0).T
    width, height = _unrotated_size(right - left, bottom - top, angles)
    inked = (height > 0.01 * width) & (width > 0) & (em > 0)
    font_of, width, em = font_of[inked].astype(int), width[inked], em[inked]
    # A Type 3 font's size says nothing of how large its glyphs are.
    typical = (np.bincount(font_of, width) / np.maximum(np.bincount(font_of), 1))[font_of]
    em = np.where((typical > 1.5 * em) | (typical < 0.15 * em), 2 * typical, em)
    ink = Ink(x[inked], y[inked], angles[inked], width, em, em)
    across = ink[mode[inked] == 0] if in_columns else ink
    # A few glyphs of no width are accents, and no column.
    if mode.any() or len(columns.x) > len(across.x):
        ink = Ink.joined([across, columns])
    return LiveWords(**vars(group_words(ink).words), glyphs=across, column_glyphs=columns)


def _column_glyphs(page: pymupdf.Page) -> Ink:
    """Glyphs of vertical fonts, and those of no width, which is how Cairo sets a column.

    PyMuPDF's text misplaces the first kind, and leaves the lines of the second empty.
    """
    rows = [
        (
            *origin,
            atan2(span["dir"][1], span["dir"][0]),
            span["size"] * span["wmode"],
            *[span["size"]] * 2,
        )
        for span in page.get_texttrace()
        for *_, origin, (left, top, right, bottom) in span["chars"]
        if span["wmode"] or min(right - left, bottom - top) < 1e-3
    ]
    return Ink(*np.array(rows).reshape(-1, 6).T)


def covered_share(page: pymupdf.Page, kind: str = "") -> float:
    """How much of the page lies under the boxes of its pictures and filled shapes."""
    boxes = [
        pymupdf.Rect(box) & page.rect
        for painted, box in page.get_bboxlog()
        if painted.startswith(f"fill-{kind}") and painted != "fill-text"
    ]
    return float(sum(box.get_area() for box in boxes) / page.rect.get_area())


def attachments(document: pymupdf.Document) -> Iterator[tuple[str, Iterator[bytes]]]:
    """The name and content of each, once: those that it lists, then those pinned to its pages."""
    pdf = mupdf.pdf_specifics(document.this)
    specifications = []
    with suppress(*VIEWER_ERRORS):
        listed = mupdf.pdf_load_name_tree(pdf, mupdf.pdf_new_name("EmbeddedFiles"))
        specifications += [listed.pdf_dict_get_val(at) for at in range(listed.pdf_dict_len())]
    for index in range(document.page_count):
        with suppress(*VIEWER_ERRORS):
            notes = mupdf.pdf_lookup_page_obj(pdf, index).pdf_dict_gets("Annots")
            for at in range(notes.pdf_array_len()):
                # Most are links, and wrapping each of those would take most of the time.
                note = mupdf.ll_pdf_array_get(notes.m_internal, at)
                if mupdf.ll_pdf_is_dict(mupdf.ll_pdf_dict_gets(note, "FS")):
                    specifications.append(notes.pdf_array_get(at).pdf_dict_gets("FS"))
    names: dict[int, str] = {}
    for each, key in product(specifications, ("F", "UF")):
        if number := each.pdf_dict_getp(f"EF/{key}").pdf_to_num():
            names.setdefault(number, each.pdf_dict_gets(key).pdf_to_text_string() or "attachment")
    for number, name in names.items():
        yield name, _pieces(pdf, number)


def _pieces(pdf: mupdf.PdfDocument, number: int) -> Iterator[bytes]:
    piece = bytearray(_PIECE)
    try:
        stream = mupdf.pdf_open_stream_number(pdf, number)
        while size := mupdf.fz_read(stream, mupdf.python_mutable_buffer_data(piece), _PIECE):
            yield bytes(piece[:size])
    except VIEWER_ERRORS as error:
        raise RefusedError("A file attached to the PDF is damaged", "Fetch it again.") from error


def pale_rectangles(page: pymupdf.Page, fewest: int) -> Iterator[Floats]:
    """Each unbroken series of similar rectangles, as (n, 3, 2): a corner and its two neighbours."""
    series: list[tuple[float, ...]] = []
    area, last = 0.0, -1
    for path in page.get_cdrawings():
        if min(path.get("fill") or (0,)) < _PALE:
            continue
        for corners in _corners(path["items"]):
            x0, y0, x1, y1, x2, y2 = corners
            size = abs((x1 - x0) * (y2 - y0) - (x2 - x0) * (y1 - y0))
            if path["seqno"] > last + 1 or not area / 2 < size < area * 2:
                if len(series) >= fewest:
                    yield np.reshape(series, (-1, 3, 2))
                series, area = [], size
            series.append(corners)
            last = path["seqno"]
    if len(series) >= fewest:
        yield np.reshape(series, (-1, 3, 2))


def _corners(items: list[tuple[Any, ...]]) -> Iterator[tuple[float, ...]]:
    outline: list[tuple[float, float]] = []
    for kind, *points in items:
        if kind == "re":
            left, top, right, bottom = points[0]
            yield left, top, right, top, left, bottom
        elif kind == "qu":
            yield *points[0][0], *points[0][1], *points[0][2]
        elif kind == "l":
            # A turned rectangle comes as three or four lines.
            outline = [*outline, points[1]] if outline[-1:] == [points[0]] else points
            if len(outline) == 4:
                yield *outline[1], *outline[0], *outline[2]


def lattice_cells(rectangles: Floats, pitch: float) -> Ints:
    """(m, 2) integer lattice coordinates for (n, 3, 2) rectangles. Those off the lattice drop out.

    The lattice's step is `pitch` times a rectangle's edges. That first estimate is refined by
    least squares. The origin and the directions of the axes are arbitrary.
    """
    edges = rectangles[:, 1:] - rectangles[:, :1]
    centres = rectangles[:, 0] + edges.sum(axis=1) / 2
    # Rewriters start a rectangle from any corner, so each one's edges are matched to the first's.
    swapped = abs(edges[:, 0] @ edges[0, 0]) < abs(edges[:, 1] @ edges[0, 0])
    edges = np.where(swapped[:, None, None], edges[:, ::-1], edges)
    edges *= np.sign((edges * edges[0]).sum(axis=2, keepdims=True))
    basis = pitch * edges.mean(axis=0)
    if not abs(np.linalg.det(basis)) > 1e-9:
        return np.empty((0, 2), int)

    # So small a rectangle gives the pitch only roughly, so the fit grows outward from the middle.
    origin = centres[np.hypot(*(centres - np.median(centres, axis=0)).T).argmin()]
    places = (centres - origin) @ np.linalg.inv(basis)
    known = np.column_stack((centres - origin, np.ones(len(centres))))
    for reach in (6, 12, 24, np.inf):
        near = (abs(places).max(axis=1) < reach) & (abs(places - places.round()).max(axis=1) < 0.4)
        fit, _, rank, _ = np.linalg.lstsq(known[near], places[near].round())
        if rank == 3:
            places = known @ fit
    cells: Ints = (
        places[abs(places - places.round()).max(axis=1) < _OFF_LATTICE].round().astype(int)
    )
    return cells
