"""Reading an image's samples, as they are before /Decode and the colour space give them meaning."""

import io
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import numpy as np
import pikepdf
import pymupdf
from pikepdf import Array, Name, Object, Stream
from PIL import Image
from PIL.Jpeg2KImagePlugin import Jpeg2KImageFile
from PIL.JpegImagePlugin import JpegImageFile

from sipmark.arrays import Bools, Bytes
from sipmark.pdf.open.opening import members, numbers
from sipmark.pdf.open.viewing import VIEWER_ERRORS

JPEG, JPEG_2000, FAX, JBIG2 = "/DCTDecode", "/JPXDecode", "/CCITTFaxDecode", "/JBIG2Decode"
# A larger image would take too much memory. A4 at 600 dpi has 35 million pixels.
MOST_PIXELS = 40_000_000
_LONGEST_SIDE = 30_000  # pixels; no page is so long at any usual resolution
_WORTH_FORGETTING = 500_000  # pixels, since fonts are forgotten with them
_CODESTREAM = b"\xff\x4f\xff\x51"  # how that of JPEG 2000 starts
_CHANNELS = {"/DeviceGray": 1, "/CalGray": 1, "/DeviceRGB": 3, "/CalRGB": 3, "/DeviceCMYK": 4}


class UnusableImageError(Exception):
    """The image has to stay as it is. The message says why, as the end of a remark."""


@contextmanager
def decoding() -> Iterator[None]:
    """Whatever a decoder makes of a broken image, it costs only that image."""
    try:
        yield
    except (
        pikepdf.PikepdfError,
        OSError,
        SyntaxError,
        TypeError,
        KeyError,
        *VIEWER_ERRORS,
    ) as error:
        # A full disk is no fault of the image.
        if isinstance(error, OSError) and error.errno:
            raise
        raise UnusableImageError("an image cannot be decoded") from error
    except Image.DecompressionBombError as error:
        raise UnusableImageError("an image is too large") from error


def size_of(image: Stream) -> tuple[int, int]:
    width, height = (image.get_int(side, 0) for side in ("/Width", "/Height"))
    if min(width, height) < 1:
        raise UnusableImageError("an image cannot be decoded")
    if width * height > MOST_PIXELS or max(width, height) > _LONGEST_SIDE:
        raise UnusableImageError("an image is too large")
    return width, height


def _listed(value: Object | None) -> list[Object]:
    return members(value) if isinstance(value, Array) or value is None else [value]


def coding(image: Stream) -> str:
    """The last filter, which is the one that knows of pixels."""
    return "".join(map(str, _listed(image.get("/Filter"))[-1:]))


def parameters(image: Stream) -> pikepdf.Dictionary:
    """Those of the last filter."""
    last = _listed(image.get("/DecodeParms"))[-1:]
    return last[0] if last and isinstance(last[0], pikepdf.Dictionary) else pikepdf.Dictionary()


def coded_bytes(image: Stream) -> bytes:
    """What the last filter gets. Some producers wrap a JPEG in Flate or ASCII85."""
    if not (outer := _listed(image.get("/Filter"))[:-1]):
        return image.read_raw_bytes()
    with pikepdf.new() as scratch:
        names = [Name(str(name)) for name in outer]
        return scratch.make_stream(image.read_raw_bytes(), Filter=names).read_bytes()


def set_coding(image: Stream, name: str, **settings: int) -> None:
    image.Filter = Name(name)
    if settings:
        image.DecodeParms = {f"/{setting}": value for setting, value in settings.items()}
    elif "/DecodeParms" in image:
        del image["/DecodeParms"]


def is_bilevel(image: Object | None) -> bool:
    return isinstance(image, Stream) and (
        image.get_bool("/ImageMask", False) or image.get_int("/BitsPerComponent", 0) == 1
    )


def bilevel_mask(image: Stream) -> Stream | None:
    """In a layered scan, the letters are the mask of an image that holds only their colour."""
    masks = (image.get("/SMask"), image.get("/Mask"))
    return next((mask for mask in masks if isinstance(mask, Stream) and is_bilevel(mask)), None)


def palette_of(image: Stream) -> Bytes | None:
    """(colours, channels), if the image has a palette of greys or of RGB."""
    space = members(image.get("/ColorSpace"))
    if len(space) != 4 or space[0] != Name.Indexed or (count := _channels(space[1])) not in (1, 3):
        return None
    table = space[3].read_bytes() if isinstance(space[3], Stream) else bytes(space[3])
    colours = min(int(space[2]) + 1, len(table) // count)
    return np.frombuffer(table, np.uint8, colours * count).reshape(colours, count)


def _channels(space: Object | None) -> int:
    family, *rest = _listed(space) or [Name.Unknown]
    if family == Name.ICCBased and rest and isinstance(rest[0], Stream):
        return count if (count := rest[0].get_int("/N", 0)) in (1, 3, 4) else 0
    return _CHANNELS.get(str(family), 0)


def lightening(image: Stream) -> tuple[int, ...]:
    """What to add to each channel to make a pixel one level lighter."""
    space, has_palette = image.get("/ColorSpace"), palette_of(image) is not None
    count = 1 if has_palette or _is_one_ink(space) else _channels(space)
    if space is None and coding(image) == JPEG_2000:
        count = len(open_coded(image).getbands())
    whole = [0, 255 if has_palette else 1] * count
    ranges = np.diff(numbers(image.get("/Decode"), 2 * count) or whole)[::2] / max(whole, default=1)
    sign = -1 if (ranges < 0).all() else 1
    # A step in a sample must be about a step on the page, and the same way in every channel.
    even = ranges == 1 if has_palette else (sign * ranges >= 0.5) & (sign * ranges <= 1)
    # Both tie exact values to transparency.
    mask = image.get("/SMask")
    keyed = isinstance(image.get("/Mask"), Array) or (isinstance(mask, Stream) and "/Matte" in mask)
    if not count or image.get_int("/BitsPerComponent", 8) != 8 or keyed or not even.all():
        raise UnusableImageError("an image has colours of an unusual kind")
    if count == 4:
        return 0, 0, 0, -sign
    return (-sign if _is_one_ink(space) else sign,) * count


def _is_one_ink(space: Object | None) -> bool:
    family, inks, *_ = [*members(space), None, None]
    return family == Name.Separation or (family == Name.DeviceN and len(members(inks)) == 1)


def open_coded(image: Stream) -> Image.Image:
    """A JPEG or JPEG 2000 image, of which only the header is read so far."""
    size, coded = size_of(image), coded_bytes(image)
    opened = Image.open(io.BytesIO(coded), formats=["JPEG", "JPEG2000"])
    if opened.size != size or (opened.format == "JPEG2000") != (coding(image) == JPEG_2000):
        raise UnusableImageError("an image cannot be decoded")
    usual = opened.mode in ("L", "RGB", "CMYK") and palette_of(image) is None
    if opened.format == "JPEG2000":
        # Another filter could not keep its other depths or its own profile, and would heed /Decode.
        eight_bits = coded[coded.find(_CODESTREAM) + 42] == 7
        has_profile = "/ColorSpace" not in image and b"colr\2" in coded[:1024]
        usual &= eight_bits and not has_profile
        usual &= not any(map(float, members(image.get("/Decode"))[::2]))
    if not usual:
        raise UnusableImageError("an image has colours of an unusual kind")
    return opened


def is_reversible(jpeg_2000: bytes) -> bool:
    """Whether it uses the wavelet that can be lossless, as its coding style says."""
    style = jpeg_2000.find(b"\xff\x52", jpeg_2000.find(_CODESTREAM))
    return jpeg_2000[style + 13 : style + 14] == b"\1"


def levels(image: Stream) -> Bytes:
    """(height, width, channels), for eight bits a channel."""
    width, height = size_of(image)
    shape = height, width, len(lightening(image))
    if coding(image) in (JPEG, JPEG_2000):
        return of_picture(open_coded(image)).reshape(shape)
    plain = image.read_bytes(pikepdf.StreamDecodeLevel.specialized)
    return np.frombuffer(plain, np.uint8, int(np.prod(shape))).reshape(shape)


def of_picture(picture: Image.Image) -> Bytes:
    """(height, width, channels). Pillow inverts a JPEG's four channels, where a PDF does not."""
    pixels = np.atleast_3d(np.asarray(picture))
    return ~pixels if picture.mode == "CMYK" and isinstance(picture, JpegImageFile) else pixels


def rough_greys(image: Stream, view: pymupdf.Document) -> Bytes:
    """(rows, columns) of any kind of image. Slow JPEG 2000 is decoded at half its size."""
    size_of(image)
    if coding(image) == JPEG_2000:
        with suppress(OSError, ValueError):
            opened = Jpeg2KImageFile(io.BytesIO(coded_bytes(image)))
            opened.reduce = 1
            opened.load()
            return np.asarray(opened.convert("L"))
    grey = pymupdf.Pixmap(pymupdf.csGRAY, pymupdf.Pixmap(view, image.objgen[0]))
    pymupdf.TOOLS.store_shrink(100)
    return np.frombuffer(grey.samples, np.uint8).reshape(grey.height, grey.width, -1)[..., 0]


def solid_share(image: Stream, view: pymupdf.Document) -> float:
    """How many of the image's squares of 8 by 8 its mask leaves at least half opaque throughout."""
    if isinstance(mask := image.get("/SMask"), Stream):
        opaque = rough_greys(mask, view) >= 128
    elif isinstance(mask := image.get("/Mask"), Stream):
        opaque = master_bits(mask, view) == (numbers(mask.get("/Decode"), 2) == [1, 0])
    else:
        return 1
    for axis in (0, 1):
        opaque = np.logical_and.reduceat(opaque, np.arange(0, opaque.shape[axis], 8), axis)
    return float(opaque.mean())


def forget_decoded(page: pymupdf.Page) -> None:
    """After rendering a page of large images, which MuPDF would keep for the pages to come."""
    if sum(width * height for _, _, width, height, *_ in page.get_images()) > _WORTH_FORGETTING:
        pymupdf.TOOLS.store_shrink(100)


def bits(view: pymupdf.Document, number: int, width: int, height: int) -> Bools:
    """(height, width), of the bilevel image with this object number. MuPDF has the decoders."""
    # Reading them also drops those that MuPDF holds back, which a mere reset would not.
    pymupdf.TOOLS.mupdf_warnings()
    plain = view.xref_stream(number)
    # Viewers differ on what they show of a damaged one.
    if pymupdf.TOOLS.mupdf_warnings():
        raise UnusableImageError("an image cannot be decoded")
    rows = np.frombuffer(plain, np.uint8, height * -(-width // 8)).reshape(height, -1)
    return np.unpackbits(rows, axis=1, count=width).view(bool)


def master_bits(image: Stream, view: pymupdf.Document) -> Bools:
    width, height = size_of(image)
    columns = parameters(image).get_int("/Columns", 1728) if coding(image) == FAX else width
    one_channel = "/ColorSpace" not in image or _channels(image.ColorSpace) < 3
    # The two libraries may have repaired a damaged file in different ways.
    same = view.xref_stream_raw(image.objgen[0]) == image.read_raw_bytes()
    if columns != width or not one_channel or not same or coding(image) in (JPEG, JPEG_2000):
        raise UnusableImageError("an image cannot be decoded")
    return bits(view, image.objgen[0], width, height)


def numbers_of_filled(page: pymupdf.Page, room: int) -> Iterator[int]:
    """In a copy, the object numbers of the page's images and masks that fill a hole so large."""
    most_padding = 32  # by AES
    document = page.parent
    for image in dict.fromkeys(each[0] for each in page.get_images()):
        for mask in ("", "SMask", "Mask"):
            kind, value = document.xref_get_key(image, mask) if mask else ("xref", str(image))
            if kind == "xref":
                kind, length = document.xref_get_key(number := int(value.split()[0]), "Length")
                if kind == "int" and 0 <= int(length) - room <= most_padding:
                    yield number
