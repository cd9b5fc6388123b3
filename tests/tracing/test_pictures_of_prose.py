import numpy as np
import pikepdf
import pymupdf
import pytest
from PIL import Image

from sipmark.imaging.registration import register
from sipmark.methods.spacing.picture_reading import moves_by_pixels, plain_moves
from tests.support import cameras
from tests.support.cameras import jpeg, screenshot, shown
from tests.support.library import Library
from tests.support.pdfs import prose_pdf

ROUTES = {
    "small screenshot": lambda page: jpeg(screenshot(page, 60)),
    "upside down": lambda page: screenshot(page).rotate(180),
    "mirrored": lambda page: screenshot(page).transpose(Image.Transpose.FLIP_LEFT_RIGHT),
    "askew": lambda page: screenshot(page).rotate(25, Image.Resampling.BICUBIC, expand=True),
    "one-bit scan on its side": cameras.fax,
    "photo": cameras.photo,
    "window in dark mode": cameras.dark_window,
    "cut lines": lambda page: screenshot(page.crop((0, 0, page.width * 2 // 3, page.height))),
}


@pytest.mark.parametrize("route", ROUTES)
def test_a_picture_names_its_copy(leak, saved, route):
    (match,) = leak.library.trace(saved(ROUTES[route](leak.page))).matches
    assert (match.number, match.methods) == (leak.number, ("spacing",))
    assert [reading.placement.page for reading in match.ranking.readings] == [1]
    assert match.ranking.others.max() < 5


@pytest.mark.parametrize("dirt", cameras.DIRT.values())
def test_a_dirty_picture_names_its_copy_from_one_registration(leak, saved, dirt):
    (match,) = leak.library.trace(saved(dirt(leak.page))).matches
    assert (match.number, len(match.ranking.readings)) == (leak.number, 1)


def test_an_uneven_feed_is_taken_out_and_the_mark_is_left_in(leak):
    layout, scale = leak.library.layout(leak.library.add(leak.master)).page(1), cameras.DPI / 72
    matrix = np.array([[scale, 0, 0], [0, -scale, scale * layout.box[3]], [0, 0, 1]])
    with pymupdf.open(leak.master) as master:
        even, uneven = (
            register(np.asarray(picture), master[1], layout, matrix)
            for picture in (leak.page, cameras.scan(leak.page, skew=0))
        )

    def error(view, measure):
        moves = measure(view, layout)[0] - plain_moves(even, layout)[0]
        return np.diff(moves)[layout.gaps].std()

    assert 0.02 < error(uneven, plain_moves) < 0.036
    assert error(uneven, moves_by_pixels) < 0.006
    assert error(even, moves_by_pixels) < 0.003


def test_three_lines_name_their_copy(leak, saved):
    with pymupdf.open(leak.copy) as document:
        lines = cameras.lines_with(40, document[1], document[1].get_pixmap(dpi=120).pil_image())
    assert lines.height < 90
    assert list(leak.library.named(saved(lines))) == [leak.number]


def test_a_few_lines_of_a_very_long_page_name_their_copy(saved, tmp_path):
    with pikepdf.open(prose_pdf(tmp_path / "plain.pdf", pages=16)) as pdf:
        texts = [page.Contents.read_bytes() for page in pdf.pages]
        del pdf.pages[1:]
        pdf.pages[0].Contents.write(b"\n1 0 0 1 0 842 cm\n".join(texts))
        pdf.pages[0].MediaBox = [0, 0, 595, 16 * 842]
        pdf.save(tmp_path / "banner.pdf")
    library = Library(tmp_path)
    number, copy = library.mark(tmp_path / "banner.pdf")
    with pymupdf.open(copy) as document:
        part = document[0].get_pixmap(dpi=120, clip=(0, 9 * 842 + 100, 595, 9 * 842 + 250))
    assert list(library.named(saved(part.pil_image()))) == [number]


def test_another_renderer_makes_no_difference(leak, saved):
    picture = screenshot(cameras.shown_by_poppler(leak.copy))
    assert list(leak.library.named(saved(picture, "webp"))) == [leak.number]


def test_a_pdf_of_page_images_names_its_copy(leak, saved):
    assert list(leak.library.named(saved(cameras.scan(leak.page), "pdf"))) == [leak.number]


def test_a_picture_of_the_master_names_nobody(leak, saved):
    verdict = leak.library.trace(saved(jpeg(screenshot(shown(leak.master)))))
    assert (verdict.status, verdict.matches) == ("inconclusive", ())
    assert "The title is in the catalogue" in verdict.reason


def test_a_stranger_is_not_recognised(leak, saved, tmp_path):
    stranger = shown(prose_pdf(tmp_path / "stranger.pdf", seed=8))
    verdict = leak.library.trace(saved(screenshot(stranger)))
    assert verdict.status == "inconclusive"
    assert "No page of the catalogue" in verdict.reason


@pytest.mark.parametrize("shape", [(1, 1), (40, 3000), (3000, 40), (300, 300)])
@pytest.mark.parametrize("levels", [1, 256])
def test_blankness_and_noise_name_nobody(leak, saved, shape, levels):
    noise = np.random.default_rng(0).integers(levels, size=shape, dtype=np.uint8)
    assert leak.library.trace(saved(Image.fromarray(noise))).status == "inconclusive"


def test_scraps_too_small_alone_are_weighed_together(leak, saved):
    scraps = [saved(leak.page.crop((0, top, 1050, top + 100))) for top in (165, 420, 680, 940)]
    masters = [leak.library.add(leak.master)]
    alone = leak.library.trace(scraps[0], masters=masters)
    assert (alone.status, len(alone.pages[0].shows)) == ("inconclusive", 1)
    assert list(leak.library.named(*scraps, masters=masters)) == [leak.number]


def test_pages_mixed_from_three_copies_name_all_three(leak, saved):
    copies = [leak.library.mark(leak.master) for _ in range(3)]
    first, *rest = (screenshot(shown(copy, page)) for page, (_, copy) in enumerate(copies))
    named = leak.library.named(saved(first, save_all=True, append_images=rest))
    assert set(named) == {number for number, _ in copies}


@pytest.mark.parametrize(("pooled", "pages"), [(2, 1), (5, 3)])
def test_averaged_pictures_name_only_those_who_pooled(leak, saved, pooled, pages):
    copies = dict(leak.library.mark(leak.master) for _ in range(pooled))
    blends = [
        cameras.averaged([shown(copy, page) for copy in copies.values()]) for page in range(pages)
    ]
    named = set(leak.library.named(*map(saved, blends)))
    assert named
    assert named <= set(copies)


def test_two_pages_side_by_side_are_both_read(leak, saved):
    other, copy = leak.library.mark(leak.master)
    spread = Image.fromarray(np.hstack([leak.page, shown(copy, 2)]))
    assert set(leak.library.named(saved(screenshot(spread)))) == {leak.number, other}


def test_a_turned_and_cropped_master_is_traced(saved, tmp_path):
    with pikepdf.open(prose_pdf(tmp_path / "plain.pdf", pages=1)) as pdf:
        pdf.pages[0].Rotate, pdf.pages[0].CropBox = 90, [40, 100, 560, 820]
        pdf.save(tmp_path / "master.pdf")
    library = Library(tmp_path)
    number, copy = library.mark(tmp_path / "master.pdf")
    assert list(library.named(saved(screenshot(shown(copy))))) == [number]


def test_text_in_a_ruled_table_is_traced(saved, tmp_path):
    with pymupdf.open(prose_pdf(tmp_path / "plain.pdf", pages=1, justified=True)) as document:
        document[0].draw_rect((66, 55, 529, 780))
        document.save(tmp_path / "master.pdf")
    library = Library(tmp_path)
    number, copy = library.mark(tmp_path / "master.pdf")
    assert list(library.named(saved(screenshot(shown(copy))))) == [number]


def test_a_locked_master_is_traced_without_its_password_but_less_surely(saved, tmp_path):
    with pikepdf.open(prose_pdf(tmp_path / "plain.pdf", pages=1)) as pdf:
        pdf.save(tmp_path / "master.pdf", encryption=pikepdf.Encryption(user="pw", owner="pw"))
    library = Library(tmp_path)
    number, copy = library.mark(tmp_path / "master.pdf", passwords=("pw",))
    picture = saved(shown(copy, password="pw"))
    (locked,), (opened,) = (library.trace(picture, passwords=p).matches for p in ((), ("pw",)))
    assert locked.number == opened.number == number
    assert opened.false_match < locked.false_match
