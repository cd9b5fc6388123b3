"""Stamps, judged by the pixels and the text that other programs get from a copy."""

import subprocess
import zlib
from io import BytesIO

import numpy as np
import pikepdf
import pymupdf
import pytest
from PIL import Image

from sipmark.errors import RefusedError, UsageError
from sipmark.marking import MarkPolicy
from sipmark.marking.preparing import preview
from sipmark.stamping.line import FONT_BLOCK, typeset
from sipmark.stamping.shaping import runs_of, shaped
from sipmark.stamping.wording import checked_pages, chosen_pages, expanded
from tests.support.library import Library
from tests.support.pdfs import prose_pdf
from tests.support.programs import require
from tests.support.stamps import DAY, stamped

ZOOM = 2


@pytest.fixture(scope="module")
def library(tmp_path_factory):
    return Library(tmp_path_factory.mktemp("stamps"))


@pytest.fixture(scope="module")
def book(library):
    return prose_pdf(library.folder / "book.pdf", pages=3)


def page_of(folder, content, **entries):
    with pikepdf.new() as pdf:
        page = pdf.add_blank_page(page_size=(600, 800)).obj
        page.Contents = pdf.make_stream(content.encode())
        for name, value in entries.items():
            page[f"/{name}"] = value
        pdf.save(folder / "page.pdf")
    return folder / "page.pdf"


def seen(file, page=0):
    """By Poppler, in grey."""
    pages = "-f", str(page + 1), "-l", str(page + 1)
    command = [require("pdftoppm"), "-gray", "-cropbox", "-r", str(72 * ZOOM), *pages, file]
    return np.asarray(Image.open(BytesIO(subprocess.check_output(command)))).astype(int)


def stamp_in(copy, plain, page=0):
    """The stamp's box in points as it is shown, and the pixels there with and without it."""
    after, before = seen(copy, page), seen(plain, page)
    rows, columns = (abs(after - before) > 8).nonzero()
    top, bottom, left, right = rows.min(), rows.max() + 1, columns.min(), columns.max() + 1
    box = np.s_[top:bottom, left:right]
    return np.array([left, top, right, bottom]) / ZOOM, after[box], before[box]


def text_of(file, *options):
    return subprocess.check_output([require("pdftotext"), *options, file, "-"], text=True)


def stripes(left, bottom, right, top):
    lines = (f"{left} {y} {right - left} 2 re" for y in range(bottom, top, 5))
    return " ".join(lines) + " f "


@pytest.mark.parametrize(
    "name",
    [
        "Zoë Ångström",
        "山田 太郎",
        "محمد عبد السلام",
        "שרה כהן",
        "क्षितिज द्विवेदी",
        "김민준 Иван น้ำใจ",
    ],
)
def test_a_name_in_any_script_is_real_text_in_an_embedded_subset(library, book, name):
    _, copy, plain = stamped(library, book, name)
    assert text_of(copy).count(name) == 3
    with pymupdf.open(copy) as view:
        assert all(name in page.get_text() for page in view)
    fonts = subprocess.check_output([require("pdffonts"), copy], text=True)
    assert " yes yes yes " in fonts  # embedded, a subset, and with Unicode
    (_, top, _, bottom), after, before = stamp_in(copy, plain)
    assert 800 < top < bottom < 835 and before.min() == 255 and after.min() < 80
    assert copy.stat().st_size - plain.stat().st_size < 25_000


def test_the_glyphs_are_those_of_the_font(library, book, tmp_path):
    """MuPDF sets the same words from the whole fonts: one has cubic curves, one quadratic."""
    for text, script in (("Brücke", 1), ("やまだ太郎", 35)):
        _, copy, _ = stamped(library, book, text, "{recipient}")
        with pymupdf.open(copy) as ours, pymupdf.open() as theirs:
            span = ours[0].get_text("dict")["blocks"][-1]["lines"][0]["spans"][0]
            writer = pymupdf.TextWriter((page := theirs.new_page(width=595, height=842)).rect)
            writer.append(span["origin"], text, pymupdf.Font(script=script), span["size"])
            writer.write_text(page)
            one, other = (
                np.frombuffer(each.get_pixmap(dpi=900, clip=span["bbox"]).samples, np.uint8) < 140
                for each in (ours[0], page)
            )
        assert (one & other).sum() > 0.9 * (one | other).sum()


def test_letters_take_their_joined_forms():
    joined = [cluster.glyphs for cluster, _ in shaped("ببب")]
    assert len({*joined, shaped("ب")[0][0].glyphs}) == 4
    [(syllable, _)] = shaped("कि")
    assert syllable.glyphs[1][0] == shaped("क")[0][0].glyphs[0][0]  # its vowel is written first


@pytest.mark.parametrize(
    ("stamp", "name", "left_to_right"),
    [
        ("For {recipient}, {date}", "שרה כהן", "For ןהכ הרש, 2031-02-03"),
        ("עבור {recipient} 12", "Anna Lee", "12 Anna Lee רובע"),
        ("חברת Acme (UK)", "", "Acme (UK) תרבח"),
        ("{recipient}: ok", "שרה (כהן) 7", "7 )ןהכ( הרש: ok"),  # the shaper mirrors them
        ("For {recipient}.", "a\u202ebc", "For abc."),
    ],
)
def test_a_value_does_not_reorder_the_rest_of_the_line(stamp, name, left_to_right):
    runs = runs_of(expanded(stamp, name, None, {}, DAY))
    assert "".join(text[::-1] if backward else text for text, backward in runs) == left_to_right


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("a\ue000", "No font has the character U.E000"),
        ("\U000e1234", "No font has"),
        ("\U00030ede", "No font has"),
        ("i" * 201, "more than 200 characters"),
        ("W" * 120, "too wide"),
        ("a" + "\u0301" * 40, "too many marks"),
        ("\u200b", "nothing to show"),
    ],
)
def test_what_cannot_be_shown_is_refused(text, cause):
    with pytest.raises(RefusedError, match=cause):
        typeset(text)


@pytest.mark.parametrize(
    "name",
    [
        "".join(map(chr, range(0x5E00, 0x6030, 7))),
        "".join(map(chr, range(0x9E00, 0x9F68, 4))),  # of very many strokes
        "".join(map(chr, range(0x100, 0x190))),
    ],
    ids=["han", "dense-han", "latin"],
)
def test_the_longest_lines_fit_the_stencil_and_the_page(library, book, name):
    _, copy, plain = stamped(library, book, name, "{recipient}")
    (left, _, right, _), _, _ = stamp_in(copy, plain)
    assert 15 < left < 40 and 555 < right < 580


def test_whether_a_line_fits_does_not_depend_on_compression(monkeypatch):
    text = "".join(map(chr, range(0x5E00, 0x6030, 7)))
    line = typeset(text)
    for compressor in ("compress", "compressobj"):
        monkeypatch.delattr(zlib, compressor)
    assert typeset(text) == line
    assert len(zlib.decompress(line.font)) == line.font_blocks * FONT_BLOCK


def test_values_are_never_expanded_again_and_stay_text(library, book):
    name = r"{date} {{x}} \) Tj <41> %"
    assert f"{{{name}}} 1041" in text_of(
        stamped(library, book, name, "{{{recipient}}} {identifier}")[1]
    )
    assert (
        expanded("{E-mail} {order_id}", None, None, {"Email": "{a}", "Order ID": "7"}, DAY)
        == "{a} 7"
    )
    for stamp in ("{nmae}", "{recipient.__class__}", "{identifier}", "{", "a}", "{}"):
        with pytest.raises(UsageError, match="The stamp has"):
            expanded(stamp, "Anna", None, {}, DAY)


def test_pages_are_chosen(library, book):
    assert chosen_pages(checked_pages(" 2 - 3, LAST,99"), 7) == [1, 2, 6]
    for choice in ("", "0", "3-1", "odd", "1,", "all,1"):
        with pytest.raises(UsageError, match="cannot be understood"):
            checked_pages(choice)
    pages = text_of(stamped(library, book, "Anna", pages="first,3-9")[1]).split("\f")
    assert ["Anna" in page for page in pages[:3]] == [True, False, True]
    with pytest.raises(RefusedError, match="ends at page 3"):
        stamped(library, book, "Anna", pages="4")


@pytest.mark.parametrize("rotation", [90, 180, -90])
def test_it_is_upright_and_inside_the_crop_box(library, tmp_path, rotation):
    def stamp(rotation, box):
        content = "3 0 0 3 0 0 cm q q 0 0 1 1 re W n"  # a state that the page leaves behind
        page = page_of(tmp_path, content, Rotate=rotation, CropBox=box)
        return stamp_in(*stamped(library, page, "Anna")[1:])

    box, pixels, _ = stamp(rotation, [100, 200, 500, 600])
    upright_box, upright, _ = stamp(0, [0, 0, 400, 400])
    assert np.allclose(box, upright_box, atol=0.6) and 370 < box[1] < box[3] < 395
    rows, columns = np.minimum(pixels.shape, upright.shape)
    assert (
        np.corrcoef(pixels[:rows, :columns].ravel(), upright[:rows, :columns].ravel())[0, 1] > 0.8
    )


@pytest.mark.parametrize("paper", [0, 0.3, 0.5, 0.8])
def test_it_is_legible_on_any_paper(library, tmp_path, paper):
    page = page_of(tmp_path, f"{paper} g 0 0 600 800 re f")
    _, after, before = stamp_in(*stamped(library, page, "Anna")[1:])
    assert abs(after - before).max() > 85


@pytest.mark.parametrize(
    "content",
    [
        stripes(0, 0, 600, 760),
        stripes(0, 16, 600, 800),
        stripes(0, 0, 600, 20) + stripes(0, 60, 600, 800),
        stripes(0, 0, 200, 800) + stripes(0, 60, 600, 800),
        stripes(40, 0, 600, 800),
        "0 0 600 200 re f",
    ],
    ids=["top", "narrow", "above-the-footer", "corner", "side", "not-on-a-picture"],
)
def test_it_covers_nothing_where_a_margin_exists(library, tmp_path, content):
    _, after, before = stamp_in(*stamped(library, page_of(tmp_path, content), "Anna")[1:])
    assert before.min() > 245 and after.min() < 100


@pytest.mark.parametrize("style", [None, "diagonal"])
@pytest.mark.parametrize("rotation", [0, 90])
def test_it_stays_inside_the_trim_box(library, tmp_path, rotation, style):
    page = page_of(tmp_path, "", TrimBox=[450, 700, 50, 200], Rotate=rotation)
    box, _, _ = stamp_in(*stamped(library, page, "Anna Maria Lee " * 5, style=style)[1:])
    trimmed = [200, 50, 700, 450] if rotation else [50, 100, 450, 600]
    assert (box[:2] > trimmed[:2]).all() and (box[2:] < trimmed[2:]).all()


@pytest.mark.parametrize("footer", ["field", "hidden note", "printed note", "layer"])
def test_it_keeps_clear_of_what_is_not_shown_at_first(library, tmp_path, footer):
    with pikepdf.open(page_of(tmp_path, "")) as pdf:
        page = pdf.pages[0]
        if footer == "layer":
            layer = pdf.make_indirect(pikepdf.Dictionary(Type=pikepdf.Name.OCG, Name="Answers"))
            pdf.Root.OCProperties = {"/OCGs": [layer], "/D": {"/OFF": [layer]}}
            page.Resources.Properties = {"/L": layer}
            page.Contents.write(f"/OC /L BDC {stripes(0, 0, 600, 150)} EMC".encode())
        else:
            kind = pikepdf.Name.Widget if footer == "field" else pikepdf.Name.FreeText
            flags = {"field": 4, "hidden note": 2, "printed note": 36}[footer]
            note = pikepdf.Dictionary(Subtype=kind, F=flags, Rect=[0, 0, 600, 150])
            page.Annots = [pdf.make_indirect(note)]
            pdf.Root.AcroForm = {"/Fields": page.Annots if footer == "field" else []}
        pdf.save(master := tmp_path / "footer.pdf")
    (_, _, _, bottom), _, _ = stamp_in(*stamped(library, master, "Anna")[1:])
    assert bottom < 40


def as_pdfa_1(file):
    """It only says so, which is enough to forbid transparency."""
    with pikepdf.open(file, allow_overwriting_input=True) as pdf:
        with pdf.open_metadata() as metadata:
            metadata["pdfaid:part"] = "1"
        pdf.save(file)
    return file


@pytest.mark.parametrize("paper", [None, 0, 0.5, 0.95])
@pytest.mark.parametrize("opaque", [False, True])
def test_a_diagonal_is_large_and_shows_on_any_paper_but_hides_nothing(
    library, tmp_path, paper, opaque
):
    background = "" if paper is None else f"{paper} g 0 0 600 800 re f "
    rules = "".join(f"50 {y} m 550 {y} l " for y in range(100, 700, 12))
    page = page_of(tmp_path, f"{background} {int(paper == 0)} G 2 w {rules} S")
    _, copy, plain = stamped(library, as_pdfa_1(page) if opaque else page, "Anna", style="diagonal")
    (left, top, right, bottom), after, before = stamp_in(copy, plain)
    assert right - left > 330 and bottom - top > 440
    change = abs(after - before)
    assert (change > 15).sum() > 3000 and (change > 60).mean() < 0.02
    with pymupdf.open(copy) as view:
        assert view[0].get_text().count("Licensed to Anna") == 1


@pytest.mark.parametrize("rotation", [0, 90, 180, 270])
def test_a_diagonal_rises_as_the_page_is_shown(library, tmp_path, rotation):
    _, copy, _ = stamped(library, page_of(tmp_path, "", Rotate=rotation), "Anna", style="diagonal")
    with pymupdf.open(copy) as view:
        [line] = view[0].get_text("dict")["blocks"][0]["lines"]
        across, down = pymupdf.Point(line["dir"]) * pymupdf.Matrix(rotation)
    assert np.allclose((across, down), (0.8, -0.6) if rotation % 180 else (0.6, -0.8), atol=0.01)


def test_a_page_under_a_diagonal_traces_by_its_picture_and_its_text(library, book, tmp_path):
    number, copy, plain = stamped(library, book, "Anna", style="diagonal")
    assert library.named(copy) == library.named(plain)
    with pymupdf.open(copy) as view:
        view[1].get_pixmap(dpi=110).save(tmp_path / "page.png")
    assert list(library.named(tmp_path / "page.png")) == [number]


def test_with_no_margin_it_gets_a_label(library, tmp_path):
    page = page_of(tmp_path, stripes(0, 0, 600, 800))
    (left, top, right, _), after, _ = stamp_in(*stamped(library, page, "Anna")[1:])
    assert top > 780 and right - left < 90
    assert after[1:-1, 1:5].min() > 245 and after.min() < 80


def test_a_label_goes_where_it_hides_less(library, tmp_path):
    rules = "".join(f"0 {y} 600 1 re f " for y in range(0, 800, 4))
    upright_rules = "".join(f"{x} 0 1 800 re f " for x in (*range(0, 150, 9), *range(450, 600, 9)))
    caption = "".join(f"{x} 0 3 20 re f " for x in range(200, 400, 7))
    page = page_of(tmp_path, rules + upright_rules + caption)
    (_, _, _, bottom), _, _ = stamp_in(*stamped(library, page, "Anna")[1:])
    assert bottom < 20


def test_it_shows_on_a_page_after_which_nothing_can_be_drawn(library, tmp_path):
    page = page_of(tmp_path, "Q 0.9 g 0 0 600 800 re f 0 0 1 1 re W n BT (never closed")
    (_, top, _, _), after, _ = stamp_in(*stamped(library, page, "Anna")[1:])
    assert top > 760 and after.min() < 80


def test_it_is_an_artifact(library, book):
    with pikepdf.open(stamped(library, book, "Anna")[1]) as pdf:
        page, within = pdf.pages[0], []
        for operands, operator in pikepdf.parse_content_stream(page, "BMC BDC EMC Do"):
            if str(operator) != "Do":
                within = within[:-1] if str(operator) == "EMC" else [*within, operands[0]]
            elif "/Font" in page.Resources.XObject[operands[0]].Resources:
                break
        assert within == ["/Artifact"]


@pytest.mark.parametrize("revision", [None, 3, 4, 6])
def test_the_file_stays_one_whole_of_its_kind(library, book, tmp_path, revision):
    cipher = revision and pikepdf.Encryption(
        owner="owner", user="", R=revision, aes=revision > 3, metadata=revision > 3
    )
    with pikepdf.open(book) as pdf:
        streams = pikepdf.ObjectStreamMode.generate
        pdf.save(tmp_path / "a.pdf", linearize=True, encryption=cipher, object_stream_mode=streams)
    _, copy, plain = stamped(library, tmp_path / "a.pdf", "Anna")
    with pikepdf.open(copy) as pdf:
        assert pdf.is_linearized and pdf.check_linearization() and not pdf.check_pdf_syntax()
        assert pdf.is_encrypted == bool(revision)
    assert copy.read_bytes().count(b"%%EOF") == plain.read_bytes().count(b"%%EOF")
    assert "Licensed to Anna" in text_of(copy) and stamp_in(copy, plain)[1].min() < 80


def test_the_marks_do_not_depend_on_it(library, book, tmp_path):
    number, copy, plain = stamped(library, book, "Anna")
    assert library.named(copy) == library.named(plain) == {number: library.copies[number].methods}
    with pymupdf.open(copy) as view:
        view[1].get_pixmap(dpi=110).save(tmp_path / "page.png")
        for page in view:
            page.add_redact_annot((0, 800, 595, 842))
            page.apply_redactions(graphics=0)
        view.save(tmp_path / "cut.pdf", garbage=4)
    assert "Anna" not in text_of(tmp_path / "cut.pdf")
    assert list(library.named(tmp_path / "cut.pdf")) == [number]
    assert list(library.named(tmp_path / "page.png")) == [number]


def test_a_preview_shows_the_first_stamped_page(book):
    picture = preview(book, "Licensed to Anna", MarkPolicy(stamp_pages="2-3"))
    shown = np.asarray(Image.open(BytesIO(picture)).convert("L").resize((119, 168), Image.BOX))
    assert shown[160:].min() < 230
    likeness = [
        np.corrcoef(
            shown[:160].ravel(),
            seen(book, page)[:1600].reshape(160, 10, 119, 10).mean((1, 3)).ravel(),
        )[0, 1]
        for page in range(3)
    ]
    assert np.argmax(likeness) == 1
