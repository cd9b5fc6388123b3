"""What a reader would see of a PDF, by a renderer and an extractor that sipmark does not use."""

import io
import subprocess

import numpy as np
import pypdfium2
from PIL import Image, ImageFilter


def _output(*words):
    return subprocess.run(list(map(str, words)), capture_output=True, check=True).stdout


def extracted_words(path):
    return _output("pdftotext", "-raw", path, "-").split()


def rendered(path, page=1, dpi=72):
    return Image.open(
        io.BytesIO(_output("pdftoppm", "-gray", "-r", dpi, "-f", page, "-l", page, path))
    )


def is_sound(path, password=""):
    check = ["qpdf", "--check", f"--password={password}", str(path)]
    return subprocess.run(check, capture_output=True, check=False).returncode == 0


def differences(master, copy, page=1):
    """In grey levels: the most that a plain area changed, and that the blurred page did."""
    before, after = rendered(master, page), rendered(copy, page)

    def levels(picture, kind=None):
        return np.asarray(picture.filter(kind) if kind else picture, int)

    plain = levels(before, ImageFilter.MaxFilter(7)) == levels(before, ImageFilter.MinFilter(7))
    blur = ImageFilter.GaussianBlur(5)
    return (
        abs(levels(before) - levels(after))[plain].max(),
        abs(levels(before, blur) - levels(after, blur)).max(),
    )


def words_in_pdfium(path):
    with pypdfium2.PdfDocument(path) as document:
        return [word for page in document for word in page.get_textpage().get_text_range().split()]
