"""Simulated ways in which a page becomes a picture. Each takes a page shown at 200 dpi."""

import io
import subprocess
from itertools import takewhile

import cv2
import numpy as np
import pymupdf
from PIL import Image, ImageChops, ImageDraw, ImageFilter, ImageOps

from tests.support.programs import require

DPI = 200
_LONGEST = 2600  # pixels, so that a poster is shown whole on a screen
_AROUND_LINES = -4, -1, 4, 1  # points
_BAND, _SLIP = 35, 0.8  # pixels: how wide an uneven feed's bands are, and how far they move things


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


def lines_with(count, page, picture):
    """From the picture of a PyMuPDF page: whole lines, as few as hold so many words.

    They begin with the longest paragraph. None if the page ends first, or its column does.
    """
    words = page.get_text("words")
    blocks = [word[5] for word in words]
    onward = words[blocks.index(max(blocks, key=blocks.count)) :] if words else []
    if len(onward) < count:
        return None
    rest = takewhile(lambda word: word[5:7] == onward[count - 1][5:7], onward[count:])
    boxes = np.array([word[:4] for word in (*onward[:count], *rest)])
    box = pymupdf.Rect(*boxes[:, :2].min(axis=0), *boxes[:, 2:].max(axis=0)) + _AROUND_LINES
    if sum(pymupdf.Rect(word[:4]) in box for word in words) > len(boxes) + 5:
        return None
    return picture.crop(tuple(box * page.rotation_matrix * (picture.width / page.rect.width)))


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


def fed(page):
    """Through rollers that stretch and squeeze it in bands, both along its lines and down it.

    A gap in type of 10 or 11 points is then wrong by about 0.025 em, as on real one-bit scans.
    """
    chance = np.random.default_rng(4)

    def places(length):
        slips = cv2.GaussianBlur(chance.normal(size=(1, length)), (0, 0), _BAND)[0]
        return np.float32(np.arange(length) + _SLIP * slips / slips.std())

    sources = np.meshgrid(*map(places, page.size))
    bent = cv2.remap(np.asarray(page), *sources, cv2.INTER_CUBIC, borderMode=cv2.BORDER_REPLICATE)
    return Image.fromarray(bent)


def scan(page, skew=2.5):
    tilted = fed(page).rotate(skew, Image.Resampling.BICUBIC, fillcolor=255)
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


def _levels(page):
    return np.asarray(page, np.float32)


def stamp(page):
    """A site's name in heavy, half transparent letters, over and over across the page."""
    layer, size = Image.new("L", page.size), page.width // 9
    for top in range(0, page.height, 3 * size // 2):
        ImageDraw.Draw(layer).text(
            (0, top), "free-pdf.example", 140, font_size=size, stroke_width=5
        )
    cover = layer.rotate(-35, Image.Resampling.BICUBIC)
    return jpeg(screenshot(Image.composite(Image.new("L", page.size, 70), page, cover), 120))


def tiled_stamp(page):
    """A site's name in small grey letters, in slanted lines that outnumber the page's own."""
    side = 2 * max(page.size)
    layer = Image.new("L", (side, side))
    for top in range(0, side, 130):
        name = "www.free-pdf.example    " * 12
        ImageDraw.Draw(layer).text((top % 200, top), name, 130, font_size=44, stroke_width=1)
    left, top = ((side - each) // 2 for each in page.size)
    slanted = layer.rotate(30, Image.Resampling.BILINEAR)
    cover = slanted.crop((left, top, left + page.width, top + page.height))
    return jpeg(screenshot(Image.composite(Image.new("L", page.size, 60), page, cover), 120))


def worn_fax(page):
    """One bit deep, with broken letters, specks and black streaks."""
    chance = np.random.default_rng(5)
    grain = cv2.GaussianBlur(chance.normal(0, 110, page.size[::-1]), (0, 0), 0.9)
    paper = cv2.GaussianBlur(_levels(page), (0, 0), 1.1) + grain > 165
    for at in chance.integers(page.width, size=10):
        paper[:, at : at + chance.integers(1, 4)] = False
    return Image.fromarray(paper).rotate(2, fillcolor=1)


def copier(page):
    """Streaks both ways and specks of toner, on blotchy paper."""
    chance, (width, height) = np.random.default_rng(2), page.size
    paper = cv2.resize(chance.uniform(0.75, 1, (height // 12, width // 12)), page.size)
    for at in chance.integers(width, size=30):
        paper[:, at : at + chance.integers(2, 9)] *= chance.uniform(0.35, 0.8)
    for at in chance.integers(height, size=8):
        paper[at : at + chance.integers(2, 12)] *= chance.uniform(0.5, 0.8)
    paper[cv2.dilate((chance.random(paper.shape) < 3e-4).astype(np.uint8), None) > 0] = 0.2
    return jpeg(scan(Image.fromarray((_levels(page) * paper).astype(np.uint8)), -1), 60)


def folded(page):
    """Folded in six and opened again: each panel tilts its own way, and the creases are dark."""
    width, height = page.size
    down, across = np.mgrid[:height, :width].astype(np.float32)
    ridge, pleat = abs(across / width - 0.5), abs((3 * down / height) % 2 - 1)
    sheet = cv2.remap(_levels(page), across + 14 * pleat, down + 40 * ridge, 1, borderValue=255)
    crease = np.minimum(ridge * width, np.minimum(pleat, 1 - pleat) * height / 3)
    light = (0.9 - 0.12 * (across > width / 2) - 0.1 * pleat) * (1 - 0.6 * np.exp(-crease / 4))
    return jpeg(_noisy(cv2.GaussianBlur(sheet, (0, 0), 0.9) * light, 5))


def monitor(page):
    """A photo of a screen, whose grid of pixels beats against the camera's."""
    lit = _levels(screenshot(page, 110)).repeat(3, axis=0).repeat(3, axis=1)
    lit[::3] *= 0.6
    lit[:, ::3] *= 0.5
    view = np.array([[0.62, 0.03, 20], [-0.02, 0.63, 60], [1e-5, 2e-5, 1]])
    size = [round(side * 0.66) for side in lit.shape[::-1]]
    return jpeg(_noisy(cv2.warpPerspective(lit, view, size, borderValue=20) + 15, 4))


def open_book(page):
    """Bulging from a dark gutter, where the letters narrow. The back shows through."""
    width, height = page.size
    down, across = np.mgrid[:height, :width].astype(np.float32)
    near = np.exp(-4 * across / width)
    sheet = _levels(page) * (0.85 + 0.15 * cv2.blur(_levels(page)[::-1, ::-1], (5, 5)) / 255)
    sources = across - 0.1 * width * near, down + 0.12 * near * (down - 0.6 * height)
    bent = cv2.remap(sheet, *sources, 1, borderValue=240)
    return jpeg(_noisy(cv2.GaussianBlur(bent, (0, 0), 1) * (0.85 - 0.5 * near**2), 5))


def highlighted(page):
    """Studied with a highlighter and a pen."""
    chance, marks = np.random.default_rng(3), Image.new("L", page.size, 255)
    for width, level in [(34, 160)] * 25 + [(3, 70)] * 15:
        left, top = chance.uniform(0, [page.width / 2, page.height])
        stroke = (left, top, left + page.width / 2, top + chance.normal(0, 8))
        ImageDraw.Draw(marks).line(stroke, level, width)
    return jpeg(screenshot(ImageChops.multiply(page, marks), 130))


DIRT = {
    "A site's name across the page, large": stamp,
    "The same, small and tiled": tiled_stamp,
    "Dirty copier": copier,
    "Worn fax": worn_fax,
    "Folded sheet": folded,
    "Photo of a monitor": monitor,
    "Photo of an open book": open_book,
    "Highlighter and pen": highlighted,
}
