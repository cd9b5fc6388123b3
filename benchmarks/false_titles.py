"""How often a stranger's file gets a title, as the catalogue grows.

    python -m benchmarks.false_titles [--titles 30 3000] [--strangers 100]

All files are set alike, in two fonts and from one stock of syllables. Each has a title page of a
few words, a page of prose, and one of ten licence pages, which strangers have too.
"""

import argparse
import random
import tempfile
import time
from pathlib import Path

import pymupdf

from tests.support.collages import snapshot
from tests.support.library import Library
from tests.support.pdfs import prose_pdf

LICENCES = 10
PICTURED = 5  # one stranger in this many is also traced as screenshots
FIRST_STRANGER = 1_000_000


def book(folder: Path, seed: int) -> Path:
    licence = folder / f"licence-{seed % LICENCES}.pdf"
    if not licence.exists():
        prose_pdf(licence, 1, -1 - seed % LICENCES)
    with (
        pymupdf.open(prose_pdf(folder / "prose.pdf", 1, seed)) as pdf,
        pymupdf.open(licence) as last,
    ):
        words = random.Random(seed).sample(pdf[0].get_text().split(), 12)
        lines = [" ".join(words[:5]), " ".join(words[5:]), "Published by the Example Press"]
        pdf.new_page(0).insert_text((72, 200), lines, fontsize=18, lineheight=2)
        pdf.insert_pdf(last)
        pdf.save(path := folder / "book.pdf")
    return path


def titled(library: Library, folder: Path, seeds: range) -> list[str]:
    """Of the PDFs, and of the screenshots of their first two pages: how many get a title."""
    pdfs, pictures = [], []
    for seed in seeds:
        file = book(folder, seed)
        pdfs.append(bool(library.trace(file).titles))
        for page in range(2) if seed % PICTURED == 0 else ():
            picture = snapshot(file, page, folder / "page.png", dpi=96)
            pictures.append(bool(library.trace(picture).titles))
    return [f"{sum(each)} of {len(each)}" for each in (pdfs, pictures)]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--titles", type=int, nargs="+", default=[30, 3000])
    parser.add_argument("--strangers", type=int, default=100)
    given = parser.parse_args()
    print("| Titles | Strangers' PDFs | Screenshots | Own PDFs | Screenshots | CPU s so far |")
    with tempfile.TemporaryDirectory() as scratch:
        library = Library(Path(scratch, "library"))
        for size in sorted(given.titles):
            for seed in range(len(library.files), size):
                library.add(book(Path(scratch), seed))
            strangers = range(FIRST_STRANGER, FIRST_STRANGER + given.strangers)
            counts = [
                c for own in (strangers, range(20)) for c in titled(library, Path(scratch), own)
            ]
            print(f"| {size:,} | {' | '.join(counts)} | {time.process_time():.0f} |", flush=True)
