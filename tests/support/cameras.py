"""Simulated ways in which a page becomes a picture. Each takes a page shown at 200 dpi."""

import io
import subprocess

import cv2
import numpy as np
import pymupdf
from PIL import Image, ImageDraw, ImageFilter, ImageOps

from tests.support.programs import require

DPI = 200
_LONGEST = 2600  # pixels, so that a poster is shown whole on a screen


def shown(pdf, page=0, password=""):
    with pymupdf.open(pdf) as document:
        document.authenticate(password)
        pixmap = document[page].get_pixmap(dpi=DPI, colorspace=pymupdf.csGRAY)
    return Image.frombytes("L", (pixmap.width, pixmap.height), pixmap.samples)


def shown_by_poppler(pdf, page=0):
    """By another renderer than the one that draws the master for comparison."""
    pages = ["-f", str(page + 1), "-l", str(page + 1)]
    command = [require("pdftoppm"), "-r", str(DPI), "-cropbox", "-gray", *pages, pdf]
    picture = Image.open(io.BytesIO(subprocess.run(command, capture_output=True).stdout))
    picture.thumbnail((_LONGEST, _LONGEST))
    return picture


def jpeg(picture, quality=75):
    buffer = io.BytesIO()
    picture.save(buffer, "JPEG", quality=quality)
    return Image.open(buffer)


def screenshot(page, dpi=96):
    return page.resize([round(side * dpi / DPI) for side in page.size], Image.Resampling.LANCZOS)


def third(page):
    return jpeg(screenshot(page.crop((0, page.height // 3, page.width, 2 * page.height // 3)), 150))


def window(page):
    """In a viewer with a toolbar and a sidebar, scrolled to cut a tall page at both ends."""
    screen = Image.new("L", (1920, 1080), 60)
    fitted = screenshot(page, DPI * 1000 / page.width)
    screen.paste(fitted, (560, 110 if page.width > page.height else -60))
    draw = ImageDraw.Draw(screen)
    draw.rectangle((0, 0, 1920, 90), 235)
    draw.rectangle((0, 90, 320, 1080), 245)
    for row in range(30):
        draw.text((12, 110 + 30 * row), f"Chapter {row} in the table of contents", 0, font_size=15)
    return screen


def dark_window(page):
    return ImageOps.invert(window(page))


def _noisy(levels, noise):
    grain = np.random.default_rng(0).normal(0, noise, levels.shape)
    return Image.fromarray((levels + grain).clip(0, 255).astype(np.uint8))


def scan(page, skew=2.5):
    tilted = page.rotate(skew, Image.Resampling.BICUBIC, fillcolor=255)
    return _noisy(np.asarray(tilted.filter(ImageFilter.GaussianBlur(0.8))) * 0.85 + 20, 10)


def fax(page):
    """One bit deep, askew and on its side."""
    return Image.fromarray(np.asarray(scan(page, -3.5)) > 155).rotate(90, expand=True)


def photo(page):
    """Curled at the spine, seen steeply, half in shadow, on a grained desk."""
    width, height = page.size
    down, across = np.mgrid[:height, :width].astype(np.float32)
    curl = 35 * (1 - across / width) ** 3 * (1.5 - down / height)
    sheet = cv2.remap(np.asarray(page, np.float32), across, down + curl, 1, borderValue=255)
    square = np.float32([[0, 0], [1, 0], [1, 1], [0, 1]]) * np.float32(page.size)
    seen = np.float32([[0.2, 0.1], [0.83, 0.17], [0.97, 0.87], [0.04, 0.95]]) * square[2]
    grain = np.random.default_rng(1).normal(90, 150, sheet.shape).astype(np.float32)
    desk = cv2.GaussianBlur(grain, (0, 0), 12, sigmaY=1.5)
    view = cv2.getPerspectiveTransform(square, seen)
    cv2.warpPerspective(sheet, view, page.size, desk, borderMode=cv2.BORDER_TRANSPARENT)
    light = 0.7 - 0.15 * np.tanh((across + down - (width + height) / 2) / 80)
    return jpeg(_noisy(cv2.GaussianBlur(desk, (0, 0), 1.1) * light + 15, 5), 70)


def averaged(pages):
    return Image.fromarray(
        np.mean([np.asarray(page) for page in pages], axis=0).round().astype("u1")
    )
