"""A method and a format that exist only here mark, trace and report with no other change."""

from dataclasses import replace

import numpy as np
import pymupdf
import pytest
from pikepdf import Array

from sipmark.codec.frames import GapCode
from sipmark.formats import CURRENT_FORMAT, Part
from sipmark.imaging.transforms import transformed
from sipmark.methods.method import Measurement, Method, Overlay
from sipmark.pdf.content.reader import content_streams
from sipmark.tracing.report import evidence_report
from tests.support.library import Library
from tests.support.pdfs import prose_pdf

CELLS = 200
PLACES = np.array([(40.0 + 5 * (cell % 50), 8.0 + 5 * (cell // 50)) for cell in range(CELLS)])


class Dots(Method):
    """Black dots at the foot of the first page, read from pictures alone."""

    carrier = "dots in the margin"

    def install(self, master):
        page, dots = master.pdf.pages[0].obj, master.pdf.make_stream(b"")
        page.Contents = Array([dots, *content_streams(page)])
        return {"hole": np.array(master.holes.stream_hole(dots, b"", 2000))}

    def fill(self, plan, template, key, number):
        dots = PLACES[GapCode(key, CELLS).marks(number)]
        content = "".join(f"{x - 1.5} {y - 1.5} 3 3 re f\n" for x, y in dots)
        yield template.stream_filling(int(plan["hole"]), content.encode())

    def reads_back(self, plan, copy, key, number):
        return len(copy[0].get_drawings()) >= GapCode(key, CELLS).marks(number).sum()

    def measure_picture(self, layout, view):
        x, y = transformed(view.to_pixels, PLACES).round().astype(int).T
        darker = view.master[y, x] - view.picture[y, x]
        return [Measurement(np.arange(CELLS), darker - darker.mean())]

    def code(self, key, master, layout):
        return GapCode(key, CELLS)

    def overlay(self, layout, measurement):
        corners = PLACES[:, None] + [[-2, -2], [2, -2], [2, 2], [-2, 2]]
        return Overlay(corners, measurement.weights > 0, "dots", "Dark dots.", "dots were drawn.")


DOTS = Dots()
DOTTED = replace(
    CURRENT_FORMAT,
    version=99,
    method_parts=(*CURRENT_FORMAT.method_parts, ("dots", Part(f"{__name__}:DOTS"))),
)


@pytest.fixture
def library(tmp_path):
    return Library(tmp_path / "library", format=DOTTED)


def screenshot(copy):
    with pymupdf.open(copy) as document:
        document[0].get_pixmap(dpi=120).save(picture := copy.with_suffix(".png"))
    return picture


def test_a_fourth_method_marks_traces_and_reports(library, tmp_path):
    master = prose_pdf(tmp_path / "book.pdf")
    number, copy = library.mark(master, methods=("dots",))
    library.add_innocents(master, 100)

    verdict = library.trace(picture := screenshot(copy))
    report = evidence_report([picture], verdict, library, {})

    assert [(match.number, match.methods) for match in verdict.matches] == [(number, ("dots",))]
    assert "dots in the margin" in report
    assert f"Of {CELLS} measured dots, <strong>{CELLS}</strong>" in report


def test_one_master_has_copies_of_two_formats(library, tmp_path):
    master = prose_pdf(tmp_path / "book.pdf")
    old, old_copy = library.mark(master, format=CURRENT_FORMAT)
    new, new_copy = library.mark(master)

    assert library.named(screenshot(old_copy)) == {old: ("spacing",)}
    assert library.named(screenshot(new_copy)) == {new: ("spacing", "dots")}
