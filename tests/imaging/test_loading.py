import struct
import zlib

import numpy as np
import pymupdf
import pytest
from PIL import Image

from sipmark.errors import RefusedError
from sipmark.imaging import loading
from sipmark.imaging.loading import is_picture, load_pictures, render_page

RAMP = np.add.outer(np.arange(40), np.arange(0, 217, 4)).astype(np.uint8)


@pytest.mark.parametrize("suffix", ["png", "jpg", "webp", "tif", "gif", "bmp"])
def test_a_format_is_known_by_its_content(saved, suffix):
    path = saved(Image.fromarray(RAMP).convert("RGB"), suffix)
    path = path.rename(path.with_suffix(".pdf"))
    assert is_picture(path)
    (picture,) = load_pictures(path)
    assert abs(picture.astype(int) - RAMP).mean() < 2


def test_other_files_are_not_pictures(leak, tmp_path):
    (tmp_path / "note.png").write_text("BMW drivers' handbook")
    assert not any(map(is_picture, [leak.copy, tmp_path / "note.png", tmp_path / "no", tmp_path]))


def test_exif_orientation_is_applied(saved):
    exif = Image.Exif()
    exif[0x0112] = 6
    (picture,) = load_pictures(saved(Image.fromarray(np.rot90(RAMP)), "jpg", exif=exif))
    assert abs(picture.astype(int) - RAMP).mean() < 2


@pytest.mark.parametrize("suffix", ["png", "tif"])
def test_sixteen_bits_are_scaled(saved, suffix):
    (picture,) = load_pictures(saved(Image.fromarray(RAMP.astype(np.uint16) * 257), suffix))
    assert np.array_equal(picture, RAMP)


def test_what_is_transparent_is_paper(saved):
    ink = Image.new("RGBA", RAMP.shape[::-1])
    ink.putalpha(Image.fromarray(255 - RAMP))
    (picture,) = load_pictures(saved(ink, "png"))
    assert np.array_equal(picture, RAMP)


def test_each_page_of_a_one_bit_tiff_is_read(saved):
    first, *rest = (Image.fromarray(level < RAMP) for level in (50, 100, 150))
    path = saved(first, save_all=True, append_images=rest, compression="group4")
    for picture, level in zip(load_pictures(path), (50, 100, 150), strict=True):
        assert np.array_equal(picture, 255 * (level < RAMP))


def test_too_many_pages_are_refused_before_any_is_read(saved, monkeypatch):
    monkeypatch.setattr(loading, "MOST_PAGES", 2)
    page = Image.fromarray(RAMP)
    assert len(list(load_pictures(saved(page, save_all=True, append_images=[page])))) == 2
    with pytest.raises(RefusedError, match="more than 2 pages"):
        next(load_pictures(saved(page, save_all=True, append_images=[page, page])))


@pytest.mark.parametrize("side", [11_000, 100_000])
def test_an_oversized_picture_is_refused_by_its_header(leak, saved, side):
    path = saved(Image.fromarray(RAMP), "png")
    content = path.read_bytes()
    header = b"IHDR" + struct.pack(">II", side, side) + content[24:29]
    path.write_bytes(content[:12] + header + struct.pack(">I", zlib.crc32(header)) + content[33:])
    verdict = leak.library.trace(path)
    assert verdict.status == "error"
    assert verdict.reason.startswith("The picture has more than 120 million pixels. Crop it")


@pytest.mark.parametrize("suffix", ["png", "jpg", "webp", "tif"])
def test_a_truncated_picture_is_refused(saved, suffix):
    path = saved(Image.fromarray(RAMP), suffix)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(RefusedError, match="damaged"):
        list(load_pictures(path))


def test_a_page_image_is_rendered_at_its_own_resolution(leak, saved):
    page = pymupdf.open().new_page(width=595, height=595 * leak.page.height / leak.page.width)
    page.insert_image(page.rect, filename=saved(leak.page, "png"))
    assert render_page(page).shape == pytest.approx(leak.page.size[::-1], abs=1)


def test_a_vast_page_is_rendered_small():
    assert render_page(pymupdf.open().new_page(width=14_000, height=7_000)).shape == (1200, 2400)
