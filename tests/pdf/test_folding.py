"""Format 2 changes the producer's own numbers, and adds one only where there is none."""

import re

import pikepdf
import pytest

from tests.support.traps import TRAPS, add_page, build, glyphs_placed_absolutely, text

NUMBER = re.compile(rb"-?[\d.]+")


def kerned(line):
    return "[({})] TJ T*".format(line.replace(" ", ")-275("))


def contents(library, tmp_path, fill):
    """The first page's content in the master and in a copy."""
    master = build(tmp_path / "master.pdf", fill)
    with (
        pikepdf.open(master) as before,
        pikepdf.open(library.mark(master, methods=("spacing",))[1]) as after,
    ):
        return [pdf.pages[0].Contents.read_bytes().strip() for pdf in (before, after)]


@pytest.mark.parametrize(
    "fill",
    [
        lambda pdf: add_page(pdf, text(1, show=kerned)),
        TRAPS["each word placed"],
        TRAPS["each glyph placed"],
        glyphs_placed_absolutely,
    ],
    ids=["TJ", "Tm", "Td", "Tm for each glyph"],
)
def test_a_copy_differs_only_in_the_values_of_its_masters_numbers(fill, library, tmp_path):
    old, new = contents(library, tmp_path, fill)
    changed = [a != b for a, b in zip(NUMBER.findall(old), NUMBER.findall(new), strict=True)]

    assert NUMBER.sub(b"0", new) == NUMBER.sub(b"0", old)
    assert sum(changed) > 250
    assert len(new) < 1.02 * len(old)


def test_an_added_number_is_spelled_as_a_producer_would(library, tmp_path):
    _, new = contents(library, tmp_path, TRAPS["font without widths"])
    added = re.findall(rb"\)([^()\]]+)\(", new)

    assert len(added) > 300
    assert all(re.fullmatch(rb"0|-?[1-9]\d?", number) for number in added)
