"""What real scanners do to word gaps, and how many words then name a copy. Prints two tables.

    python -m benchmarks.real_scans MASTER SCAN [MASTER SCAN ...]

Each SCAN shows printouts of its MASTER, which has no mark, so whatever a gap measures is error.
The true moves of several copies are then added to those measurements, and the first words of each
page are scored among 1,000 copies. The feed is fitted from those words alone.
"""

import argparse
import tempfile
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from sipmark.imaging.registration import register
from sipmark.marking import MarkPolicy, prepare
from sipmark.methods.spacing.feed import feed_error
from sipmark.methods.spacing.picture_reading import moves_by_pixels, pieces_of_words, plain_moves
from sipmark.tracing.examining import Examiner
from sipmark.tracing.pages import pages_of
from sipmark.tracing.recognition import MasterPages
from sipmark.tracing.scoring import passing_scores
from sipmark.tracing.unpacking import FoundFile
from sipmark.tracing.verdict import Reading
from tests.support.library import Library

COPIES = 10
WORD_COUNTS = 40, 60, 80, 100, 150, 200


def views(library: Library, master: str, scan: Path) -> Iterator[tuple]:
    """For each scanned page: its placement, its layout, and its registration."""
    examiner = Examiner(library, (), [master])
    with FoundFile(scan) as found, MasterPages(library, ()) as master_pages:
        for page in examiner.read_live(pages_of(found)):
            for placement in examiner.read_pixels(page, picture := page.picture()).in_pixels[:1]:
                layout = library.layout(master).page(placement.page)
                shown = master_pages.page(*placement.master_page)
                yield placement, layout, register(picture, shown, layout, placement.matrix)


def gap_error(layout, moves: np.ndarray, variance: np.ndarray) -> float:
    """The standard deviation, in ems."""
    before, after = layout.gaps, layout.gaps + 1
    return (moves[after] - moves[before])[np.isfinite(variance[before] + variance[after])].std()


def trials(library: Library, placement, layout, view, copies: dict) -> Iterator[tuple]:
    """How many words were used, whether the feed was fitted, and whether the copy was named."""
    errors, variance = plain_moves(view, layout)
    found, method = np.flatnonzero(np.isfinite(variance)), library.format.methods["spacing"]
    for count in (count for count in WORD_COUNTS if count <= len(found)):
        pieces = pieces_of_words(view, layout, found[:count])
        seen = np.where(np.arange(len(variance)) <= found[count - 1], variance, np.inf)
        for number, own in copies.items():
            true = (own.page(placement.page).words.start - layout.words.start)[
                :, 0
            ] / layout.words.em
            moved = replace(pieces, moves=pieces.moves + true[pieces.word])
            for is_fitted, feed in enumerate((0, feed_error(moved, layout.gaps, len(true)))):
                measured = method.weigh_picture(layout, errors + true - feed, seen)
                reading = Reading(library.format, "spacing", placement, measured, Path(), 0)
                named = {score.number for score in passing_scores([reading], library)[0]}
                assert named <= {number}, "An innocent copy was named"
                yield count, is_fitted, bool(named)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("files", type=Path, nargs="+", metavar="MASTER SCAN")
    files, results = parser.parse_args().files, Counter()
    print("| Scan | Recognised | Gaps | Error in ems | With the feed fitted |\n" + "|---" * 5 + "|")
    with tempfile.TemporaryDirectory() as scratch:
        library, stencil = Library(Path(scratch)), Path(scratch, "stencil")
        for source, scan in zip(files[::2], files[1::2], strict=True):
            marked = (library.mark(source) for _ in range(COPIES))
            copies = {n: prepare(copy, stencil, MarkPolicy()).layout for n, copy in marked}
            library.add_innocents(source, 1000 - COPIES)
            pages = library.trace(scan).pages
            recognised = f"{sum(bool(page.shows) for page in pages)} of {len(pages)}"
            for placement, layout, view in views(library, library.add(source), scan):
                ways = plain_moves, moves_by_pixels
                errors = " | ".join(f"{gap_error(layout, *way(view, layout)):.4f}" for way in ways)
                print(f"| {scan.name} | {recognised} | {len(layout.gaps)} | {errors} |")
                results.update(trials(library, placement, layout, view, copies))
    print("\n| Words | Trials | Traced | With the feed fitted |\n" + "|---" * 4 + "|")
    for count in WORD_COUNTS:
        plain, fitted = results[count, 0, True], results[count, 1, True]
        print(f"| {count} | {plain + results[count, 0, False]} | {plain} | {fitted} |")


if __name__ == "__main__":
    main()
