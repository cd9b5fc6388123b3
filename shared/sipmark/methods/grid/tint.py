"""Which pages get marks that show in a picture, for want of word gaps, and where they may lie."""

from enum import Enum, auto

import numpy as np
import pymupdf

from sipmark.arrays import Bools
from sipmark.methods.grid.tiles import REPEATS, SIDE, cell_matrix
from sipmark.methods.method import OpenMaster
from sipmark.pdf.open.opening import entry
from sipmark.pdf.open.viewing import covered_share, page_matrix, upright
from sipmark.pdf.words import Box
from sipmark.pdf.write.conformance import Painting, PaintingFinder, allowance, save_depth
from sipmark.survey.page_images import pages_in_words
from sipmark.survey.text import Survey

_ENOUGH_GAPS = 80
_BACKGROUND = 0.25  # of the page's area
_CELL_PIXELS = 10
_WHITE = 254


class Layer(Enum):
    """Where a tint lies, seen from the page's own content."""

    BENEATH = auto()
    ON_TOP = auto()


def tinted_pages(survey: Survey, master: pymupdf.Document) -> Bools:
    """In a title that is mostly without gaps, all such pages. In prose, only scanned ones.

    So the title page, the figures and the cover of an ordinary book stay as they are.
    """
    poor = survey.shown_gaps < _ENOUGH_GAPS
    poor[master.page_count :] = False
    tinted = np.zeros(len(poor), bool)
    if poor.mean() > 2 / 3:
        for index in poor.nonzero()[0].tolist():
            tinted[index] = survey.layout.word_counts[index] or bool(master[index].get_bboxlog())
    else:
        for index in (poor & (survey.layout.word_counts == 0))[1:-1].nonzero()[0].tolist():
            tinted[index + 1] = covered_share(upright(master, index + 1), "image") > 0.8
    return tinted


def tint_layers(master: OpenMaster) -> dict[int, Layer]:
    """The pages that need a transparent tint and can take one. The others get a remark."""
    wanted = master.survey.layout.few_gaps.nonzero()[0].tolist()
    allowed, finder = allowance(master.pdf), PaintingFinder()

    def layer_or_obstacle(index: int) -> Layer | str:
        if not allowed.transparency_by_level:
            return "the file's PDF/A or PDF/X level allows no transparency"
        page = master.pdf.pages[index].obj
        painting = finder.of(page)
        if Painting.SPOT_INKS in painting:
            return "it would add a black plate to spot inks"
        if entry(page, "/Group").get("/K") is True:  # type: ignore[comparison-overlap]
            return "in a knockout group it would erase what lies beneath it"
        if Painting.BLENDS not in painting and not has_background(upright(master.view, index)):
            return Layer.BENEATH
        if Painting.OVERPRINTS in painting:
            return "it would change how inks overprint"
        if master.survey.open_saves[index] is None:
            return "nothing can safely be drawn over the content"
        if allowed.most_saves and save_depth(page) >= allowed.most_saves:
            return "the content is nested as deeply as PDF/A allows"
        return Layer.ON_TOP

    found = {index: layer_or_obstacle(index) for index in wanted}
    for obstacle in dict.fromkeys(each for each in found.values() if isinstance(each, str)):
        pages = pages_in_words([index + 1 for index, each in found.items() if each == obstacle])
        master.remarks.append(f"Left out the tint on {pages}: {obstacle}.")
    return {index: each for index, each in found.items() if isinstance(each, Layer)}


def has_background(page: pymupdf.Page) -> bool:
    return covered_share(page) > _BACKGROUND


def white_cells(page: pymupdf.Page, box: Box) -> Bools:
    """By row and column: the cells in which, and around which, an upright page is plain white."""
    cells = SIDE * REPEATS
    to_pixels = np.diag([_CELL_PIXELS, _CELL_PIXELS, 1]) @ np.linalg.inv(
        page_matrix(page) @ cell_matrix(box)
    )
    picture = page.get_pixmap(matrix=pymupdf.Matrix(*to_pixels[:2].T.ravel()), annots=False)
    levels = np.frombuffer(picture.samples, np.uint8).reshape(picture.height, picture.width, -1)
    # Half a cell all round allows for the way other viewers smooth an image.
    half, halves = _CELL_PIXELS // 2, 2 * cells + 2
    window = levels[-half - picture.y :, -half - picture.x :][: halves * half, : halves * half]
    if max(picture.x, picture.y) > -half or window.shape[:2] != (halves * half,) * 2:
        return np.zeros((cells, cells), bool)  # this viewer takes the page's box for another
    darkest = window.reshape(halves, half, halves, -1).min(axis=(1, 3))
    around = np.lib.stride_tricks.sliding_window_view(darkest, (4, 4))[::2, ::2]
    return np.asarray(around.min(axis=(2, 3)) >= _WHITE)
