"""Format 2's grid and graph show on no paper, in no viewer, and to no search for a label."""

import io
import re
import subprocess
from functools import cache

import numpy as np
import pikepdf
import pymupdf
import pypdfium2
import pytest
from pikepdf import Array, Dictionary, Name
from PIL import Image

from sipmark.formats import FORMAT_1
from tests.support import looks
from tests.support.features import archival, for_print
from tests.support.image_pages import remarks
from tests.support.rewrites import REWRITES, extract_pages
from tests.support.traps import add_page, build, text

PAPERS = {"white": (255, 255, 255), "sepia": (244, 232, 200), "dark": (30, 30, 34)}
STAVES = "0.5 w " + "".join(f"60 {y} m 550 {y} l S " for y in range(100, 700, 40))
SLIDE = "0.5 0.7 1 rg 0 0 612 500 re f"


def in_pdfium(path, paper):
    with pypdfium2.PdfDocument(path) as document:
        return document[0].render(1, fill_color=(*paper, 255)).to_pil().convert("RGB")


def on_paper(clear, paper):
    return Image.alpha_composite(Image.new("RGBA", clear.size, paper), clear).convert("RGB")


def in_mupdf(path, paper):
    with pymupdf.open(path) as document:
        return on_paper(Image.open(io.BytesIO(document[0].get_pixmap(alpha=True).tobytes())), paper)


@cache
def _clear_in_poppler(path):
    command = ["pdftocairo", "-png", "-transp", "-singlefile", "-r", "72", path, "-"]
    shown = subprocess.run(command, capture_output=True, check=True).stdout
    return Image.open(io.BytesIO(shown)).convert("RGBA")


def in_poppler(path, paper):
    return on_paper(_clear_in_poppler(path), paper)


def darkening(master, copy, viewer, paper):
    return np.asarray(viewer(master, paper), int) - np.asarray(viewer(copy, paper), int)


def page_of(content, declare=lambda pdf: None, **resources):
    def fill(pdf):
        page = add_page(pdf, content)
        for kind, listed in resources.items():
            page.Resources[f"/{kind}"] = listed
        declare(pdf)

    return fill


def ink(name):
    shade = Dictionary(FunctionType=2, Domain=[0, 1], C0=[0, 0, 0, 0], C1=[0, 0.6, 1, 0], N=1)
    return Array([Name.Separation, Name(name), Name.DeviceCMYK, shade])


DEFAULT_GREY = Dictionary(DefaultGray=[Name.CalGray, Dictionary(WhitePoint=[0.9505, 1, 1.089])])
TINTED = {
    "score": page_of(STAVES),
    "slide": page_of(SLIDE),
    "left open": page_of("q q 2 0 0 2 0 0 cm 0.5 0.7 1 rg 0 0 306 250 re f"),
    "default grey": page_of(STAVES, ColorSpace=DEFAULT_GREY),
    "black as a separation": page_of(STAVES, ColorSpace=Dictionary(K=ink("/Black"))),
    "nested within the limit": page_of("q " * 27 + SLIDE + " Q" * 27, archival(2)),
    "X-4": page_of(SLIDE, for_print("PDF/X-4")),
}
UNTINTED = {
    "allows no transparency/A-1": page_of(SLIDE, archival(1)),
    "allows no transparency/X-1a": page_of(STAVES, for_print("PDF/X-1:2001")),
    "allows no transparency/no intent": page_of(STAVES, archival(2, intent=False)),
    "nested as deeply/": page_of("q " * 28 + SLIDE + " Q" * 28, archival(2)),
    "black plate/": page_of("/S CS " + STAVES, ColorSpace=Dictionary(S=ink("/Orange"))),
    "black plate/palette": page_of(
        STAVES, ColorSpace=Dictionary(S=[Name.Indexed, ink("/Orange"), 0, b"\xff"])
    ),
    "knockout/": lambda pdf: add_page(pdf, SLIDE, Group=Dictionary(S=Name.Transparency, K=True)),
    "overprint/": page_of("/O gs " + SLIDE, ExtGState=Dictionary(O=Dictionary(op=True))),
}


@pytest.mark.parametrize("kind", TINTED)
def test_a_tint_darkens_every_paper_by_three_levels_at_most(kind, library, tmp_path, programs):
    master = build(tmp_path / "master.pdf", TINTED[kind], force_version="1.3")
    _, copy = library.mark(master, methods=("grid",))

    for viewer in (in_pdfium, in_mupdf, in_poppler):
        for name, paper in PAPERS.items():
            darker = darkening(master, copy, viewer, paper)
            assert -1 <= darker.min() <= darker.max() <= 4, (viewer, name)
            assert name != "white" or (darker[..., 2] >= 2).sum() > 20_000, viewer
    assert copy.read_bytes().startswith(b"%PDF-1.4")
    assert remarks(library) == ""


@pytest.mark.parametrize("kind", UNTINTED)
def test_a_page_that_cannot_take_a_tint_is_not_painted_on(kind, library, tmp_path, programs):
    master = build(tmp_path / "master.pdf", UNTINTED[kind], force_version="1.3")
    number, copy = library.mark(master, methods=("grid",))

    for viewer in (in_pdfium, in_mupdf, in_poppler):
        assert not darkening(master, copy, viewer, PAPERS["dark"]).any()
    assert looks.differences(master, copy) == (0, 0)
    assert copy.read_bytes().startswith(b"%PDF-1.3")
    assert library.named(copy) == {number: ("grid",)}
    assert re.match(f"Left out the tint on page 1: .*{kind.partition('/')[0]}", remarks(library))


def test_specks_paint_nothing_even_on_a_larger_sheet(library, master, tmp_path):
    old, new = (
        library.mark(master, methods=("grid",), **options)[1]
        for options in ({"format": FORMAT_1}, {})
    )
    for path in (master, old, new):
        with pikepdf.open(path, allow_overwriting_input=True) as pdf:
            pdf.pages[0].MediaBox = [-700, -200, 900, 1200]
            pdf.save(path)

    assert darkening(master, old, in_pdfium, PAPERS["dark"]).any()
    assert not darkening(master, new, in_pdfium, PAPERS["dark"]).any()


def test_a_printer_that_ignores_opacity_prints_no_black_cells(library, tmp_path, programs):
    master = build(tmp_path / "score.pdf", TINTED["score"])
    before, after = (
        np.asarray(looks.rendered(REWRITES["PostScript"](pdf, tmp_path / "printed.pdf")), int)
        for pdf in (master, library.mark(master)[1])
    )

    assert abs(before - after).mean() < 0.5


def test_blank_pages_on_one_sheet_are_each_read(library, tmp_path, programs):
    master = build(tmp_path / "blank.pdf", lambda pdf: [pdf.add_blank_page() for _ in range(4)])
    number, copy = library.mark(master, methods=("grid",))
    sheet = REWRITES["four on a sheet"](copy, tmp_path / "sheet.pdf")

    (key,) = library.keys()
    with pymupdf.open(sheet) as document:
        tags = library.format.methods["grid"].read_page(document[0], [key])
    assert [tag.number for tag in tags] == [number]


def names_in(path):
    with pikepdf.open(path) as pdf:
        dictionaries = (
            each.stream_dict if isinstance(each, pikepdf.Stream) else each for each in pdf.objects
        )
        written = b" ".join(d.unparse(True) for d in dictionaries if isinstance(d, pikepdf.Object))
    return set(re.findall(r"/[^\s/\[\]<>()]+", written.decode("latin-1")))


def test_added_names_follow_the_documents_own(library, tmp_path):
    added = []
    for form, layer, state, font in (("Fm07", "MC2", "GS0", "TT0"), ("R8", "R9", "R10", "R7")):

        def fill(pdf, names=(form, layer, state, font)):
            drawn = pdf.make_stream(b"", Subtype=Name.Form, BBox=[0, 0, 1, 1])
            page = add_page(pdf, STAVES)
            values = drawn, Dictionary(), Dictionary(), page.Resources.Font.F1
            kinds = ("/XObject", "/Properties", "/ExtGState", "/Font")
            listed = zip(kinds, names, values, strict=True)
            page.Resources = {kind: {f"/{name}": value} for kind, name, value in listed}

        master = build(tmp_path / f"{form}.pdf", fill)
        added.append(names_in(library.mark(master)[1]) - names_in(master))

    assert added[0] & added[1] <= {"/ca", "/CA"}
    assert {"/Fm08", "/MC3", "/GS1"} <= added[0]
    assert all(re.fullmatch(r"/R\d+", name) for name in added[1] - {"/ca", "/CA"})


def test_the_graph_is_read_from_a_page_that_lost_its_unused_resources(library, tmp_path, programs):
    master = build(tmp_path / "master.pdf", lambda pdf: [add_page(pdf, text(n)) for n in (1, 2)])
    number, copy = library.mark(master, methods=("graph",))
    cleaned = REWRITES["cleaned"](extract_pages(copy, tmp_path / "1.pdf", [1]), tmp_path / "2.pdf")

    assert library.named(cleaned) == {number: ("graph",)}
