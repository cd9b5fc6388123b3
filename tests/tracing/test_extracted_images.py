"""A comic or a scan is traced from its own images, however they were taken out."""

import zipfile
from types import SimpleNamespace

import numpy as np
import pytest
from PIL import Image

from sipmark.errors import MarkedMasterError
from sipmark.marking import MarkPolicy, prepare, refuse_if_marked
from tests.support import cameras
from tests.support.image_pages import (
    artwork,
    bilevel,
    extracted,
    fax,
    flate,
    jpeg,
    printed,
    strips,
    title,
    unspaced,
)
from tests.support.library import Library
from tests.support.traps import build, text

LEFT_HALF, RIGHT_HALF = "612 0 0 792 0 0", "612 0 0 792 612 0"
ON_ITS_SIDE = {"Rotate": 90, "MediaBox": [0, 0, 792, 612]}
TITLES = {
    "comic": title(jpeg(artwork(1))),
    "turned comic": title(
        (flate(artwork(2).rotate(90, expand=True)), "792 0 0 612 0 0"), **ON_ITS_SIDE
    ),
    "comic in strips": title(*strips(artwork(3), 8, jpeg)),
    "grey spread": title(
        (jpeg(printed(4, dpi=120)), LEFT_HALF),
        (jpeg(printed(5, dpi=120)), RIGHT_HALF),
        MediaBox=[0, 0, 1224, 792],
    ),
    "scan": title(fax(bilevel(printed(6))), after=text(6, "3 Tr")),
    "layered Japanese": title(
        (jpeg(Image.new("RGB", (300, 300), "ivory")), "360 0 0 360 0 0"),
        (
            fax(unspaced("Japanese", down=True)[0], ImageMask=True, ColorSpace=None),
            "360 0 0 360 0 0",
        ),
        MediaBox=[0, 0, 360, 360],
    ),
    "ink in a mask": title(
        flate(Image.new("L", (816, 1056)), SMask=flate(printed(8, dpi=96), Decode=[1, 0]))
    ),
}


@pytest.fixture(scope="module")
def shelf(tmp_path_factory):
    folder = tmp_path_factory.mktemp("shelf")
    made = SimpleNamespace(library=Library(folder), masters={}, copies={})
    for name, fill in TITLES.items():
        master = made.masters[name] = build(folder / f"{name}.pdf", fill, deterministic_id=True)
        made.copies[name] = made.library.mark(master)
        made.library.add_innocents(master, 1000)
    return made


def taken_out(path, image=0):
    return Image.fromarray(extracted(path, image=image).squeeze())


def named(shelf, picture, folder):
    picture.save(folder / "found.jpg", quality=70)
    return shelf.library.named(folder / "found.jpg")


@pytest.mark.parametrize(
    ("name", "image", "method"),
    [
        ("turned comic", 0, "grid"),
        ("grey spread", 1, "grid"),
        ("scan", 0, "spacing"),
        ("layered Japanese", 1, "spacing"),
    ],
)
def test_an_image_that_was_taken_out_and_shrunk_names_its_copy(
    name, image, method, shelf, tmp_path
):
    number, copy = shelf.copies[name]
    picture = taken_out(copy, image)
    smaller = picture.resize([side * 3 // 4 for side in picture.size], Image.Resampling.LANCZOS)

    assert named(shelf, smaller, tmp_path) == {number: (method,)}


@pytest.mark.parametrize("stored", ["in order", "bottom first", "turned over"])
def test_an_archive_of_strips_names_its_copy(stored, shelf, tmp_path):
    number, copy = shelf.copies["comic"]
    rows = extracted(copy)[:: -1 if stored == "turned over" else 1]
    bands = np.array_split(rows, len(rows) // 28)[:: -1 if stored == "bottom first" else 1]
    with zipfile.ZipFile(tmp_path / "found.zip", "w") as archive:
        for at, band in sorted(enumerate(bands), key=lambda each: str(each[0])):
            with archive.open(f"image-{at}.bmp", "w") as member:
                Image.fromarray(band).save(member, "BMP")

    assert list(shelf.library.named(tmp_path / "found.zip")) == [number]


def test_a_page_that_the_index_misses_is_found_beside_one_of_its_title(tmp_path):
    library = Library(tmp_path)
    pages = [title(jpeg(artwork(seed))) for seed in (1, 2)]
    master = build(tmp_path / "comic.pdf", lambda pdf: [fill(pdf) for fill in pages])
    number, copy = library.mark(master)
    for rows in library.index.values():
        rows[:] = [row for row in rows if row.page == 0]
    first, second = (Image.fromarray(extracted(copy, page)) for page in (0, 1))
    first.save(tmp_path / "found.tif", save_all=True, append_images=[second])

    (match,) = library.trace(tmp_path / "found.tif").matches

    assert (match.number, match.pages) == (number, (1, 2))


def test_a_tilted_crop_with_raised_contrast_names_its_copy(shelf, tmp_path):
    number, copy = shelf.copies["comic"]
    part = taken_out(copy).rotate(4, Image.Resampling.BICUBIC).crop((40, 60, 600, 660))

    assert list(named(shelf, part.point(lambda level: 1.25 * level - 30), tmp_path)) == [number]


@pytest.mark.parametrize("name", ["comic in strips", "ink in a mask"])
def test_a_screenshot_names_its_copy(name, shelf, tmp_path):
    number, copy = shelf.copies[name]

    assert list(named(shelf, cameras.screenshot(cameras.shown(copy)), tmp_path)) == [number]


@pytest.mark.parametrize("name", ["comic", "scan"])
def test_the_masters_own_image_names_nobody(name, shelf, tmp_path):
    assert named(shelf, taken_out(shelf.masters[name]), tmp_path) == {}


def test_a_copy_whose_images_were_kept_is_traced_by_its_tint(shelf, tmp_path):
    number, copy = shelf.library.mark(shelf.masters["comic"], keep_images=True)

    assert list(named(shelf, cameras.scan(cameras.shown(copy)), tmp_path)) == [number]


def test_two_averaged_copies_name_nobody_else(shelf, tmp_path):
    copies = dict([shelf.copies["comic"], shelf.library.mark(shelf.masters["comic"])])
    mean = np.mean([extracted(copy) for copy in copies.values()], axis=0).round().astype(np.uint8)

    assert named(shelf, Image.fromarray(mean), tmp_path).keys() == copies.keys()


@pytest.mark.parametrize(
    ("name", "rebuilt"),
    [
        ("comic", lambda picture: title(jpeg(picture))),
        ("scan", lambda picture: title(fax(bilevel(picture)))),
        ("scan", lambda picture: title(fax(bilevel(picture)), after=text(6, "3 Tr"))),
    ],
    ids=["comic", "scan", "scan with OCR"],
)
def test_a_master_made_of_a_copys_images_is_refused(name, rebuilt, shelf, tmp_path):
    def take_in(source):
        master = build(tmp_path / "new.pdf", rebuilt(taken_out(source)))
        prepared = prepare(master, tmp_path / "stencil", MarkPolicy())
        refuse_if_marked(master, prepared, shelf.library, ())

    take_in(shelf.masters[name])
    with pytest.raises(MarkedMasterError):
        take_in(shelf.copies[name][1])
