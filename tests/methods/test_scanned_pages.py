"""In a one-bit scan, words move by whole pixels. No ink is lost, and nothing else moves."""

import subprocess
from dataclasses import replace

import numpy as np
import pikepdf
import pymupdf
import pytest
from pikepdf import Name
from PIL import Image, ImageChops, ImageDraw, ImageFilter

from sipmark.errors import SipmarkError
from sipmark.formats import FORMAT_2
from sipmark.imaging.ink import Pieces
from sipmark.marking import MarkPolicy, prepare
from sipmark.methods.spacing import scans
from sipmark.pdf.images import samples
from tests.support import looks
from tests.support.image_pages import (
    SCAN_DPI,
    UNINDEXED,
    add_image_page,
    artwork,
    bilevel,
    extracted,
    fax,
    flate,
    image_objects,
    in_pdfium,
    jbig2,
    jpeg,
    jpeg_2000,
    printed,
    remarks,
    strips,
    title,
    unspaced,
)
from tests.support.library import Library
from tests.support.traps import build, text

PAGE = bilevel(printed())
NEGATIVE = ImageChops.invert(PAGE.convert("L")).convert("1")
PAPER, INK = Image.new("RGB", (170, 220), "ivory"), Image.new("RGB", (170, 220), "navy")
MASK = {"ImageMask": True, "ColorSpace": None}
MOST_MOVE = round(0.09 * 11 * SCAN_DPI / 72)  # pixels


@pytest.fixture
def library(tmp_path):
    return Library(tmp_path / "library", format=UNINDEXED)


def ink_in_pdfium(path, width=PAGE.width):
    return in_pdfium(path, width).min(axis=2) < 128


def moves_of_pieces(before, after):
    """(pieces, 2), and the pieces' boxes. Each piece of ink must still be there, as it was."""
    old, new = Pieces.of(before), Pieces.of(after)
    assert len(old.label) == len(new.label)

    def paired(along):
        """Alike pieces keep their order along a line, even two strokes of one character."""

        def in_order(pieces):
            shapes, boxes = pieces.shapes(), pieces.boxes
            keys = [
                (shape.shape, shape.tobytes(), box[1 - along], box[along])
                for shape, box in zip(shapes, boxes, strict=True)
            ]
            order = sorted(range(len(keys)), key=keys.__getitem__)
            return order, [keys[at][:2] for at in order]

        (was, shapes), (now, new_shapes) = in_order(old), in_order(new)
        assert shapes == new_shapes
        moves = np.empty((len(was), 2), int)
        moves[was] = new.boxes[now, :2] - old.boxes[was, :2]
        return moves

    return min(map(paired, (0, 1)), key=lambda moves: abs(moves).sum()), old.boxes


# The top of the page has gaps enough.
TOP, TOP_NEGATIVE = (each.crop((0, 0, 1700, 880)) for each in (PAGE, NEGATIVE))
SCANS = {
    "Group 4": title(fax(TOP)),
    "Group 3": title(fax(TOP, 3)),
    "Group 4, inverted": title(fax(TOP_NEGATIVE, Decode=[1, 0])),
    "JBIG2": title(jbig2(TOP)),
    "Flate": title(flate(TOP)),
    "Flate with a palette": title(
        flate(TOP_NEGATIVE, ColorSpace=[Name.Indexed, Name.DeviceGray, 1, b"\xff\0"])
    ),
    "an image mask": title(fax(TOP, **MASK)),
    "strips that cut lines": title(*strips(TOP, 2, fax)),
    "layers": title(flate(PAPER), flate(INK, SMask=flate(TOP_NEGATIVE), Mask=[0, 0] * 3)),
    "layers with a mask": title(flate(PAPER), flate(INK, Mask=fax(TOP, **MASK))),
}


@pytest.mark.parametrize("kind", SCANS)
def test_words_move_along_their_lines_and_keep_their_ink(kind, library, tmp_path):
    def page(pdf):
        flattening = pdf.make_stream(b"1 0 0 0.4 0 0 cm")
        own = SCANS[kind](pdf)
        own.Contents, own.MediaBox = [flattening, own.Contents], [0, 0, 612, 316.79]

    master = build(tmp_path / "master.pdf", page)
    _, copy = library.mark(master, methods=("spacing",))

    moves, _ = moves_of_pieces(ink_in_pdfium(master), ink_in_pdfium(copy))
    assert remarks(library) == ""
    assert (moves[:, 0] != 0).mean() > 0.25
    assert abs(moves).max() <= MOST_MOVE
    assert not moves[:, 1].any()
    for (old, _), (new, _) in zip(image_objects(master), image_objects(copy), strict=True):
        for key in ("/Filter", "/Width", "/Height", "/ColorSpace", "/Decode", "/ImageMask"):
            assert old.get(key) == new.get(key)


@pytest.mark.parametrize("on_black", [False, True])
def test_three_decoders_agree_on_the_jbig2_that_is_written(on_black, library, tmp_path, programs):
    # The master's own coding is only a start: its shapes are found again in its pixels.
    top = (NEGATIVE if on_black else PAGE).crop((100, 100, 1200, 700))
    master = build(tmp_path / "master.pdf", title(jbig2(top)))
    _, copy = library.mark(master)
    subprocess.run(["pdfimages", copy, tmp_path / "image"], check=True, capture_output=True)

    by_poppler = np.asarray(Image.open(tmp_path / "image-000.pbm"))
    with pikepdf.open(copy, allow_overwriting_input=True) as pdf:
        pdf.pages[0].Contents = pdf.make_stream(b"1100 0 0 600 0 0 cm /Im0 Do")
        pdf.pages[0].MediaBox = [0, 0, 1100, 600]
        pdf.save(copy)
    assert np.array_equal(by_poppler, extracted(copy)[..., 0] > 0)
    assert np.array_equal(by_poppler, ~ink_in_pdfium(copy, 1100))
    assert by_poppler.sum() == np.asarray(top).sum()
    assert not np.array_equal(by_poppler, top)


def test_rules_and_drawings_stay_where_they_are(library, tmp_path):
    figures = Image.new("1", PAGE.size)
    draw = ImageDraw.Draw(figures)
    draw.line((150, 310, 900, 310), 1, 2)  # underlines some words
    draw.line((700, 500, 706, 1100), 1, 2)  # a leaning rule through the text
    for top in range(1200, 1700, 22):  # a rule that the scanner broke into pieces
        draw.line((500, top, 500, top + 19), 1, 2)
    for left in range(200, 1400, 30):  # a dashed rule, and hatching
        draw.line((left, 1800, left + 18, 1800), 1, 2)
        draw.line((left, 1900 + left % 70, left + 14, 1925 + left % 70), 1, 2)
    draw.ellipse((1250, 400, 1600, 900), outline=1, width=3)
    drawn = np.asarray(figures)
    master = build(tmp_path / "master.pdf", title(fax(Image.fromarray(np.asarray(PAGE) & ~drawn))))
    _, copy = library.mark(master)

    before, after = (extracted(path)[..., 0] == 0 for path in (master, copy))
    assert after[drawn].all()
    assert (moves_of_pieces(before, after)[0] != 0).any(axis=1).mean() > 0.15


def test_the_ocr_layer_stays_and_still_fits(library, tmp_path, programs):
    master = build(tmp_path / "master.pdf", title(fax(PAGE), after=text(0, "3 Tr")))
    _, copy = library.mark(master)

    def word_boxes(path):
        return subprocess.run(["pdftotext", "-bbox", path, "-"], capture_output=True).stdout

    moves, _ = moves_of_pieces(*(extracted(path)[..., 0] == 0 for path in (master, copy)))
    assert 0 < abs(moves).max() <= MOST_MOVE
    assert word_boxes(copy) == word_boxes(master)
    assert looks.is_sound(copy)


@pytest.mark.parametrize(("turn", "rotate"), [(180, 180), (270, -90), (90, 0)])
def test_lines_are_found_however_the_image_is_turned(turn, rotate, library, tmp_path):
    turned = PAGE.rotate(turn, expand=True)
    size = [72 * side / SCAN_DPI for side in turned.size]
    page = title(
        (fax(turned), "{} 0 0 {} 0 0".format(*size)), Rotate=rotate, MediaBox=[0, 0, *size]
    )
    master = build(tmp_path / "master.pdf", page)
    _, copy = library.mark(master)

    upright = (
        np.rot90(extracted(path)[..., 0] == 0, -turn // 90).copy() for path in (master, copy)
    )
    moves, _ = moves_of_pieces(*upright)
    assert (moves[:, 0] != 0).mean() > 0.25
    assert not moves[:, 1].any()


SQUARE, SQUARE_PAGE = "360 0 0 360 0 0", {"MediaBox": [0, 0, 360, 360]}


@pytest.mark.parametrize(
    ("script", "down"),
    [("Chinese", False), ("Japanese", False), ("Japanese", True), ("Thai", False)],
)
def test_unspaced_text_moves_by_whole_characters(script, down, library, tmp_path):
    picture, characters = unspaced(script, down=down)
    master = build(tmp_path / "master.pdf", title((fax(picture), SQUARE), **SQUARE_PAGE))
    _, copy = library.mark(master)

    moves, boxes = moves_of_pieces(*(extracted(path)[..., 0] == 0 for path in (master, copy)))
    along, across = moves.T[::-1] if down else moves.T
    assert remarks(library) == ""
    assert (along != 0).mean() > 0.4
    assert abs(along).max() <= round(0.09 * 11 * 300 / 72)
    assert not across.any()
    if script != "Thai":  # whose syllables may be cut
        middles = (boxes[:, :2] + boxes[:, 2:])[:, None] / 2
        within = ((middles >= characters[:, :2]) & (middles < characters[:, 2:])).all(axis=2)
        assert all(len(set(along[own])) <= 1 for own in within.T)


def test_format_2_finds_its_own_words_again(tmp_path):
    page = title((fax(unspaced("Chinese")[0]), SQUARE), **SQUARE_PAGE)
    policy = MarkPolicy(format=replace(UNINDEXED, survey_rules=FORMAT_2.survey_rules))
    prepared = prepare(build(tmp_path / "master.pdf", page), tmp_path / "stencil", policy)

    assert prepared.layout.gap_count < 32


def test_a_scan_that_two_pages_show_marks_both(library, tmp_path):
    def twice(pdf):
        image = fax(TOP)(pdf)
        for _ in range(2):
            add_image_page(pdf, image)

    _, copy = library.mark(build(tmp_path / "master.pdf", twice))

    assert remarks(library) == ""
    assert np.array_equal(in_pdfium(copy, 400), in_pdfium(copy, 400, page=1))


OUTLINED = printed().filter(ImageFilter.MinFilter(3))
LEFT = {
    "too few words/a drawing": title(fax(bilevel(artwork().convert("L")))),
    "too few words/a halftone": title(fax(artwork().convert("1"))),
    "too few words/a line": title(fax(unspaced("Chinese")[0].crop((0, 0, 500, 200)))),
    "lose their colour/": title(flate(OUTLINED, SMask=flate(NEGATIVE))),
    "out of their mask/": title(fax(PAGE, SMask=flate(NEGATIVE.convert("L")))),
    "cannot be decoded/": title(fax(PAGE, Width=1600)),
}


@pytest.mark.parametrize("kind", LEFT)
def test_a_scan_whose_words_cannot_move_is_untouched_and_named(kind, library, tmp_path):
    master = build(tmp_path / "master.pdf", LEFT[kind])
    _, copy = library.mark(master)

    assert image_objects(copy)[-1] == image_objects(master)[-1]
    assert "Could not mark the images of page 1: " in remarks(library)
    assert kind.partition("/")[0] in remarks(library)


def test_jpeg_2000_behind_the_letters_is_marked_only_where_they_are_too_few(library, tmp_path):
    paper = jpeg_2000(artwork(size=(340, 440)).convert("L"))

    def book(pdf):
        for letters in (PAGE, PAGE.crop((0, 0, 1700, 260))):
            add_image_page(pdf, paper, fax(letters, **MASK))

    _, copy = library.mark(build(tmp_path / "master.pdf", book))

    codings = [entries["/Filter"] for entries, _ in image_objects(copy)]
    assert codings[::2] == [b"/JPXDecode", b"/FlateDecode"]
    assert remarks(library) == (
        "Could not mark the layer of letters of page 2: too few words were found in them."
    )


def test_another_files_warnings_do_not_count_against_a_scan(tmp_path):
    with pymupdf.open(build(tmp_path / "master.pdf", title(fax(PAGE)))) as view:
        ((number, *_),) = view[0].get_images()
        for _ in range(2):  # MuPDF holds a repeated warning back, and reports it later
            pymupdf.mupdf.fz_warn("a flaw in an earlier file")

        assert np.array_equal(samples.bits(view, number, *PAGE.size), PAGE)


def test_a_scan_is_kept_on_request(library, tmp_path):
    master = build(tmp_path / "master.pdf", title(jpeg(PAPER), fax(PAGE, **MASK)))
    number, copy = library.mark(master, keep_images=True)

    assert image_objects(copy) == image_objects(master)
    assert library.copies[number].methods == ("grid", "graph")


@pytest.mark.parametrize("code", [fax, jbig2])
def test_an_encrypted_scan_is_read_back_before_its_release(code, library, tmp_path, monkeypatch):
    locked = pikepdf.Encryption(user="open", owner="own")
    master = build(tmp_path / "master.pdf", title(code(PAGE)), encryption=locked)
    _, copy = library.mark(master, passwords=("open",))
    before, after = (extracted(path, password="open") for path in (master, copy))
    assert (before.sum(), np.array_equal(before, after)) == (after.sum(), False)

    coded = scans._coded
    monkeypatch.setattr(scans, "_coded", lambda kept, moves, room: coded(kept, 0 * moves, room))
    with pytest.raises(SipmarkError, match="spacing mark did not read back"):
        library.mark(master, passwords=("open",))
