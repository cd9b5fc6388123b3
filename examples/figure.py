"""Draw docs/marked-page.png: a master, its copy, and the copy with its marks made visible.

python examples/figure.py docs/marked-page.png
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import pymupdf
from catalogue import make_catalogue

from sipmark.codec.frames import GapCode
from sipmark.codec.key import Key
from sipmark.marking import MarkPolicy, Stencil, prepare
from sipmark.pdf.drawings import pale_rectangles

KEY, NUMBER = Key(bytes(range(32))), 1041
CAPTIONS = ("Master", "Copy", "The copy's widened gaps (orange) and grid marks (blue)")
ORANGE, BLUE, CAPTION_HEIGHT = (1, 0.55, 0), (0.1, 0.4, 0.9), 30


def draw(target: Path, folder: Path) -> None:
    master, copy = make_catalogue(folder)[0], folder / "copy.pdf"
    layout = prepare(master, folder / "stencil", MarkPolicy()).layout
    with Stencil.open(folder / "stencil", MarkPolicy()) as stencil:
        stencil.write_copy(KEY, NUMBER, copy)

    shown = pymupdf.open(copy)
    page, own = shown[0], layout.page(0)
    specks = np.concatenate(list(pale_rectangles(page, 1)))
    for word in own.gaps[GapCode(KEY, layout.gap_count).marks(NUMBER)[: len(own.gaps)]]:
        (left, baseline), (right, _) = own.words.end[word], own.words.start[word + 1]
        gap = pymupdf.Rect(left, baseline - 2, right, baseline + 8) * page.transformation_matrix
        page.draw_rect(gap, color=None, fill=ORANGE)
    for corner in specks[:, 0]:
        page.draw_circle(corner.tolist(), 1.3, color=None, fill=BLUE)

    width, height = page.rect.width, page.rect.height
    sheet = pymupdf.open().new_page(width=3 * width, height=height + CAPTION_HEIGHT)
    for place, document in enumerate((pymupdf.open(master), pymupdf.open(copy), shown)):
        frame = pymupdf.Rect(place * width, CAPTION_HEIGHT, (place + 1) * width, sheet.rect.y1)
        sheet.show_pdf_page(frame, document, 0)
        sheet.draw_rect(frame + (4, 0, -4, -4), color=(0.7, 0.7, 0.7), width=0.5)  # noqa: RUF005
        sheet.insert_text((frame.x0 + 6, 20), CAPTIONS[place], fontsize=14)
    sheet.get_pixmap(dpi=96).pil_image().quantize(64, dither=0).save(target, optimize=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        draw(Path(sys.argv[1]), Path(scratch))
