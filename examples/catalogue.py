"""Typeset the texts beside this script as a small catalogue: python examples/catalogue.py FOLDER"""

import html
import io
import sys
from pathlib import Path

import pymupdf

TEXTS = Path(__file__).parent / "texts"
PAGE = pymupdf.paper_rect("a5")
MARGINS = (44, 48, -44, -52)
STYLE = """
body { font-family: serif; font-size: 10pt; line-height: 1.35 }
h1 { font-size: 19pt; margin: 0 0 10pt }
h2 { font-size: 11pt; margin: 10pt 0 3pt }
p { text-align: justify; margin: 0 0 5pt }
"""


def make_catalogue(folder: Path) -> list[Path]:
    folder.mkdir(parents=True, exist_ok=True)
    texts = sorted(TEXTS.glob("*.txt"))
    return [typeset(text, folder / f"{text.stem}.pdf") for text in texts]


def typeset(text: Path, target: Path) -> Path:
    """The first block is the title, and any other that ends without a full stop is a heading."""
    title, *blocks = text.read_text(encoding="utf-8").strip().split("\n\n")
    tagged = [("h1", title)] + [("p" if block.endswith(".") else "h2", block) for block in blocks]
    story = pymupdf.Story("".join(f"<{t}>{html.escape(b)}</{t}>" for t, b in tagged), STYLE)
    pages = io.BytesIO()
    writer = pymupdf.DocumentWriter(pages)
    story.write(writer, lambda *_: (PAGE, PAGE + MARGINS, None))
    writer.close()
    with pymupdf.open(stream=pages) as document:
        document.set_metadata({"title": title})
        document.subset_fonts()
        document.save(target, garbage=3, deflate=True, no_new_id=True)
    return target


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    print(*make_catalogue(Path(sys.argv[1])), sep="\n")
