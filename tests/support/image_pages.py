"""Comics and scans for tests: pictures, the ways in which PDFs hold them, and pages of them."""

import io
import zlib
from dataclasses import replace
from functools import cache
from itertools import pairwise

import cv2
import numpy as np
import pikepdf
import pymupdf
import pypdfium2
from pikepdf import Dictionary, Name
from PIL import Image, ImageDraw, ImageFilter

from sipmark.formats import CURRENT_FORMAT, Part
from sipmark.imaging.ink import Pieces
from sipmark.marking import Stencil
from sipmark.pdf.images import jbig2 as jbig2_writer
from tests.support.traps import add_page, text

WHOLE_PAGE = "612 0 0 792 0 0"
SCAN_DPI = 200
_SPACES = {"1": "/DeviceGray", "L": "/DeviceGray", "RGB": "/DeviceRGB", "CMYK": "/DeviceCMYK"}
# Indexing takes longer than marking, and most tests trace nothing.
UNINDEXED = replace(CURRENT_FORMAT, fingerprints=Part(f"{__name__}:no_fingerprints"))


def no_fingerprints(*_):
    return np.zeros(0, int), np.zeros(0, int)


@cache
def artwork(seed=0, size=(640, 832)):
    """Outlined shapes on a wash of colour, with a little grain."""
    chance = np.random.default_rng(seed)
    wash = Image.fromarray(chance.integers(70, 230, (9, 7, 3), np.uint8))
    picture = wash.resize(size, Image.Resampling.BICUBIC)
    draw = ImageDraw.Draw(picture)
    for _ in range(90):
        corners = chance.uniform(0, size) + chance.normal(0, size[0] / 20, (5, 2))
        colour = tuple(chance.integers(40, 240, 3).tolist())
        draw.polygon(corners.ravel().tolist(), colour, "black", 2)
    grain = chance.normal(0, 2, (*size[::-1], 1))
    soft = np.asarray(picture.filter(ImageFilter.GaussianBlur(0.7)))
    return Image.fromarray((soft + grain).clip(0, 255).astype(np.uint8))


@cache
def printed(seed=0, drawing="", dpi=SCAN_DPI):
    """A grey picture of a page of text, with whatever `drawing` paints."""
    with pikepdf.new() as pdf:
        add_page(pdf, text(seed) + drawing)
        pdf.save(saved := io.BytesIO())
    with pymupdf.open(stream=saved) as document:
        shown = document[0].get_pixmap(dpi=dpi, colorspace=pymupdf.csGRAY)
    return Image.frombytes("L", (shown.width, shown.height), shown.samples)


UNSPACED = {
    "Chinese": [chr(code) for code in range(0x4E00, 0x6200)],
    "Japanese": [*"いうかくこしつてとなにのはりるをーッ、。", *"川小八三二一北心門語書時"],
    "Thai": ["กา", "ที่", "น้ำ", "ผู้", "เป็น", "ให้", "รัฐ", "สิ", "ซึ่ง", "ม", "ร", "ของ", "แต่", "ว"],
}


@cache
def unspaced(script, *, down=False):
    """A bilevel picture of 12 lines or columns at 300 dpi, and the box of each character."""
    chance, font = np.random.default_rng(0), pymupdf.Font("china-s")
    if script == "Thai":
        font = pymupdf.Font(script=pymupdf.mupdf.UCDN_SCRIPT_THAI)
    boxes = []
    with pymupdf.open() as document:
        page = document.new_page(width=360, height=360)
        writer = pymupdf.TextWriter(page.rect)
        for line in range(12):
            along, across = 30, 40 + 19 * line
            while along < 320:
                letters = str(chance.choice(UNSPACED[script]))
                x, y = (across, along) if down else (along, across)
                writer.append((x, y), letters, font, 11)
                along += (width := font.text_length(letters, 11))
                boxes.append((x, y - 9.6, x + width, y + 1.4))
        writer.write_text(page)
        shown = page.get_pixmap(dpi=300, colorspace=pymupdf.csGRAY)
    picture = Image.frombytes("L", (shown.width, shown.height), shown.samples)
    return bilevel(picture), np.array(boxes) * 300 / 72


def bilevel(picture):
    return picture.point(lambda level: 255 * (level > 150), "1")


def _image(picture, coded, coding, **entries):
    """A function that puts the image into a PDF. So may each of the entries be."""
    usual = {"Subtype": Name.Image, "Width": picture.width, "Height": picture.height}
    usual |= {"Filter": Name(coding), "BitsPerComponent": 1 if picture.mode == "1" else 8}
    usual |= {"ColorSpace": Name(_SPACES.get(picture.mode, "/DeviceGray"))}

    def put(pdf):
        own = {key: each(pdf) if callable(each) else each for key, each in entries.items()}
        return pdf.make_stream(coded, **{k: v for k, v in (usual | own).items() if v is not None})

    return put


def _saved(picture, kind, **options):
    picture.save(buffer := io.BytesIO(), kind, **options)
    return buffer.getvalue()


def jpeg(picture, options=(), **entries):
    coded = _saved(picture, "JPEG", **{"quality": 85} | dict(options))
    return _image(picture, coded, "/DCTDecode", **entries)


def subsampled(picture, kind):
    """A JPEG whose colour is coarser in a way that Pillow does not write, such as "440"."""
    factor = getattr(cv2, f"IMWRITE_JPEG_SAMPLING_FACTOR_{kind}")
    options = cv2.IMWRITE_JPEG_QUALITY, 80, cv2.IMWRITE_JPEG_SAMPLING_FACTOR, factor
    _, coded = cv2.imencode(".jpg", np.asarray(picture)[..., ::-1], options)
    return _image(picture, coded.tobytes(), "/DCTDecode")


def jpeg_2000(picture, options=(), **entries):
    return _image(picture, _saved(picture, "JPEG2000", **dict(options)), "/JPXDecode", **entries)


def flate(picture, **entries):
    return _image(picture, zlib.compress(picture.tobytes(), 1), "/FlateDecode", **entries)


def indexed(picture, **entries):
    palette = bytes(picture.getpalette())
    space = [Name.Indexed, Name.DeviceRGB, len(palette) // 3 - 1, palette]
    return flate(picture, ColorSpace=space, **entries)


def fax(picture, group=4, **entries):
    tiff = _saved(picture, "TIFF", compression=f"group{group}", strip_size=1 << 30)
    tags = Image.open(io.BytesIO(tiff)).tag_v2
    coded = tiff[tags[273][0] :][: tags[279][0]]
    # Pillow codes a picture's white as the fax's black.
    shape = Dictionary(K=-1 if group == 4 else 0, Columns=picture.width, BlackIs1=True)
    return _image(picture, coded, "/CCITTFaxDecode", DecodeParms=shape, **entries)


def jbig2(picture, **entries):
    pieces = Pieces.of(~np.asarray(picture))
    coded, shapes = jbig2_writer.head(picture.size, pieces.shapes(), on_black=False)
    known = int(shapes.max()) + 1
    coded += jbig2_writer.placed(2, picture.size, pieces.boxes, shapes, known, on_black=False)
    return _image(picture, coded, "/JBIG2Decode", **entries)


def add_image_page(pdf, *images, after="", **entries):
    """Each image fills the page, unless it comes in a pair with its matrix."""
    placed = [each if isinstance(each, tuple) else (each, WHOLE_PAGE) for each in images]
    content = "".join(f"q {matrix} cm /Im{at} Do Q\n" for at, (_, matrix) in enumerate(placed))
    page = add_page(pdf, content + after, **entries)
    page.Resources.XObject = {
        f"/Im{at}": image(pdf) if callable(image) else image for at, (image, _) in enumerate(placed)
    }
    return page


def title(*images, **options):
    """For `build`: a title of one page."""
    return lambda pdf: add_image_page(pdf, *images, **options)


def strips(picture, count, code):
    """The picture cut into bands, as some scanners and printer drivers write it."""
    cuts = np.linspace(0, picture.height, count + 1).astype(int).tolist()
    unit = 792 / picture.height
    return [
        (
            code(picture.crop((0, top, picture.width, bottom))),
            f"612 0 0 {(bottom - top) * unit:.4f} 0 {792 - bottom * unit:.4f}",
        )
        for top, bottom in pairwise(cuts)
    ]


def extracted(path, page=0, image=0, password=""):
    """An image as a viewer decodes it, with its /Decode and its palette applied."""
    with pymupdf.open(path) as document:
        document.authenticate(password)
        names = {each[7]: each[0] for each in document[page].get_images()}
        shown = pymupdf.Pixmap(document, names[f"Im{image}"])
    return np.frombuffer(shown.samples, np.uint8).reshape(shown.height, shown.width, -1)


def in_pdfium(path, width, page=0, password=None):
    """By the engine of Chrome, which shares no decoder's settings with sipmark."""
    with pypdfium2.PdfDocument(path, password) as document:
        scale = (width - 1e-3) / document[page].get_width()
        return np.asarray(document[page].render(scale).to_pil().convert("RGB"), np.int16)


def image_objects(path, password=""):
    """Each page's images and their masks, as their entries and their coded bytes."""
    with pikepdf.open(path, password=password) as pdf:
        drawn = [
            image for page in pdf.pages for name, image in sorted(page.Resources.XObject.items())
        ]
        masks = [image.get(mask) for image in drawn for mask in ("/SMask", "/Mask")]
        return [
            ({key: _plain(value) for key, value in image.items()}, image.read_raw_bytes())
            for image in drawn + masks
            if isinstance(image, pikepdf.Stream) and image.Subtype == Name.Image
        ]


def _plain(value):
    if isinstance(value, pikepdf.Array):
        return [_plain(each) for each in value]
    if isinstance(value, pikepdf.Stream):
        return "a stream"
    return value.unparse(resolved=True) if isinstance(value, pikepdf.Object) else value


def remarks(library):
    """On the library's latest stencil."""
    *_, ((_, policy), path) = library.stencils.items()
    with Stencil.open(path, policy) as stencil:
        return stencil.remarks or ""


def decibels(master, copy):
    error = np.mean((np.asarray(master, np.float32) - np.asarray(copy)) ** 2)
    return 10 * np.log10(255**2 / max(error, 1e-9))
