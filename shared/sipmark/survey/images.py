"""Finding the pages that are made of images, and adding their cells, words and gaps to the layout.

What is found here is stored, and numbers a master's gaps and cells. It depends on the master alone,
and not on whether an image can in the end be coded anew.
"""

from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from math import hypot, sqrt

import numpy as np
import pymupdf
from pikepdf import Dictionary, Pdf, Stream
from PIL.JpegImagePlugin import JpegImageFile

from sipmark.pdf.images import samples
from sipmark.pdf.images.cells import ImageCells
from sipmark.pdf.images.jpeg import Jpeg
from sipmark.pdf.images.placement import DrawnImage, ListedImages, drawn_images, pixels_of
from sipmark.pdf.open.viewing import VIEWER_ERRORS, covered_share, upright
from sipmark.pdf.words import Box
from sipmark.survey.layout import Layout, PageLayout
from sipmark.survey.page_images import PageImages, Picture
from sipmark.survey.rules import SurveyRules
from sipmark.survey.text import Survey

# Images must cover this share of a page: the first where it has little live text, else the second.
_COVER, _COVER_BEHIND_TEXT = 0.4, 0.8
_MUCH_TEXT = 80  # words; so many are more than captions, and may be a scan's OCR
_IMAGE_TITLE = 4  # one page in so many, at least, is made of images
_MOST_USES = 2  # an image behind the text of more pages is a backdrop
_FEWEST_PIXELS, _FEWEST_PAGE_PIXELS = 64 * 64, 256 * 256  # in one image, and in all of a page
_CELLS_A_SIDE = 45  # of a square page, so a page has about 2,000 cells
_EDGE_SHARE = 14  # the edges of cells may cost one byte of a JPEG in so many
_PROGRESSIVE_EDGE_SHARE = 22  # such a JPEG also grows by being coded in one scan
_LEAST_EDGE_BYTES = 3000  # of an image that is coded anew as JPEG
# How much a file may grow, beside the other marks: one that is mostly images, and any other.
_GROWTH, _GROWTH_WITH_TEXT = 0.95, 0.07


def survey_images(
    survey: Survey,
    pdf: Pdf,
    view: pymupdf.Document,
    file_bytes: int,
    rules: SurveyRules,
    stored: Layout | None,
) -> Survey:
    if not (drawn := _image_pages(survey.layout, pdf, view)):
        return survey
    # OpenCV is slow to load, and only scans need it.
    from sipmark.survey.scans import ScanSurvey

    has_text = 3 * len(drawn) < 2 * len(survey.layout)
    growth = _GROWTH_WITH_TEXT if has_text else _GROWTH
    found = PageImages(pages=list(drawn), spare_bytes=int(file_bytes * growth))
    scans = ScanSurvey(survey, view, unspaced=rules.unspaced_scans)
    pictures, pages = _Pictures(rules, stored), []
    for index in range(len(survey.layout)):
        page = scans.begin(index)
        if index in drawn:
            page = replace(page, few_gaps=True)
            if not drawn[index]:
                found.obstacles[index] = "they are too small or too many, or lie in the page itself"
        for image in drawn.get(index, ()):
            try:
                with samples.decoding():
                    mask = samples.bilevel_mask(image.stream)
                    if samples.is_bilevel(image.stream) or mask:
                        page = scans.add(page, index, pdf.pages[index].rotation, image, mask)
                    # Over a background, a masked image holds only the colour of the letters.
                    if not samples.is_bilevel(image.stream) and not (mask and page.images):
                        page = pictures.add(page, index, image)
            except samples.UnusableImageError as error:
                found.obstacles[index] = str(error)
        pages.append(page)
    found.pictures, found.scans = list(pictures.known.values()), scans.found()
    found.lettered = scans.lettered_pages()
    return replace(scans.finish(Layout.of(pages)), images=found)


def _image_pages(layout: Layout, pdf: Pdf, view: pymupdf.Document) -> dict[int, list[DrawnImage]]:
    """The images of each page that is made of them, or nothing if few of the title's pages are."""
    drawn: dict[int, list[DrawnImage]] = {}

    def is_made_of(index: int, images: list[DrawnImage]) -> bool:
        cover = _COVER_BEHIND_TEXT if layout.word_counts[index] >= _MUCH_TEXT else _COVER
        return sum(image.share_of(layout.page(index).box) for image in images) >= cover

    pages = [page.obj for page in pdf.pages[: view.page_count]]
    likely = _likely_pages(layout, pages)
    for done, index in enumerate(likely):
        if _IMAGE_TITLE * (len(drawn) + len(likely) - done) < len(layout):
            return {}
        images = [
            each for each in drawn_images(pages[index]) if pixels_of(each.stream) >= _FEWEST_PIXELS
        ]
        if images and is_made_of(index, images):
            drawn[index] = images
        elif not layout.word_counts[index] and _shows_only_images(view, index):
            drawn[index] = []
    uses = Counter(key for own in drawn.values() for key in {each.stream.objgen for each in own})
    for index, images in list(drawn.items()):
        if layout.word_counts[index]:
            drawn[index] = [image for image in images if uses[image.stream.objgen] <= _MOST_USES]
            if not is_made_of(index, drawn[index]):
                del drawn[index]
    return drawn if _IMAGE_TITLE * len(drawn) >= len(layout) else {}


def _likely_pages(layout: Layout, pages: list[Dictionary]) -> list[int]:
    """Reading what a page draws is slow, and most titles are ruled out by their resources."""
    listed, bare = ListedImages(), layout.word_counts[: len(pages)] == 0
    enough = [listed.pixels_in(page) >= _FEWEST_PAGE_PIXELS for page in pages]
    # A logo on every page is one image, and can make up only so many pages of text.
    wholes = sum(min(count / _FEWEST_PAGE_PIXELS, 1) for count in listed.pixels.values())
    if _IMAGE_TITLE * (bare.sum() + _MOST_USES * wholes) < len(layout):
        return []
    return [index for index in range(len(pages)) if bare[index] or enough[index]]


def _shows_only_images(view: pymupdf.Document, index: int) -> bool:
    """A viewer also finds the images that cannot be marked: inline ones, and tiny tiles."""
    try:
        return covered_share(upright(view, index), "im") >= _COVER_BEHIND_TEXT
    except VIEWER_ERRORS:
        return False


class _Pictures:
    """An image that is drawn more than once has the same cells each time."""

    def __init__(self, rules: SurveyRules, stored: Layout | None) -> None:
        self._rules, self._stored = rules, stored
        self.known: dict[tuple[int, int], Picture] = {}
        self._cell_count = 0

    def add(self, page: PageLayout, index: int, image: DrawnImage) -> PageLayout:
        if (picture := self.known.get(image.stream.objgen)) is None:
            cells = _cells(image, page.box, self._cell_count, self._rules)
            if self._stored is not None:
                cells = _as_stored(cells, self._stored.page(index).images, self.known.values())
            picture = Picture(image.stream, cells)
            self.known[image.stream.objgen] = picture
            self._cell_count += picture.cells.count
        picture.shares[index] = picture.shares.get(index, 0) + image.share_of(page.box)
        return replace(page, images=(*page.images, replace(picture.cells, matrix=image.matrix)))


def _as_stored(
    cells: ImageCells, stored: tuple[ImageCells, ...], known: Iterable[Picture]
) -> ImageCells:
    """The cells of the first stored image that has this size and this place, and is still free."""
    taken = {picture.cells.first for picture in known}
    for each in stored:
        same_size = (each.width, each.height) == (cells.width, cells.height)
        if (
            same_size
            and each.first not in taken
            and np.allclose(each.matrix, cells.matrix, atol=0.01)
        ):
            return each
    raise samples.UnusableImageError("an image was not marked in the master's earlier copies")


def _cells(image: DrawnImage, box: Box, first: int, rules: SurveyRules) -> ImageCells:
    """Square cells, or wide and low ones where a short stream could not afford so many edges."""
    width, height = samples.size_of(image.stream)
    channels = len(samples.lightening(image.stream))
    (block_width, block_height), edge_bytes, fewest_across = _blocks(image.stream, channels, rules)
    a, b, c, d, *_ = image.matrix
    wide, high = hypot(a, b) * block_width / width, hypot(c, d) * block_height / height
    side = sqrt((box[2] - box[0]) * (box[3] - box[1])) / _CELLS_A_SIDE
    across, down = -(-width // block_width), -(-height // block_height)
    affordable = -(-across * down * (3 + channels) // max(edge_bytes, 1))
    run = max(min(max(round(side / wide), affordable), across // fewest_across), 1)
    # The cells' sides are straight if the runs divide a row.
    run = next((each for each in range(run, 4 * run // 3 + 1) if across % each == 0), run)
    rows = min(max(round(max(side * side / (run * wide), side / 2) / high), 1), down)
    return ImageCells(width, height, block_width, block_height, run, rows, first, image.matrix)


def _blocks(image: Stream, channels: int, rules: SurveyRules) -> tuple[tuple[int, int], int, int]:
    """The size of the blocks, the bytes that cells' edges may cost, and the fewest cells across."""
    length = len(image.read_raw_bytes())
    if samples.coding(image) not in (samples.JPEG, samples.JPEG_2000):
        return (8, 8), length // (2 * _EDGE_SHARE), 8
    opened = samples.open_coded(image)
    if len(opened.getbands()) != channels:
        raise samples.UnusableImageError("an image has colours of an unusual kind")
    if isinstance(opened, JpegImageFile):
        share = _PROGRESSIVE_EDGE_SHARE if opened.info.get("progressive") else _EDGE_SHARE
        own = Jpeg.like(opened)
        return (rules.any_subsampling and own.channel_block) or own.block, length // share, 2
    # At under a bit and a half for each pixel, JPEG 2000 has kept no fine detail of colour.
    coarse = channels == 3 and 16 * length < 3 * opened.width * opened.height
    return (16, 16) if coarse else (8, 8), max(length // _EDGE_SHARE, _LEAST_EDGE_BYTES), 2
