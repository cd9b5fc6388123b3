"""sipmark's speed beside visible stamps, on the same files and two processes.

    python -m benchmarks.speed FOLDER [--book FILE] [--only first,further,...]

Every figure is the wall time of a whole command, start-up included, and the median of
--rounds runs in which sipmark and its peer take turns. Prints a Markdown table.
"""

import argparse
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import closing, suppress
from pathlib import Path

import pikepdf

from tests.support.commands import COMMAND
from tests.support.pdfs import prose_pdf
from tests.support.servers import Postgres

Row = tuple[str, str, str, str]


class Bench:
    def __init__(self, scratch: Path, titles: list[Path], book: Path, rounds: int) -> None:
        self.scratch, self.titles, self.book, self.rounds = scratch, titles, book, rounds
        self.home, self.out = scratch / "home", scratch / "out"
        self.peak_memory = 0

    def reset(self) -> None:
        for folder in (self.home, self.out, self.scratch / "peer"):
            shutil.rmtree(folder, ignore_errors=True)
        os.sync()

    def time(self, *words: object, watch_memory: bool = False, **settings: object) -> float:
        settings = {"home": self.home, "concurrency": 2} | settings
        variables = {f"SIPMARK_{name.upper()}": str(value) for name, value in settings.items()}
        start = time.perf_counter()
        with (self.scratch / "stdout").open("wb") as stdout:
            process = subprocess.Popen(
                list(map(str, words)),
                stdout=stdout,
                stderr=subprocess.DEVNULL,
                env=os.environ | variables,
            )
            while watch_memory and process.poll() is None:
                self.peak_memory = max(self.peak_memory, peak_memory(process.pid))
                time.sleep(0.1)
            if process.wait():
                sys.exit(f"failed: {words[:6]}")
        return time.perf_counter() - start

    def mark(self, sources: list[Path], readers: range, **settings: object) -> float:
        named = [word for reader in readers for word in ("--to", f"reader-{reader}")]
        return self.time(
            *COMMAND, "mark", *sources, "--out", self.out, *named, "--json", **settings
        )

    def peer(self, work: str, files: list[Path]) -> float:
        return self.time(
            sys.executable, "-m", "benchmarks.peers", work, self.scratch / "peer", *files
        )

    def medians(self, run: Callable[[], tuple[float, ...]]) -> list[float]:
        runs = [(self.reset(), run())[1] for _ in range(self.rounds)]
        return [statistics.median(column) for column in zip(*runs, strict=True)]


def peak_memory(pid: int) -> int:
    """The most resident memory, in kB, that any one of a process's descendants has had."""
    peaks = [0]
    with suppress(OSError, IndexError):
        peaks.append(int(Path(f"/proc/{pid}/status").read_text().split("VmHWM:")[1].split()[0]))
        for children in Path(f"/proc/{pid}/task").glob("*/children"):
            peaks += map(peak_memory, map(int, children.read_text().split()))
    return max(peaks)


def beside(work: str, ours: float, peer: str, theirs: float) -> Row:
    return work, f"{ours:.2f} s", f"{peer}: {theirs:.2f} s", f"{ours / theirs:.2f}"


def first(bench: Bench) -> Iterator[Row]:
    titles = bench.titles
    ours, theirs = bench.medians(
        lambda: (bench.mark(titles, range(1)), bench.peer("stamp", titles))
    )
    yield beside(f"First copy of {len(titles)} titles", ours, "PyMuPDF `insert_text`", theirs)
    copies = bench.out.rglob("*.pdf")
    sizes = {title.name: title.stat().st_size for title in titles}
    growth = [copy.stat().st_size / sizes[copy.name] - 1 for copy in copies]
    yield (
        "Growth in size",
        f"median {statistics.median(growth):.1%}, most {max(growth):.1%}",
        "",
        "",
    )


def further(bench: Bench) -> Iterator[Row]:
    def run() -> tuple[float, float]:
        bench.mark([bench.book], range(1))
        return bench.mark([bench.book], range(1, 201)), bench.peer("overlay", [bench.book] * 200)

    ours, theirs = bench.medians(run)
    work = f"200 further copies of a book of {page_count(bench.book)} pages"
    yield beside(work, ours, "pikepdf `add_overlay`", theirs)


def audit(bench: Bench) -> Iterator[Row]:
    def run() -> tuple[float, float]:
        bench.mark(bench.titles, range(5))
        copies = list(bench.out.rglob("*.pdf"))
        return bench.time(*COMMAND, "audit", "--json"), bench.peer("resave", copies)

    ours, theirs = bench.medians(run)
    yield beside(f"Audit of {5 * len(bench.titles)} copies", ours, "pikepdf open and save", theirs)


def workers(bench: Bench) -> Iterator[Row]:
    def run() -> tuple[float, float]:
        bench.mark([bench.book], range(1))
        one = bench.mark([bench.book], range(1, 501), concurrency=1)
        return bench.mark([bench.book], range(501, 1001)), one

    two, one = bench.medians(run)
    rates = [f"{500 / seconds:.1f} copies/s" for seconds in (two, one)]
    yield (
        "Two workers, 500 copies of the book",
        rates[0],
        f"one worker: {rates[1]}",
        f"{one / two:.2f}",
    )


def long_book(bench: Bench) -> Iterator[Row]:
    long, short = (repeated(bench.book, pages, bench.scratch) for pages in (5000, 500))
    times = bench.medians(
        lambda: tuple(bench.mark([book], range(1), watch_memory=True) for book in (long, short))
    )
    yield beside("First copy of 5,000 pages", times[0], "500 pages", times[1])
    yield "Its worker's peak memory", f"{bench.peak_memory / 1024:.0f} MB", "", ""


def start_up(bench: Bench) -> Iterator[Row]:
    page = prose_pdf(bench.scratch / "page.pdf", pages=1)
    mark, usage = bench.medians(
        lambda: (bench.mark([page], range(1)), bench.time(*COMMAND, "--help"))
    )
    yield "`mark` of one page, in a new home", f"{mark:.2f} s", "", ""
    yield "`--help`", f"{usage:.2f} s", "", ""


def small_jobs(bench: Bench) -> Iterator[Row]:
    pages = [prose_pdf(bench.scratch / f"small/{seed}.pdf", 1, seed) for seed in range(20)]
    with closing(Postgres(durable=True)) as server:
        lite, postgres = bench.medians(
            lambda: (
                bench.mark(pages, range(50)),
                bench.mark(
                    pages,
                    range(50, 100),
                    database_url=server.new_database(),
                    home=bench.home / "pg",
                ),
            )
        )
    for name, seconds in (("SQLite", lite), ("PostgreSQL", postgres)):
        yield f"1,000 one-page copies, {name}", f"{1000 / seconds:.0f} jobs/s", "", ""


def page_count(path: Path) -> int:
    with pikepdf.open(path) as pdf:
        return len(pdf.pages)


def repeated(book: Path, pages: int, folder: Path) -> Path:
    """The book's pages over and over, each with a content stream of its own."""
    with pikepdf.open(book) as source, pikepdf.new() as pdf:
        pdf.pages.extend(source.pages)
        originals = list(pdf.pages)
        for page in originals:
            page.contents_coalesce()
        for index in range(len(originals), pages):
            model = originals[index % len(originals)]
            page = pdf.add_blank_page()
            page.MediaBox, page.Resources = model.mediabox, model.Resources
            page.Contents = pdf.make_stream(model.Contents.read_bytes())
        del pdf.pages[pages:]
        pdf.save(target := folder / f"{pages}.pdf")
    return target


WORKS = {
    work.__name__: work
    for work in (first, further, audit, workers, long_book, start_up, small_jobs)
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="a catalogue of PDFs")
    parser.add_argument("--book", type=Path, help="else the catalogue's longest title")
    parser.add_argument("--only", default=",".join(WORKS))
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    titles = sorted(options.folder.resolve().glob("*.pdf"))
    book = options.book or max(titles, key=page_count)
    print("| Work | sipmark | Beside | Ratio |\n|---|---|---|---|")
    with tempfile.TemporaryDirectory() as scratch:
        bench = Bench(Path(scratch), titles, book.resolve(), options.rounds)
        for name in options.only.split(","):
            for row in WORKS[name](bench):
                print("|", " | ".join(row), "|", flush=True)


if __name__ == "__main__":
    main()
