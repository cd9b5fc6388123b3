"""Format 1's tint shows a little, and only by the means that a file's level allows."""

import numpy as np
import pikepdf
import pytest
from pikepdf import Dictionary, Name

from sipmark.formats import FORMAT_1
from tests.support import looks
from tests.support.features import archival, for_print
from tests.support.library import Library
from tests.support.traps import add_page, build, text


@pytest.fixture
def library(tmp_path):
    return Library(tmp_path / "library", format=FORMAT_1)


def scan(declare=lambda pdf: None, content="q 612 0 0 792 0 0 cm /Scan Do Q"):
    def fill(pdf):
        levels = np.full((264, 204), 255, np.uint8)
        levels[60:200:6, 30:170] = 0
        image = pdf.make_stream(
            levels.tobytes(), Subtype=Name.Image, Width=204, Height=264,
            ColorSpace=Name.DeviceGray, BitsPerComponent=8,
        )  # fmt: skip
        add_page(pdf, content).Resources.XObject = Dictionary(Scan=image)
        declare(pdf)

    return fill


@pytest.mark.parametrize(
    ("declare", "version", "blends"),
    [
        (lambda pdf: None, "1.7", True),
        (lambda pdf: None, "1.3", False),
        (archival(1), "1.4", False),
        (archival(2), "1.7", True),
        (for_print("PDF/X-1:2001"), "1.4", False),
        (for_print("PDF/X-4"), "1.6", True),
    ],
    ids=["plain", "1.3", "A-1", "A-2", "X-1a", "X-4"],
)
def test_a_scan_is_tinted_and_nothing_is_hidden(
    declare, version, blends, library, tmp_path, programs
):
    master = build(tmp_path / "scan.pdf", scan(declare), force_version=version)
    number, copy = library.mark(master)
    darker = np.asarray(looks.rendered(master), int) - np.asarray(looks.rendered(copy), int)

    assert darker.min() == 0
    assert 2 <= darker.max() <= 4
    assert library.named(copy) == {number: ("grid", "graph")}
    with pikepdf.open(copy) as pdf:
        assert ("/ExtGState" in pdf.pages[0].Resources) == blends


def test_pdf_a_without_an_output_intent_gets_no_device_colour(library, tmp_path, programs):
    master = build(tmp_path / "blank.pdf", scan(archival(2, intent=False), content=""))
    number, copy = library.mark(master)

    assert library.named(copy) == {number: ("grid", "graph")}
    assert looks.differences(master, copy)[0] <= 6
    with pikepdf.open(copy) as pdf:
        forms = [x for x in pdf.pages[0].Resources.XObject.values() if x.Subtype == Name.Form]
        used = {str(op.operator) for form in forms for op in pikepdf.parse_content_stream(form)}
    assert used == {"cs", "sc", "re", "m", "l", "f"}


def test_a_tint_on_top_is_not_misled_by_what_the_page_leaves_open(library, tmp_path, programs):
    tidy, untidy = (
        library.mark(build(tmp_path / f"{name}.pdf", fill, force_version="1.7"))[1]
        for name, fill in (
            ("tidy", scan()),
            ("untidy", scan(content="612 0 0 792 0 0 cm q q /Scan Do")),
        )
    )
    areas = [np.count_nonzero(np.asarray(looks.rendered(copy)) == 252) for copy in (tidy, untidy)]

    assert areas[1] == pytest.approx(areas[0], rel=0.15)
    assert areas[0] > 10_000


def test_the_sparse_pages_of_prose_are_not_tinted(library, tmp_path):
    def book(pdf):
        add_page(pdf, "BT /F1 30 Tf 200 500 Td (A title) Tj ET")
        add_page(pdf, text(1))
        scan()(pdf)
        add_page(pdf, text(2))

    layout = library.layout(library.add(build(tmp_path / "book.pdf", book)))

    assert layout.few_gaps.tolist() == [False, False, True, False]
