"""Pages that the widths of their words do not find in a picture."""

import random

import numpy as np
import pikepdf
import pymupdf
import pytest

from sipmark.imaging.cleaning import with_fainter_hairlines
from tests.support import cameras
from tests.support.cameras import jpeg, screenshot, shown
from tests.support.image_pages import bilevel, fax, flate, printed, title
from tests.support.library import Library
from tests.support.pdfs import prose_pdf
from tests.support.traps import add_page, build


def scanned(document, folder, index):
    page = screenshot(shown(prose_pdf(folder / "prose.pdf", pages=1, seed=index)), 120)
    page.point(lambda level: level * 0.92).save(folder / "scan.png")
    document.new_page().insert_image((0, 0, 595, 842), filename=folder / "scan.png")


def slide(document, folder, index):
    page, chance = document.new_page(width=960, height=540), random.Random(index)
    page.draw_rect(page.rect, fill=(0.85, 0.9, 1), width=0)
    page.insert_text((60, 80), f"Results of quarter {index + 1}", fontsize=36)
    for bar in range(8):
        left = 90 + 100 * bar
        page.draw_rect((left, chance.randint(130, 420), left + 60, 480), fill=(0.2, 0.4, 0.7))


def chinese(document, folder, index):
    page, chance = document.new_page(), random.Random(index)
    for row in range(30):
        length = chance.choice([36, 36, chance.randint(5, 30)])
        line = "".join(chr(chance.randint(0x4E00, 0x6200)) for _ in range(length))
        page.insert_text((80, 90 + 22 * row), line, fontname="china-s", fontsize=12)


@pytest.fixture(scope="module")
def titles(tmp_path_factory):
    library, made = Library(tmp_path_factory.mktemp("tinted")), {}
    for fill in (scanned, slide, chinese):
        master = library.folder / f"{fill.__name__}.pdf"
        with pymupdf.open() as document:
            for index in range(2):
                fill(document, library.folder, index)
            document.save(master, deflate=True)
        made[fill.__name__] = master, *library.mark(master)
        library.add_innocents(master, 300)
    return library, made


@pytest.mark.parametrize(
    ("kind", "route"),
    [
        ("scanned", screenshot),
        ("chinese", cameras.window),
        ("slide", cameras.window),
        ("slide", lambda page: jpeg(screenshot(page, 72)).rotate(90, expand=True)),
    ],
)
def test_a_screenshot_names_its_copy(titles, saved, kind, route):
    library, made = titles
    _, number, copy = made[kind]
    assert list(library.named(saved(route(shown(copy, 1))))) == [number]


def test_a_screenshot_of_the_master_names_nobody(titles, saved):
    library, made = titles
    verdict = library.trace(saved(jpeg(screenshot(shown(made["slide"][0]), 72))))
    assert (verdict.status, verdict.matches) == ("inconclusive", ())


def test_a_tint_that_is_moved_to_another_page_says_nothing(titles, saved, tmp_path):
    library, made = titles
    _, _, copy = made["slide"]
    with pikepdf.open(copy) as pdf:
        first, second = (page.Contents for page in pdf.pages)
        assert b" re\nB" in second[-1].read_bytes()
        second[-1] = first[-1]
        pdf.save(tmp_path / "moved.pdf")

    verdict = library.trace(saved(screenshot(shown(tmp_path / "moved.pdf", 1))))
    assert (verdict.matches, verdict.leads) == ((), ())
    assert verdict.pages[0].shows


def test_pages_that_look_alike_share_a_tint_and_others_cost_little(saved, tmp_path):
    def notebook(pdf):
        places = np.random.default_rng(0).integers(60, 540, (150, 2))
        pattern = "".join(f"{x} {y} 9 6 re {x} {y} 1 30 re f " for x, y in places)
        for index in range(20):
            number = f"BT /F1 9 Tf 300 40 Td ({index}) Tj ET"
            add_page(pdf, pattern + number + f" 60 {600 + 30 * index} 200 20 re f" * (index < 4))

    library, master = Library(tmp_path / "library"), build(tmp_path / "master.pdf", notebook)
    number, copy = library.mark(master)

    assert library.layout(library.add(master)).tints.tolist() == [0, 1, 2, 3] + [4] * 16
    assert list(library.named(saved(screenshot(shown(copy, 18))))) == [number]
    with pikepdf.open(copy) as pdf:
        assert max(page.Contents[1].Length for page in pdf.pages) < 1000


def test_a_tilted_crop_names_its_copy(titles, saved):
    library, made = titles
    _, number, copy = made["chinese"]
    page = cameras.scan(screenshot(shown(copy, 1), 130), skew=8)
    assert list(library.named(saved(page.crop((0, 200, page.width, 1000))))) == [number]


def test_a_page_that_the_index_misses_is_found_once_its_master_is_named(titles, saved, monkeypatch):
    library, made = titles
    master, number, copy = made["chinese"]
    picture = saved(screenshot(shown(copy, 1)))
    monkeypatch.setattr(library, "index", {})
    assert not library.named(picture)
    assert list(library.named(picture, masters=[library.add(master)])) == [number]


def test_only_rules_of_one_pixel_are_made_fainter():
    picture = np.full((200, 200), 255, np.uint8)
    picture[150:160] = 0
    assert with_fainter_hairlines(picture) is None
    picture[20:100:8] = 0
    assert with_fainter_hairlines(picture)[[20, 21, 155], 100].tolist() == [102, 255, 0]


def test_a_grey_scan_is_found_though_another_title_has_the_same_words(saved, tmp_path):
    library, page = Library(tmp_path), printed(7, dpi=150)
    library.mark(build(tmp_path / "bilevel.pdf", title(fax(bilevel(page)))))
    number, copy = library.mark(build(tmp_path / "grey.pdf", title(flate(page))))
    assert list(library.named(saved(screenshot(shown(copy, 0), 120)))) == [number]
