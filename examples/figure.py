"""Draw docs/marked-page.png: a master, its copy, and the copy with its marks made visible.

python examples/figure.py docs/marked-page.png
"""

import sys
import tempfile
from pathlib import Path

import pymupdf
from catalogue import make_catalogue

from sipmark.codec.frames import LevelCode
from sipmark.codec.key import Key
from sipmark.marking import MarkPolicy, Stencil, prepare
from sipmark.storage.places import sha256

KEY, NUMBER = Key(bytes(range(32))), 1041
CAPTIONS = ("The master", "A copy", "The copy's gaps: blue is narrower, orange wider")
COLOURS = ((0.1, 0.4, 0.9), (0.65, 0.8, 1), (1, 0.82, 0.55), (1, 0.5, 0))
CAPTION_HEIGHT, SHOWN_HEIGHT = 30, 250


def draw(target: Path, folder: Path) -> None:
    master, copy = make_catalogue(folder)[0], folder / "copy.pdf"
    layout = prepare(master, folder / "stencil", MarkPolicy()).layout
    with Stencil.open(folder / "stencil", MarkPolicy()) as stencil:
        stencil.write_copy(KEY, NUMBER, copy)

    shown = pymupdf.open(copy)
    page, own = shown[0], layout.page(0)
    levels = LevelCode(KEY, sha256(str(master)), layout.gap_count).levels(NUMBER)
    for word, level in zip(own.gaps, levels, strict=False):
        (left, baseline), (right, _) = own.words.end[word], own.words.start[word + 1]
        gap = pymupdf.Rect(left, baseline - 2, right, baseline + 8) * page.transformation_matrix
        page.draw_rect(gap, color=None, fill=COLOURS[level])

    top = pymupdf.Rect(25, 30, page.rect.width - 25, 30 + SHOWN_HEIGHT)
    sheet = pymupdf.open().new_page(width=3 * top.width, height=top.height + CAPTION_HEIGHT)
    for place, document in enumerate((pymupdf.open(master), pymupdf.open(copy), shown)):
        left = place * top.width
        frame = pymupdf.Rect(left, CAPTION_HEIGHT, left + top.width, sheet.rect.y1)
        sheet.show_pdf_page(frame, document, 0, clip=top)
        sheet.draw_rect(frame + (4, 0, -4, -1), color=(0.7, 0.7, 0.7), width=0.5)  # noqa: RUF005
        sheet.insert_text((frame.x0 + 6, 20), CAPTIONS[place], fontsize=14)
    sheet.get_pixmap(dpi=110).pil_image().quantize(64, dither=0).save(target, optimize=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        draw(Path(sys.argv[1]), Path(scratch))
