"""Format 2 finds gaps in any script, and every extractor still finds the same words."""

import numpy as np
import pikepdf
import pymupdf
import pytest

from sipmark.formats import FORMAT_2
from sipmark.methods.spacing.moves import MOST_MOVE
from sipmark.pdf.content.reader import ContentReader
from sipmark.pdf.words import COLUMN_BASELINE
from sipmark.survey.text import survey_text
from tests.support import looks
from tests.support.cameras import screenshot, shown
from tests.support.scripts import SCRIPTS, cjk_font, stacked, unspaced
from tests.support.traps import add_page, build, lines, text

SPACING = {"methods": ("spacing",)}


def ink_of(path):
    with pikepdf.open(path) as pdf:
        (found,) = ContentReader(pdf, 1, any_script=True).read(pdf.pages[0].obj).texts
    return found.glyphs.ink


def moves(master, copy):
    """The master's glyphs, and how many ems each has moved."""
    old, new = ink_of(master), ink_of(copy)
    return old, (new.x - old.x + 1j * (new.y - old.y)) / old.em


def assert_same_words(master, copy):
    assert looks.words_in_pdfium(copy) == looks.words_in_pdfium(master)
    assert looks.extracted_words(copy) == looks.extracted_words(master) != []


@pytest.mark.parametrize("kind", SCRIPTS)
def test_a_page_carries_spacing_unharmed(kind, library, tmp_path, programs):
    fill, fewest_gaps = SCRIPTS[kind]
    master = build(tmp_path / "master.pdf", fill)
    number, copy = library.mark(master, **SPACING)
    library.add_innocents(master, 100)

    assert library.layout(library.copy(number).master).gap_count >= fewest_gaps
    assert 0.02 < abs(moves(master, copy)[1]).max() < MOST_MOVE + 0.002
    assert_same_words(master, copy)
    assert library.named(copy) == {number: ("spacing",)}
    with pikepdf.open(copy) as pdf:
        pdf.pages[0].contents_add(b"0.9 0 0 0.9 31 17 cm ", prepend=True)
        pdf.save(tmp_path / "scaled.pdf")
    assert library.named(tmp_path / "scaled.pdf") == {number: ("spacing",)}


@pytest.mark.parametrize("kind", ["Arabic", "Hebrew", "Devanagari"])
def test_letters_that_may_join_are_never_parted(kind, library, tmp_path):
    master = build(tmp_path / "master.pdf", SCRIPTS[kind][0])
    ink, moved = moves(master, library.mark(master, **SPACING)[1])
    touching = abs(np.diff(ink.x) - ink.width[:-1]) < 0.01

    assert touching.sum() > 500
    assert abs(np.diff(moved))[touching].max() < 1e-6


def test_thai_clusters_stay_whole_and_part_very_little(library, tmp_path):
    master = build(tmp_path / "master.pdf", SCRIPTS["Thai"][0])
    ink, moved = moves(master, library.mark(master, **SPACING)[1])
    mark = ink.width[1:] == 0

    assert np.count_nonzero(moved[1:][mark].round(3)) > 200
    assert abs(np.diff(moved))[mark].max() < 1e-6
    assert abs(np.diff(moved)).max() < 0.024


def test_ruby_stays_with_its_base(library, tmp_path):
    def fill(pdf):
        shown = [
            f"/F1 12 Tf 1 0 0 1 60 {y} Tm <{row.encode('utf-16-be').hex()}> Tj "
            f"/F1 6 Tf 1 0 0 1 180 {y + 12} Tm <{'かんじか'.encode('utf-16-be').hex()}> Tj"
            for y, row in zip(range(730, 0, -24), unspaced("山川日月火水木金土"), strict=False)
        ]
        add_page(pdf, f"BT {' '.join(shown)} ET", font=cjk_font(pdf, "Japan1", "UniJIS-UCS2-H"))

    master = build(tmp_path / "master.pdf", fill)
    ink, moved = moves(master, library.mark(master, **SPACING)[1])
    under_ruby = (ink.x >= 180) & (ink.x < 204)

    assert abs(moved[under_ruby]).max() < 1e-6 < 0.02 < abs(moved).max()


@pytest.mark.parametrize("ruby", ["か", "かん"])
def test_ruby_that_is_level_with_its_base_in_a_column_stays(ruby, library, tmp_path):
    def column(letters, size, x, y):
        shown = " 0 -1 Td ".join(f"<{letter.encode('utf-16-be').hex()}> Tj" for letter in letters)
        return f"{size} 0 0 {size} {x} {y} Tm {shown}"

    def fill(pdf):
        shown = [
            f"{column(row[:10], 12, x, 700)} {column(ruby, 6, x + 12, 592)} "
            + column(row[10:24], 12, x, 580)
            for x, row in zip(range(550, 50, -24), unspaced("山川日月火水木金土"), strict=False)
        ]
        font = cjk_font(pdf, "Japan1", "UniJIS-UCS2-H")
        add_page(pdf, f"BT /F1 1 Tf {' '.join(shown)} ET", font=font)

    master = build(tmp_path / "master.pdf", fill)
    ink, moved = moves(master, library.mark(master, **SPACING)[1])
    ruby_or_base = (ink.em == 6) | (ink.y == 592)

    assert abs(moved[ruby_or_base]).max() < 1e-6 < 0.02 < abs(moved).max()


def test_a_stacked_glyph_on_the_edge_stays_on_the_page(library, tmp_path):
    master = build(tmp_path / "master.pdf", stacked)
    on_edge = ink_of(master).y == 0

    assert on_edge.sum() > 20
    assert ink_of(library.mark(master, **SPACING)[1]).y[on_edge].min() > 1e-3


@pytest.mark.parametrize(("width", "corner"), [(1000, (550, 286.56)), (0, (544, 276))])
def test_a_stacked_glyph_of_no_width_hangs_from_its_origin(width, corner):
    with pikepdf.new() as pdf:
        stacked(pdf, DW=width)
        words = survey_text(pdf, 1000, FORMAT_2.survey_rules).layout.words

    assert words.start.max(axis=0) == pytest.approx(np.add(corner, (12 * COLUMN_BASELINE, 0)))


@pytest.mark.parametrize("kind", ["Japanese", "vertical font"])
def test_a_screenshot_of_text_without_spaces_names_its_copy(kind, library, tmp_path):
    master = build(tmp_path / "master.pdf", SCRIPTS[kind][0])
    number, copy = library.mark(master, **SPACING)
    library.add_innocents(master, 1000)
    screenshot(shown(copy)).save(tmp_path / "page.png")

    assert library.named(tmp_path / "page.png") == {number: ("spacing",)}


@pytest.mark.parametrize(("scale", "most_points"), [(1, 1.5), (4, 6)])
def test_large_type_moves_less_and_still_traces(scale, most_points, library, tmp_path):
    def slide(pdf):
        rows = " ".join(f"({line[:58]}) Tj T*" for line in lines(1, 22))
        content = f"{scale} 0 0 {scale} 0 0 cm BT /F1 32 Tf 40 TL 30 900 Td {rows} ET"
        add_page(pdf, content, MediaBox=[0, 0, 960 * scale, 960 * scale])

    master = build(tmp_path / "master.pdf", slide)
    number, copy = library.mark(master, **SPACING)
    library.add_innocents(master, 1000)
    ink, moved = moves(master, copy)

    assert 0.8 < abs(moved * ink.em).max() / most_points < 1.03
    assert library.named(copy) == {number: ("spacing",)}
    screenshot(shown(copy)).save(tmp_path / "page.png")
    assert library.named(tmp_path / "page.png") == {number: ("spacing",)}


def singly(line, gap):
    """Each word is a show of its own, placed by a move, with so many ems between words."""
    steps = [round(pymupdf.get_text_length(word, fontsize=11) + 11 * gap, 3) for word in line]
    placed = " ".join(f"({word}) Tj {step} 0 Td" for word, step in zip(line, steps, strict=True))
    return f"{placed} {-sum(steps):.3f} -16 Td"


@pytest.mark.parametrize(
    ("gap", "between"),
    [
        (0.18, ""),
        (0.4, "[(one)-400(La)-150(TeX)-400(two)]TJ 0 -16 Td"),
        (0.4, "[(one)-400(ab)486(ba)-400(two)]TJ 0 -16 Td"),
    ],
    ids=["tight words shown singly", "a gap on Poppler's threshold", "a letter drawn twice"],
)
def test_close_calls_of_an_extractor_stay_as_they_were(gap, between, library, tmp_path, programs):
    shown = " ".join(f"{singly(line.split(), gap)} {between}" for line in lines(4, 22))

    def fill(pdf):
        add_page(pdf, f"BT /F1 11 Tf 30.1 760 Td {shown} ET"), add_page(pdf, text(1))

    master = build(tmp_path / "master.pdf", fill)
    for _ in range(3):
        assert_same_words(master, library.mark(master, **SPACING)[1])
