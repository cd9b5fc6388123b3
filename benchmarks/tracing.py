"""The time that tracing takes, beside other work in the same run.

    python -m benchmarks.tracing [--book FILE] [--stranger FILE] [--copies 1000000] [--rounds 3]

Times are those of whole commands, start-up included, and each is the median of --rounds runs. The
book is marked for real, and its further copies are rows of the ledger that never leak.
"""

import argparse
import json
import os
import shutil
import sqlite3
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import closing
from pathlib import Path

import numpy as np
import pymupdf

from benchmarks.bench import Bench
from sipmark.arrays import Floats
from tests.support import cameras
from tests.support.commands import COMMAND
from tests.support.pdfs import prose_pdf

FEW_COPIES = 1000
SCANNED_PAGES = 6
Times = Floats  # seconds on the clock, and of CPU
Row = tuple[str, Times, str, Times]


def timed(command: Callable[[], object]) -> Times:
    before = os.times()
    command()
    after = os.times()
    cpu = sum(after[2:4]) - sum(before[2:4])
    return np.array([after.elapsed - before.elapsed, cpu])


def trace(bench: Bench, file: Path, home: Path, status: str = "traced") -> Times:
    """One trace, which must examine every page and end with this status."""
    words = "trace", file, "--json", "--render-seconds", 600
    times = timed(lambda: bench.time(*COMMAND, *words, home=home, code=int(status != "traced")))
    row = json.loads((bench.scratch / "stdout").read_text())
    if (row["status"], row["pages_examined"]) != (status, row["pages"]):
        sys.exit(f"{file.name} did not end as it should: {row}")
    return times


def with_copies(home: Path, count: int) -> Path:
    """A second home, in which the one copy has become so many."""
    shutil.copytree(home, filled := home.with_name(f"home-{count}"))
    shared = "master_id, source, source_name, break_signatures, key_id, format_version, created_at"
    with closing(sqlite3.connect(filled / "ledger.sqlite3")) as ledger, ledger:
        ledger.execute("PRAGMA cache_size = -500000")
        ledger.execute(
            "WITH RECURSIVE more(n) AS (SELECT 2 UNION ALL SELECT n + 1 FROM more WHERE n < ?)"
            f" INSERT INTO copies (number, recipient, {shared})"
            f" SELECT 1 + abs(random() % 9007199254740991), 'reader-' || n, {shared}"
            " FROM more, (SELECT * FROM copies LIMIT 1)",
            [count],
        )
    return filled


def scan_of(book: Path, target: Path) -> Path:
    with pymupdf.open(book) as document:
        pages = np.linspace(0, len(document) - 1, SCANNED_PAGES).astype(int).tolist()
    first, *others = (cameras.scan(cameras.shown(book, page)) for page in pages)
    first.save(target, save_all=True, append_images=others, resolution=cameras.DPI)
    return target


def traced_and_marked(bench: Bench) -> list[Times]:
    """A trace of the book's first copy, and the making of that copy."""
    bench.reset()
    bench.time(*COMMAND, "migrate")
    first = timed(lambda: bench.mark([bench.book], range(1)))
    return [trace(bench, bench.copies()[0], bench.home), first]


def rows(bench: Bench, stranger: Path, copies: int) -> Iterator[Row]:
    def medians(run: Callable[[], list[Times]]) -> Floats:
        return np.asarray(np.median([run() for _ in range(bench.rounds)], axis=0))

    whole, first = medians(lambda: traced_and_marked(bench))
    with pymupdf.open(copy := bench.copies()[0]) as document:
        pages = len(document)
        wordiest = max(range(pages)[::7], key=lambda page: len(document[page].get_text()))
    yield f"Tracing all {pages} pages of a live book", whole, "its first copy", first

    cameras.screenshot(cameras.shown(copy, wordiest)).save(shot := bench.scratch / "shot.png")
    scan = scan_of(stranger, bench.scratch / "scan.pdf")
    few, many = (with_copies(bench.home, count) for count in (FEW_COPIES, copies))
    among_few, among_many, miss = medians(
        lambda: [
            trace(bench, shot, few),
            trace(bench, shot, many),
            trace(bench, scan, few, "inconclusive") / SCANNED_PAGES,
        ]
    )
    yield "Giving up, for each page of a scan that is not ours", miss, "one screenshot", among_few
    yield f"A screenshot among {copies:,} copies", among_many, f"among {FEW_COPIES:,}", among_few


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--book", type=Path, help="else 352 pages of made-up prose")
    parser.add_argument("--stranger", type=Path, help="a title that is never marked")
    parser.add_argument("--copies", type=int, default=1_000_000)
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    print("| Work | sipmark | Beside | Ratio | Ratio of CPU time |\n|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        scratch = Path(folder)
        book = options.book or prose_pdf(scratch / "book.pdf", pages=352)
        stranger = options.stranger or prose_pdf(scratch / "other.pdf", SCANNED_PAGES, seed=2)
        bench = Bench(scratch, [], book.resolve(), options.rounds)
        for work, ours, other, theirs in rows(bench, stranger, options.copies):
            clock, cpu = ours / theirs
            cells = f"{ours[0]:.2f} s", f"{other}: {theirs[0]:.2f} s", f"{clock:.2f}", f"{cpu:.2f}"
            print("|", " | ".join((work, *cells)), "|", flush=True)


if __name__ == "__main__":
    main()
