"""How often simulated pictures of the PDFs in a folder name their copy. Prints a Markdown table.

    python -m benchmarks.picture_rates routes FOLDER    the page with the most gaps
    python -m benchmarks.picture_rates dirty FOLDER     a typical page, soiled in several ways
    python -m benchmarks.picture_rates words FOLDER     a few lines of a typical page
    python -m benchmarks.picture_rates tinted FOLDER    the middle one of the tinted pages
    python -m benchmarks.picture_rates pooled FOLDER    2, 3 and 5 recipients together

Each title has 1,000 further copies that never leak, and all titles are in one catalogue.
"""

import argparse
import sys
import tempfile
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import cv2
import pymupdf
from PIL import Image

from sipmark.errors import RefusedError
from tests.support import cameras
from tests.support.cameras import jpeg, screenshot, shown_by_poppler
from tests.support.library import Library

# A row of the table, the pictures of one leak, the copies behind them, and the options to trace.
Trial = tuple[str, list[Image.Image], set[int], dict]

WORD_COUNTS = 20, 30, 40, 60, 100
HARD = {
    "Screenshot at 60 dpi, JPEG": lambda page: jpeg(screenshot(page, 60)),
    "Viewer's window, dark mode": cameras.dark_window,
    "One-bit scan, askew and on its side": cameras.fax,
    "Steep photo of a curled page": cameras.photo,
}
CLEAN = {
    "Screenshot at 96 dpi": screenshot,
    "The same as JPEG": lambda page: jpeg(screenshot(page)),
    "Viewer's window": cameras.window,
    "A third of the page": cameras.third,
    "Scan": cameras.scan,
}


def routes(library: Library, master: Path) -> Iterator[Trial]:
    number, copy = library.mark(master)
    page = shown_by_poppler(copy, int(library.layout(library.add(master)).gap_counts.argmax()))
    for name, route in HARD.items():
        yield name, [route(page)], {number}, {}


def dirty(library: Library, master: Path) -> Iterator[Trial]:
    number, copy = library.mark(master)
    page = shown_by_poppler(copy, typical_page(library, master))
    for name, route in cameras.DIRT.items():
        yield name, [route(page)], {number}, {}


def words(library: Library, master: Path) -> Iterator[Trial]:
    number, copy = library.mark(master)
    page = shown_by_poppler(copy, index := typical_page(library, master))
    with pymupdf.open(copy) as document:
        for count in WORD_COUNTS:
            if lines := cameras.lines_with(count, document[index], page):
                yield f"Lines with {count} words", [screenshot(lines, 120)], {number}, {}


def typical_page(library: Library, master: Path) -> int:
    return 2 * len(library.layout(library.add(master))) // 5


def tinted(library: Library, master: Path) -> Iterator[Trial]:
    pages = library.layout(library.add(master)).few_gaps.nonzero()[0]
    if len(pages):
        number, copy = library.mark(master)
        page = shown_by_poppler(copy, int(pages[len(pages) // 2]))
        for name, route in CLEAN.items():
            yield name, [route(page)], {number}, {}
        yield (
            "Scan, with `--source`",
            [cameras.scan(page)],
            {number},
            {"masters": [library.add(master)]},
        )


def pooled(library: Library, master: Path) -> Iterator[Trial]:
    numbers, copies = zip(*(library.mark(master) for _ in range(5)), strict=True)
    richest = (-library.layout(library.add(master)).gap_counts).argsort()[:5].tolist()
    blended = [[shown_by_poppler(copy, page) for copy in copies] for page in richest[:3]]
    own = [shown_by_poppler(copy, page) for copy, page in zip(copies, richest, strict=False)]
    for count in (2, 3, 5):
        guilty = set(numbers[:count])
        averages = [jpeg(cameras.averaged(pages[:count]), 90) for pages in blended]
        yield f"{count} mix pages, one each", [jpeg(screenshot(p)) for p in own[:count]], guilty, {}
        yield f"{count} average one page", averages[:1], guilty, {}
        if count > 2:
            yield f"{count} average three pages", averages, guilty, {}


def main() -> int:
    kinds = {kind.__name__: kind for kind in (routes, dirty, words, tinted, pooled)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("kind", choices=kinds)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--every", type=int, default=1, help="take only every nth PDF")
    options = parser.parse_args()
    cv2.setNumThreads(1)
    tried, some, everyone, wrong = Counter(), Counter(), Counter(), Counter()
    with tempfile.TemporaryDirectory() as scratch:
        library, titles = Library(Path(scratch)), []
        for master in sorted(options.folder.glob("*.pdf"))[:: options.every]:
            with suppress(RefusedError):
                library.mark(master)
                library.add_innocents(master, 1000)
                titles.append(master)
        for master in titles:
            for row, pictures, guilty, narrowing in kinds[options.kind](library, master):
                files = [Path(scratch, f"{index}.tif") for index in range(len(pictures))]
                for picture, file in zip(pictures, files, strict=True):
                    picture.save(file)
                named = set(library.named(*files, **narrowing))
                tried[row] += 1
                some[row] += bool(named & guilty)
                everyone[row] += named >= guilty
                wrong[row] += len(named - guilty)
                if not named:
                    print(f"missed {master.name}: {row}", file=sys.stderr)
    print("| Picture | Titles | Traced | To every source | Innocents named |\n" + "|---" * 5 + "|")
    for row in tried:
        print(f"| {row} | {tried[row]} | {some[row]} | {everyone[row]} | {wrong[row]} |")
    return 1 if wrong.total() else 0


if __name__ == "__main__":
    sys.exit(main())
