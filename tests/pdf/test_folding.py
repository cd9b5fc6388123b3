"""A copy changes the producer's own numbers, and adds one only where there is none."""

import random
import re

import pikepdf
import pymupdf
import pytest

from tests.support.traps import (
    TRAPS,
    add_page,
    build,
    glyphs_placed_absolutely,
    helvetica,
    lines,
    text,
)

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


def parsed(content):
    with pikepdf.new() as pdf:
        return [
            (str(operator), operands[0] if operands else None)
            for operands, operator in pikepdf.parse_content_stream(pdf.make_stream(content))
        ]


def test_no_number_leads_a_show_that_has_character_spacing(library, tmp_path):
    """PDF.js would add the spacing for the number too, and part a later word."""

    def kerned_by_spacing(line):
        words = (f"-0.9 Tc ({word[0]}) Tj 0 Tc ({word[1:]} ) Tj" for word in line.split())
        return f"{' '.join(words)} T*"

    _, new = contents(library, tmp_path, lambda pdf: add_page(pdf, text(1, show=kerned_by_spacing)))
    spacing, leading = 0, []
    for operator, operand in parsed(new):
        if operator == "Tc":
            spacing = operand
        elif operator == "TJ" and isinstance(operand[0], int):
            leading.append(spacing)

    assert len(leading) > 300
    assert set(leading) == {0}


# pypdf takes half of this font's code 32, which no page shows, for the least gap between words.
WIDTHS = [500, *(round(1000 * pymupdf.Font("helv").glyph_advance(c)) for c in range(33, 127))]
WIDE_SPACE = {"FirstChar": 32, "LastChar": 126, "Widths": WIDTHS}


def tight(line):
    return "[({})] TJ T*".format(line.replace(" ", ")-245("))


def tight_and_placed(line):
    steps = [(sum(WIDTHS[ord(c) - 32] for c in word) + 245) * 0.011 for word in line.split()]
    shown = (f"({word}) Tj {step:.3f} 0 Td" for word, step in zip(line.split(), steps, strict=True))
    return f"{' '.join(shown)} {-sum(steps):.3f} -16 Td"


@pytest.mark.parametrize("show", [tight, tight_and_placed])
def test_a_gap_at_the_threshold_of_pypdf_keeps_its_own_number(show, library, tmp_path):
    def fill(pdf):
        add_page(pdf, text(1, show=show), font=helvetica(**WIDE_SPACE))

    def large_numbers(content):
        return [each for each in NUMBER.findall(content) if b"." in each or abs(int(each)) > 100]

    old, new = contents(library, tmp_path, fill)
    arrays = [operand for operator, operand in parsed(new) if operator == "TJ"]
    added = [[n for n in array if isinstance(n, int) and n != -245] for array in arrays]

    assert library.layout(library.add(tmp_path / "master.pdf")).gap_count > 340
    assert large_numbers(new) == large_numbers(old)
    assert sum(map(any, added)) > 30
    assert not any(map(sum, added))  # so each placing jumps as far as it did


def test_a_gap_that_cannot_be_kept_from_pypdf_is_not_used(library, tmp_path):
    def fill(pdf):
        add_page(pdf, text(1, "0.2 Tc", tight), font=helvetica(**WIDE_SPACE))

    assert library.layout(library.add(build(tmp_path / "master.pdf", fill))).gap_count == 0


def test_text_that_packs_very_well_gets_fewer_gaps_and_does_not_outgrow_the_limit(
    library, tmp_path
):
    def glyph_by_glyph(line):
        steps = [0.011 * WIDTHS[ord(letter) - 32] if letter > " " else 3.058 for letter in line]
        shown = (f"({letter}) Tj {step:.3f} 0 Td" for letter, step in zip(line, steps, strict=True))
        return f"{' '.join(shown)} {-sum(steps):.3f} -10 Td"

    def fill(pdf):
        chance, words = random.Random(1), " ".join(lines(0, 3)).split()
        for _ in range(3):
            shown = (glyph_by_glyph(" ".join(chance.choices(words, k=12))) for _ in range(70))
            add_page(pdf, f"BT /F1 11 Tf 60 760 Td {' '.join(shown)} ET")

    master = build(tmp_path / "master.pdf", fill)
    number, copy = library.mark(master, methods=("spacing",))

    assert copy.stat().st_size < 1.1 * master.stat().st_size + 3 * 1600
    assert 300 < library.layout(library.add(master)).gap_count < 2000
    assert library.named(copy) == {number: ("spacing",)}
