"""Picture files and found PDF pages, as grey arrays of bounded size."""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from sipmark.arrays import Bytes
from sipmark.errors import RefusedError

if TYPE_CHECKING:
    import pymupdf
    from PIL.Image import Image

# Limits for a picture file, against decompression bombs. docs/pictures.md lists them.
MOST_PIXELS = 120_000_000
MOST_PAGES = 500
# Larger pictures are reduced: no page needs more, and OpenCV warps no longer side.
WORKING_PIXELS = 20_000_000
WORKING_SIDE = 30_000

_FORMATS = ("PNG", "JPEG", "WEBP", "TIFF", "GIF", "BMP", "AVIF")
_SIGNATURES = (b"\x89PNG\r\n", b"\xff\xd8\xff", b"II*\0", b"MM\0*", b"II+\0", b"MM\0+", b"GIF8")
_HEIF_BRANDS = (b"ftypheic", b"ftypheix", b"ftypheim", b"ftyphevc", b"ftypmif1", b"ftypmsf1")
_BRANDS = (b"ftypavif", *_HEIF_BRANDS)
# Pixels along a found page that has no resolution of its own: about 200 dpi on A4.
_PAGE_SIDE = 2400


def is_picture(path: Path) -> bool:
    """Whether the file begins as pictures do, whatever its name."""
    try:
        with path.open("rb") as file:
            head = file.read(16)
    except OSError:
        return False
    webp = head[:4] == b"RIFF" and head[8:12] == b"WEBP"
    bitmap = head[:2] == b"BM" and head[6:10] == bytes(4)
    return head.startswith(_SIGNATURES) or webp or bitmap or head[4:12] in _BRANDS


def count_pictures(path: Path) -> int:
    """The file's pages. Further frames, but in TIFF, are animations, previews or depth maps."""
    pages = 1
    with _errors_as_refusals(), _opened(path) as opened:
        while opened.format == "TIFF" and _seek_page(opened, pages):
            pages += 1
    return pages


def picture_size(path: Path) -> tuple[int, int]:
    """The width and height of its first page as it is stored. Nothing is decoded."""
    with _errors_as_refusals(), _opened(path) as opened:
        return opened.size


def load_picture(path: Path, page: int = 0) -> Bytes:
    """One page of the file, upright as its EXIF data say."""
    with _errors_as_refusals(), _opened(path) as opened:
        if page:
            opened.seek(page)
        return _decoded(opened)


def load_pictures(path: Path) -> Iterator[Bytes]:
    return (load_picture(path, page) for page in range(count_pictures(path)))


def render_page(page: "pymupdf.Page") -> Bytes:
    """A found page in grey. Its /Rotate is removed first, so every caller gets the same picture."""
    import pymupdf

    if page.rotation:
        page.set_rotation(0)
    width, height = max(page.rect.width, 1), max(page.rect.height, 1)
    scale = _PAGE_SIDE / max(width, height)
    images = [(abs(pymupdf.Rect(image["bbox"])), image) for image in page.get_image_info()]
    if sum(area for area, _ in images) > width * height / 4:
        area, largest = max(images, key=lambda entry: entry[0])
        # At its own resolution, a page image loses nothing to resampling.
        scale = max(math.sqrt(largest["width"] * largest["height"] / area), scale / 3)
    scale /= max(1, _oversize(width * scale, height * scale))
    pixmap = page.get_pixmap(matrix=pymupdf.Matrix(scale, scale), colorspace=pymupdf.csGRAY)
    return np.frombuffer(pixmap.samples, np.uint8).reshape(pixmap.height, pixmap.width)


def _opened(path: Path) -> "Image":
    import PIL.Image

    with path.open("rb") as file:
        brand = file.read(12)[4:]
    if brand not in _HEIF_BRANDS:
        return PIL.Image.open(path, formats=_FORMATS)
    import pi_heif

    pi_heif.register_heif_opener(thumbnails=False, depth_images=False, aux_images=False)
    return PIL.Image.open(path, formats=("HEIF", "AVIF"))


@contextmanager
def _errors_as_refusals() -> Iterator[None]:
    from PIL.Image import DecompressionBombError

    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except RefusedError:
        raise
    except (DecompressionBombError, MemoryError) as error:
        raise _oversized() from error
    except Exception as error:  # Pillow's decoders raise nearly every kind on a damaged file.
        raise RefusedError(
            "The picture is damaged, or in a format that cannot be read",
            "Save it again as PNG, JPEG, WebP or TIFF.",
        ) from error


def _oversized() -> RefusedError:
    cause = f"The picture has more than {MOST_PIXELS // 1_000_000} million pixels"
    return RefusedError(cause, "Crop it to the page, or scale it down.")


def _seek_page(opened: "Image", page: int) -> bool:
    try:
        opened.seek(page)
    except EOFError:
        return False
    if page == MOST_PAGES:
        raise RefusedError(f"The picture has more than {MOST_PAGES} pages", "Trace a few of them.")
    return True


def _oversize(width: float, height: float) -> float:
    return max(math.sqrt(width * height / WORKING_PIXELS), max(width, height) / WORKING_SIDE)


def _decoded(opened: "Image") -> Bytes:
    from PIL import Image, ImageOps

    if opened.width * opened.height > MOST_PIXELS:
        raise _oversized()
    opened.draft("L", None)
    picture = ImageOps.exif_transpose(opened)
    if picture.mode.startswith(("I", "F")):
        # Pillow would clip these to 255 rather than scale them.
        levels = np.nan_to_num(np.array(picture, np.float32), copy=False, posinf=0, neginf=0)
        levels *= 255 / max(float(levels.max()), 1e-6)
        picture = Image.fromarray(levels.clip(0, 255).round().astype(np.uint8))
    elif picture.mode == "LAB":
        picture = picture.getchannel("L")
    elif picture.has_transparency_data:
        ink = picture.convert("RGBA")
        picture = Image.new("L", ink.size, 255)
        picture.paste(ink.convert("L"), mask=ink.getchannel("A"))
    return np.asarray(picture.convert("L").reduce(max(1, math.ceil(_oversize(*picture.size)))))
