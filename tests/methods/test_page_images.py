"""Colour and grey pages carry the grid in their pixels, or stay as they are with a remark."""

import io
import tracemalloc
import zlib

import numpy as np
import pikepdf
import pytest
from pikepdf import Array, Dictionary, Name
from PIL import Image, ImageCms, ImageOps

from sipmark.errors import SipmarkError
from sipmark.imaging.transforms import transformed
from sipmark.marking import MarkPolicy, Stencil, prepare
from sipmark.methods.grid import pixels
from sipmark.pdf.images import lossless
from sipmark.survey.page_images import pages_in_words
from tests.support import looks
from tests.support.features import for_print
from tests.support.image_pages import (
    UNINDEXED,
    add_image_page,
    artwork,
    bilevel,
    decibels,
    extracted,
    flate,
    image_objects,
    in_pdfium,
    indexed,
    jpeg,
    jpeg_2000,
    printed,
    remarks,
    strips,
    subsampled,
    title,
)
from tests.support.library import Library
from tests.support.traps import add_page, build, text

COLOUR = artwork(size=(408, 528))
GREY, INKS = COLOUR.convert("L"), COLOUR.convert("CMYK")
NEGATIVE, SOFT_EDGE = (
    ImageOps.invert(GREY),
    Image.linear_gradient("L").point(lambda v: 128 + v // 2),
)
CODING = {"/Filter", "/DecodeParms", "/Length"}


@pytest.fixture
def library(tmp_path):
    return Library(tmp_path / "library", format=UNINDEXED)


def profile(pdf):
    srgb = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    return [Name.ICCBased, pdf.make_stream(srgb, N=3)]


def black_ink(pdf):
    shade = Dictionary(FunctionType=2, Domain=[0, 1], C0=[1], C1=[0], N=1)
    return Array([Name.Separation, Name.Black, Name.DeviceGray, shade])


def recoded(image, change, **entries):
    def put(pdf):
        stream = image(pdf)
        coding = entries.get("Filter", stream.Filter)
        stream.write(change(stream.read_raw_bytes()), filter=coding, type_check=False)
        return stream

    return put


def as_ycck(coded):
    """Adobe's marker then says that the first three channels are brightness and colour."""
    transform = coded.index(b"Adobe") + 11
    return coded[:transform] + b"\2" + coded[transform + 1 :]


def in_a_form(pdf):
    form = pdf.make_stream(b"/Inner Do", Subtype=Name.Form, BBox=[0, 0, 1, 1])
    form.Resources = Dictionary(XObject=Dictionary(Inner=jpeg(COLOUR)(pdf)))
    add_image_page(pdf, form)


YCCK = Image.merge("CMYK", [*COLOUR.convert("YCbCr").split(), Image.new("L", COLOUR.size, 235)])
GRAIN = Image.fromarray(np.random.default_rng(0).integers(20, 236, (528, 408, 3), np.uint8))
MARKED = {
    "JPEG 4:4:0": title(subsampled(COLOUR, "440")),
    "JPEG 4:1:1": title(subsampled(artwork(size=(405, 523)), "411")),
    "JPEG in YCCK with coarser black": title(
        recoded(
            jpeg(Image.eval(YCCK, lambda v: 255 - v), {"subsampling": 2}, Decode=[1, 0] * 4),
            as_ycck,
        )
    ),
    "JPEG, finest, of grain": title(jpeg(GRAIN, {"quality": 100, "subsampling": 0})),
    "JPEG 4:2:0": title(jpeg(COLOUR)),
    "JPEG 4:2:2": title(jpeg(COLOUR, {"subsampling": 1})),
    "JPEG 4:4:4": title(jpeg(COLOUR, {"subsampling": 0})),
    "JPEG, finest": title(jpeg(COLOUR, {"quality": 100})),
    "JPEG, coarse": title(jpeg(COLOUR, {"quality": 40, "optimize": True})),
    "JPEG, coarse, of text": title(jpeg(printed(dpi=96), {"quality": 30, "optimize": True})),
    "JPEG, progressive": title(jpeg(COLOUR, {"progressive": True})),
    "JPEG with restarts": title(jpeg(COLOUR, {"restart_marker_rows": 1})),
    "JPEG of 23 by 31 blocks": title(jpeg(artwork(size=(23 * 16 - 3, 31 * 16 - 15)))),
    "JPEG in RGB": title(jpeg(COLOUR, {"keep_rgb": True})),
    "JPEG in CMYK": title(jpeg(INKS, Decode=[1, 0] * 4)),
    "JPEG in YCCK": title(
        recoded(jpeg(Image.eval(YCCK, lambda v: 255 - v), Decode=[1, 0] * 4), as_ycck)
    ),
    "JPEG in Flate": title(
        recoded(jpeg(GREY), zlib.compress, Filter=[Name.FlateDecode, Name.DCTDecode])
    ),
    "JPEG with a profile": title(jpeg(COLOUR, ColorSpace=profile)),
    "JPEG, inverted": title(jpeg(NEGATIVE, Decode=[1, 0])),
    "JPEG, narrowed": title(jpeg(GREY, Decode=[0.05, 0.95])),
    "JPEG with a soft mask": title(jpeg(COLOUR, SMask=flate(SOFT_EDGE))),
    "JPEG in strips": title(*strips(COLOUR, 6, jpeg)),
    "JPEG in a form": in_a_form,
    "Flate": title(flate(COLOUR)),
    "Flate in CMYK": title(flate(INKS)),
    "Flate in one ink": title(flate(NEGATIVE, ColorSpace=black_ink)),
    "Flate with a palette": title(indexed(GREY.convert("RGB").quantize(256))),
    "Flate in thin strips": title(*strips(COLOUR, 44, flate)),
    "JPEG 2000, lossless": title(jpeg_2000(GREY)),
    "JPEG 2000, lossy": title(jpeg_2000(GREY, {"irreversible": True, "quality_layers": [6]})),
}


def contrast_of_cells(library, number, darkening):
    """In a picture of page 1: by how many levels the dark cells changed more than the rest."""
    copy, scale = library.copies[number], darkening.shape[1] / 612
    layout = library.layout(copy.master)
    code = library.format.methods["grid"].code(library.key, copy.master, layout)
    marks = code.marks(number)
    dark, changes = [], []
    for image in layout.page(0).images:
        blocks = image.of_blocks()[: max(image.blocks[0] - 1, 1), :-1]
        centres = np.argwhere(np.ones(blocks.shape))[:, ::-1] + 0.5
        x, y = transformed(image.from_blocks(), centres).T
        changes += [darkening[((792 - y) * scale).astype(int), (x * scale).astype(int)]]
        dark += [marks[code.image_cells(image.first + blocks.ravel())]]
    dark, changes = np.concatenate(dark), np.concatenate(changes)
    return changes[dark].mean() - changes[~dark].mean()


@pytest.mark.parametrize("kind", MARKED)
def test_the_mark_is_in_the_pixels_and_nothing_else_changes(kind, library, tmp_path):
    master = build(tmp_path / "master.pdf", MARKED[kind])
    number, copy = library.mark(master, methods=("grid",))
    before, after = (in_pdfium(path, 816) for path in (master, copy))

    assert remarks(library) == ""
    assert decibels(before, after) >= 40
    assert contrast_of_cells(library, number, (before - after).mean(axis=2)) > 0.8
    for (old, old_bytes), (new, new_bytes) in zip(*map(image_objects, (master, copy)), strict=True):
        assert {key: old[key] for key in old.keys() - CODING} == {
            key: new[key] for key in new.keys() - CODING
        }
        is_lossy = "lossy" in kind or b"DCT" in str(old["/Filter"]).encode()
        assert new["/Filter"] == (b"/DCTDecode" if is_lossy else b"/FlateDecode")
        assert len(new_bytes) <= (2 if "2000" in kind else 1.2) * len(old_bytes)


@pytest.mark.parametrize("subsampling", [0, 1, 2, "440", "411"])
def test_a_jpeg_changes_by_one_amount_in_each_block(subsampling, library, tmp_path):
    # Sharp colour is what a second pass through a JPEG coder would blur.
    sharp = Image.fromarray(np.random.default_rng(0).integers(100, 156, (66, 52, 3), np.uint8))
    sharp = sharp.resize((416, 528), Image.Resampling.NEAREST).rotate(9, fillcolor="grey")
    if isinstance(subsampling, str):
        image = subsampled(sharp, subsampling)
    else:
        image = jpeg(sharp, {"subsampling": subsampling, "quality": 70})
    master = build(tmp_path / "master.pdf", title(image))
    _, copy = library.mark(master)

    change = extracted(master).astype(int) - extracted(copy)
    blocks = change.reshape(66, 8, 52, 8, 3)
    assert (np.ptp(blocks, axis=(1, 3, 4)) <= 1).mean() > 0.98
    assert (change != 0).mean() > 0.4


def test_a_remake_has_the_stored_cells(library, tmp_path, monkeypatch):
    master = build(tmp_path / "master.pdf", title(*strips(COLOUR, 2, jpeg)))
    number, first = library.mark(master)
    policy, stored = MarkPolicy(format=UNINDEXED), library.layout(library.add(master))

    monkeypatch.setattr("sipmark.survey.images._CELLS_A_SIDE", 10)
    prepare(master, tmp_path / "stencil", policy, stored)
    with Stencil.open(tmp_path / "stencil", policy) as stencil:
        stencil.write_copy(library.key, number, tmp_path / "again.pdf")

    assert np.array_equal(in_pdfium(tmp_path / "again.pdf", 408), in_pdfium(first, 408))


def test_a_jpeg_keeps_its_metadata_and_a_mask_its_bytes(library, tmp_path, programs):
    (exif := Image.Exif())[0x013B] = "An artist"
    image = jpeg(COLOUR, {"exif": exif, "dpi": (48, 48)}, SMask=flate(SOFT_EDGE))
    master = build(tmp_path / "master.pdf", title(image))
    _, copy = library.mark(master)

    (_, coded), mask = image_objects(copy)
    picture = Image.open(io.BytesIO(coded))
    assert (picture.getexif()[0x013B], picture.info["dpi"]) == ("An artist", (48, 48))
    assert mask == image_objects(master)[1]
    assert looks.is_sound(copy)


def inline(pdf):
    add_page(
        pdf, "q 612 0 0 792 0 0 cm BI /W 2 /H 2 /BPC 8 /CS /G ID abcd EI Q"
    ).Resources.XObject = {}


LAB = [Name.Lab, Dictionary(WhitePoint=[0.95, 1, 1.09])]
LEFT = {
    "too few shades/": title(indexed(COLOUR.quantize(12))),
    "unusual kind/Lab": title(flate(COLOUR, ColorSpace=LAB)),
    "unusual kind/16 bits": title(flate(GREY, BitsPerComponent=16, Width=GREY.width // 2)),
    "unusual kind/colour key": title(flate(GREY, Mask=[200, 255])),
    "unusual kind/matte": title(flate(GREY, SMask=flate(GREY, Matte=[0]))),
    "unusual kind/channels both ways": title(flate(COLOUR, Decode=[0, 1, 1, 0, 0, 1])),
    "unusual kind/too few channels": title(jpeg(GREY, ColorSpace=Name.DeviceRGB)),
    "cannot be decoded/cut short": title(recoded(jpeg(COLOUR), lambda coded: coded[:9000])),
    "cannot be decoded/no JPEG": title(recoded(jpeg(COLOUR), lambda coded: coded[::-1])),
    "cannot be decoded/another size": title(jpeg(COLOUR, Width=400)),
    "cannot be decoded/too few samples": title(flate(GREY, Height=900)),
    "mostly transparent/": title(
        flate(Image.new("L", (816, 1056)), SMask=flate(printed(dpi=96), Decode=[1, 0]))
    ),
    "too large/": title(flate(GREY, Width=7000, Height=7000)),
    "lose too much/": title(jpeg(COLOUR, {"quality": 5})),
    "more than a fifth/": title(jpeg(Image.new("L", (800, 1000), 99), {"progressive": True})),
    "grow too much/": title(jpeg_2000(printed(dpi=96), {"quality_layers": [40]})),
    "too small or too many/": title(*strips(GREY, 264, flate)),
    "too small or too many/inline": inline,
}


@pytest.mark.parametrize("kind", LEFT)
def test_what_cannot_be_marked_safely_is_untouched_and_named(kind, library, tmp_path):
    master = build(tmp_path / "master.pdf", LEFT[kind])
    _, copy = library.mark(master, methods=("grid",))

    assert image_objects(copy) == image_objects(master)
    assert remarks(library).startswith("Could not mark the images of page 1: ")
    assert kind.partition("/")[0] in remarks(library)


def test_only_the_pages_whose_images_stay_are_tinted(library, tmp_path):
    def comic(pdf):
        for number in range(1, 6):
            add_image_page(pdf, flate(GREY, Mask=[0, 0]) if number != 2 else jpeg(COLOUR))

    _, copy = library.mark(build(tmp_path / "master.pdf", comic), methods=("grid",))

    assert "of pages 1, 3-5: " in remarks(library)
    with pikepdf.open(copy) as pdf:
        assert [bool(page.Resources.get("/ExtGState")) for page in pdf.pages] == [1, 0, 1, 1, 1]
    assert pages_in_words(list(range(1, 40, 2))).endswith("21, 23 and 8 more")


@pytest.mark.parametrize("level", [None, "PDF/X-4"])
def test_images_are_kept_on_request_and_for_print(level, library, tmp_path):
    def comic(pdf):
        add_image_page(pdf, jpeg(COLOUR))
        if level:
            for_print(level)(pdf)

    master = build(tmp_path / "master.pdf", comic)
    _, copy = library.mark(master, keep_images=not level)

    assert image_objects(copy) == image_objects(master)
    assert 2 <= (in_pdfium(master, 408) - in_pdfium(copy, 408)).max() <= 4
    assert ("page 1: a PDF/X file keeps them" in remarks(library)) == bool(level)
    assert ("Could not mark" in remarks(library)) == bool(level)


def test_illustrations_and_backdrops_stay_as_they_are(library, tmp_path):
    def novel(pdf):
        add_image_page(pdf, jpeg(COLOUR))
        for seed in range(4):
            add_image_page(pdf, (jpeg(GREY), "200 0 0 200 0 0"), after=text(seed))

    def slides(pdf):
        backdrop = jpeg(COLOUR)(pdf)
        for seed in range(3):
            add_image_page(pdf, backdrop, after=text(seed))

    for fill in (novel, slides):
        master = build(tmp_path / f"{fill.__name__}.pdf", fill)
        assert image_objects(library.mark(master)[1]) == image_objects(master)
        assert remarks(library) == ""


def test_pages_that_share_an_image_still_share_it(library, tmp_path):
    def spread(pdf):
        image = jpeg(COLOUR)(pdf)
        for left in (0, -612):
            add_image_page(pdf, (image, f"1224 0 0 792 {left} 0"))

    master = build(tmp_path / "master.pdf", spread)
    _, copy = library.mark(master, methods=("grid",))

    assert remarks(library) == ""
    assert 40 <= decibels(extracted(master, 1), extracted(copy, 1)) < 50
    with pikepdf.open(copy) as pdf:
        assert len({page.Resources.XObject.Im0.objgen for page in pdf.pages}) == 1


@pytest.mark.parametrize("revision", [3, 4, 6])
def test_an_encrypted_master_shows_no_pixels_on_the_disk(revision, library, tmp_path):
    aes = revision > 3
    locked = pikepdf.Encryption(user="open", owner="own", R=revision, aes=aes, metadata=aes)
    fill = title((jpeg(COLOUR), "306 0 0 792 0 0"), (flate(GREY), "306 0 0 792 306 0"))
    master = build(tmp_path / "master.pdf", fill, encryption=locked, linearize=aes)
    number, copy = library.mark(master, passwords=("open",))

    before, after = (in_pdfium(path, 816, password="open") for path in (master, copy))
    assert decibels(before, after) >= 40
    assert contrast_of_cells(library, number, (before - after).mean(axis=2)) > 0.8
    for path in (copy, *library.stencils.values()):
        assert not any(sign in path.read_bytes() for sign in (b"JFIF", b'"runs"', b'"light"'))


@pytest.mark.parametrize("code", [jpeg, flate])
def test_a_copy_with_one_wrong_cell_is_not_released(code, library, tmp_path, monkeypatch):
    master, mixed = build(tmp_path / "master.pdf", title(code(COLOUR))), pixels.mixed_versions
    library.add(master)

    def with_a_slip(kept, cells, dark, room):
        return mixed(kept, cells, dark ^ (np.arange(len(dark)) == len(dark) // 2), room)

    monkeypatch.setattr(pixels, "mixed_versions", with_a_slip)
    with pytest.raises(SipmarkError, match="grid mark did not read back"):
        library.mark(master)


@pytest.mark.parametrize("kind", ["picture", "scan"])
def test_a_copy_whose_image_does_not_fit_says_so(kind, library, tmp_path, monkeypatch):
    picture = GREY if kind == "picture" else bilevel(printed())
    master, policy = (
        build(tmp_path / "master.pdf", title(flate(picture))),
        MarkPolicy(format=UNINDEXED),
    )
    prepare(master, tmp_path / "stencil", policy)
    deflated, excess = lossless.deflated, [b"too long"]
    monkeypatch.setattr(
        lossless, "deflated", lambda *given: deflated(*given) + (excess.pop() if excess else b"")
    )

    with Stencil.open(tmp_path / "stencil", policy) as stencil:
        stencil.write_copy(library.key, 1, tmp_path / "unlucky.pdf")
        assert "images of page 1: this copy's mark made them too long" in stencil.remarks
        stencil.write_copy(library.key, 2, tmp_path / "next.pdf")
        assert "too long" not in (stencil.remarks or "")
    assert decibels(extracted(master), extracted(tmp_path / "unlucky.pdf")) >= 40


def test_flate_is_packed_harder_to_fit_and_padded_to_fill():
    rows = np.asarray(printed(dpi=96))
    usual = len(lossless.deflated(rows))

    for room in (usual - 100, usual, usual + 3, usual + 1000):
        stream = lossless.deflated(rows, room)
        assert (len(stream), zlib.decompressobj().decompress(stream)) == (room, rows.tobytes())


def test_no_image_is_held_in_memory_beyond_its_page(library, tmp_path):
    def peak(pages):
        def comic(pdf):
            for _ in range(pages):
                add_image_page(pdf, jpeg(COLOUR, {"quality": 100}))

        master = build(tmp_path / f"{pages}.pdf", comic)
        tracemalloc.start()
        try:
            prepare(master, tmp_path / f"{pages}.stencil", MarkPolicy(format=UNINDEXED))
            return tracemalloc.get_traced_memory()[1], master.stat().st_size
        finally:
            tracemalloc.stop()

    peak(1)  # loads the modules
    (few, small), (many, large) = peak(2), peak(14)
    assert many - few < (large - small) / 4
