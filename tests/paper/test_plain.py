import random

import numpy as np
import pikepdf
import pymupdf
import pytest

from sipmark import paper
from sipmark.errors import RefusedError, UsageError
from tests.support.pdfs import prose_pdf

ALGORITHMS = [("spacing", 1), ("grid", 1), ("graph", 1), ("graph", 2)]
each_algorithm = pytest.mark.parametrize(("method", "rpg"), ALGORITHMS)


@pytest.fixture
def master(tmp_path):
    return prose_pdf(tmp_path / "master.pdf", pages=3, justified=True)


@pytest.fixture
def copy(tmp_path):
    return tmp_path / "copy.pdf"


def words(path):
    with pymupdf.open(path) as document:
        return [word for page in document for word in page.get_text("words")]


def pixels(path):
    with pymupdf.open(path) as document:
        return np.frombuffer(document[0].get_pixmap(dpi=100).samples, np.uint8).astype(int)


def rewrite(path, change, **options):
    with pikepdf.open(path, allow_overwriting_input=True) as pdf:
        change(pdf)
        pdf.save(path, **options)


@each_algorithm
def test_the_papers_example_comes_back_after_a_resave(master, copy, tmp_path, method, rpg):
    assert paper.extract(master, method, rpg) is None
    paper.embed(master, copy, 4, method, rpg)
    with pymupdf.open(copy) as document:
        document.save(tmp_path / "resaved.pdf", garbage=3, use_objstms=True)
    for file in (copy, tmp_path / "resaved.pdf"):
        found = paper.extract(file, method, rpg)
        assert (found.number, found.permutation) == (4, (4, 7, 6, 1, 5, 3, 2))
    others = [other for other in ALGORITHMS if other != (method, rpg)]
    assert [paper.extract(copy, *other) for other in others] == [None] * 3


@each_algorithm
@pytest.mark.parametrize("number", [1, 12, 2**53 - 1])
def test_numbers_of_any_length_come_back(tmp_path, copy, method, rpg, number):
    master = prose_pdf(tmp_path / "book.pdf", pages=34 if number > 12 else 1)
    paper.embed(master, copy, number, method, rpg)
    assert paper.extract(copy, method, rpg).number == number


def test_spacing_widens_the_gaps_of_the_1d_form(tmp_path, copy):
    master = prose_pdf(tmp_path / "ragged.pdf", pages=1)
    paper.embed(master, copy, 4, "spacing")
    before, after = words(master), words(copy)
    assert [word[4] for word in after] == [word[4] for word in before]
    moves = np.array([new[0] - old[0] for old, new in zip(before, after, strict=True)])
    in_line = np.diff([word[1] for word in before]) == 0
    widened = np.diff(moves)[in_line] > 0.2
    assert (widened.nonzero()[0] + 1).tolist() == [4, 14, 20, 22, 33, 38, 44]
    assert abs(moves).max() < 0.7
    assert abs(moves[:-1][~in_line]).max() < 0.02  # lines end where they did


def test_spacing_reads_through_jitter(master, copy):
    chance = random.Random(1)

    def jitter(pdf):
        for page in pdf.pages:
            instructions = []
            for operands, operator in pikepdf.parse_content_stream(page):
                if str(operator) == "Tj":
                    parts = [(f"{w} ", chance.randint(-25, 25)) for w in str(operands[0]).split()]
                    operands = [pikepdf.Array([item for part in parts for item in part])]
                    operator = pikepdf.Operator("TJ")
                instructions.append((operands, operator))
            page.Contents = pdf.make_stream(pikepdf.unparse_content_stream(instructions))

    rewrite(master, jitter)
    assert paper.extract(master, "spacing") is None
    paper.embed(master, copy, 349, "spacing")
    assert paper.extract(copy, "spacing").number == 349


def test_an_array_that_lost_a_page_gives_no_number(master, copy):
    paper.embed(master, copy, 30_000, "spacing")
    rewrite(copy, lambda pdf: pdf.pages.remove(p=2))
    assert paper.extract(copy, "spacing") is None


def test_a_number_too_long_is_refused_with_the_capacity(master, copy, tmp_path):
    with pytest.raises(RefusedError, match=r"needs 4,225 word gaps.* up to 65,535"):
        paper.embed(master, copy, 2**31, "spacing")
    assert list(tmp_path.iterdir()) == [master]
    paper.embed(master, copy, 65_535, "spacing")


def test_the_grid_is_unseen_and_found_on_any_page(master, copy):
    def turn_and_crop(pdf):
        pdf.pages[0].Rotate, pdf.pages[0].CropBox = 90, [30, 40, 560, 800]

    rewrite(master, turn_and_crop)
    paper.embed(master, copy, 43, "grid")
    assert abs(pixels(copy) - pixels(master)).max() <= 1
    rewrite(copy, lambda pdf: pdf.pages.reverse())
    assert paper.extract(copy, "grid").number == 43


def test_a_graph_with_a_lost_reference_gives_no_number(master, copy):
    paper.embed(master, copy, 4, "graph")
    rewrite(copy, lambda pdf: pdf.Root.Pages.XXk0.__delitem__(1))
    assert paper.extract(copy, "graph") is None


@each_algorithm
def test_the_file_stays_the_kind_it_was(master, copy, method, rpg):
    lock = pikepdf.Encryption(user="open", owner="own", allow=pikepdf.Permissions(extract=False))
    rewrite(master, lambda pdf: None, encryption=lock, linearize=True, min_version="1.7")
    with pytest.raises(RefusedError, match="needs a password"):
        paper.embed(master, copy, 5, method, rpg)
    paper.embed(master, copy, 5, method, rpg, passwords=["open"])
    assert paper.extract(copy, method, rpg, passwords=["open"]).number == 5
    with pikepdf.open(copy, password="open") as pdf:
        assert (pdf.is_linearized, pdf.pdf_version, pdf.allow.extract) == (True, "1.7", False)
        assert len(pdf.pages) == 3


def test_only_an_untouched_plain_copy_is_replaced(master, copy, tmp_path):
    paper.embed(master, copy, 4, "spacing")
    paper.embed(master, copy, 5, "grid")
    assert (paper.extract(copy, "spacing"), paper.extract(copy, "grid").number) == (None, 5)

    rewrite(copy, lambda pdf: pdf.add_blank_page())
    notes = tmp_path / "notes.txt"
    notes.write_text("keep")
    for taken in (master, copy, notes):
        kept = taken.read_bytes()
        with pytest.raises(RefusedError, match="exists"):
            paper.embed(master, taken, 6, "grid")
        assert taken.read_bytes() == kept
    assert sorted(tmp_path.iterdir()) == [copy, master, notes]


def test_a_second_mark_by_the_same_method_is_refused(master, copy, tmp_path):
    paper.embed(master, copy, 4, "grid")
    with pytest.raises(RefusedError, match="already carries 4"):
        paper.embed(copy, tmp_path / "twice.pdf", 5, "grid")


def test_a_signed_file_is_refused_unless_allowed(master, copy):
    def sign(pdf):
        field = pikepdf.Dictionary(
            FT=pikepdf.Name.Sig, V=pikepdf.Dictionary(ByteRange=[0, 1, 2, 3])
        )
        pdf.Root.AcroForm = pikepdf.Dictionary(Fields=[field])

    rewrite(master, sign)
    with pytest.raises(RefusedError, match="signed"):
        paper.embed(master, copy, 4, "graph")
    assert paper.embed(master, copy, 4, "graph", break_signatures=True).number == 4


def test_an_output_that_cannot_be_written_is_refused(master):
    with pytest.raises(RefusedError, match="Cannot write"):
        paper.embed(master, master / "copy.pdf", 4, "graph")


@pytest.mark.parametrize("asked", [(0, "grid"), (2**53, "grid"), (4, "dots"), (4, "graph", 3)])
def test_wrong_usage(master, copy, asked):
    with pytest.raises(UsageError):
        paper.embed(master, copy, *asked)
