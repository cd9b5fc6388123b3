"""sipmark's speed beside visible stamps, on the same files and two processes.

    python -m benchmarks.speed FOLDER [--book FILE] [--only first,further,...]

Times are those of whole commands. A time for each copy is the difference between a long and a
short run, and the workers' throughput is taken from the ledger.

Each figure is the median of --rounds runs in which sipmark and its peer take turns.
"""

import argparse
import statistics
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import closing
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any

import pikepdf

from benchmarks.bench import Bench
from benchmarks.tracing import scan_of, traced_and_marked
from sipmark.app.system import System
from sipmark.records import CopyRequest
from tests.support import batches
from tests.support.commands import COMMAND, Sipmark
from tests.support.pdfs import prose_pdf
from tests.support.servers import Postgres
from tests.support.serving import Server
from tests.support.waiting import eventually

Row = tuple[str, str, str, str]


def beside(work: str, peer: str, times: tuple[float, float, float]) -> Row:
    ours, theirs = (f"{t:.2f} s" if t > 0.5 else f"{1000 * t:.1f} ms" for t in times[:2])
    return work, ours, f"{peer}: {theirs}", f"{times[2]:.2f}"


def buyers(bench: Bench) -> Iterator[Row]:
    """Both processes are busy: with six traces of a stranger's scan, and a new title."""
    scan = scan_of(prose_pdf(bench.scratch / "stranger.pdf", 6, seed=2), bench.scratch / "scan.pdf")
    new_title = repeated(bench.book, 2000, bench.scratch)

    def run() -> tuple[float, float]:
        with (
            closing(Sipmark(bench.scratch, audit_cron="off")) as sipmark,
            closing(Server(sipmark)) as server,
        ):
            shop, master = server.operator, server.operator.upload(bench.book)

            def order() -> float:
                time.sleep(0.05)  # buyers come one by one
                start = time.perf_counter()
                server.stranger.get(shop.checkout(master, "reader")["url"]).raise_for_status()
                return time.perf_counter() - start

            def send(path: str, file: Path) -> dict[str, Any]:
                files = {"file": (file.name, file.read_bytes())}
                return shop.post(path, files=files).raise_for_status().json()

            def state(job: dict[str, Any]) -> str:
                return shop.get(f"/v1/jobs/{job['id']}").json()["state"]

            idle = [order() for _ in range(12)][3:]  # each process opens the stencil once
            send("/v1/masters", new_title)
            traces = [send("/v1/traces", scan) for _ in range(6)]
            eventually(lambda: state(traces[0]) != "queued")
            behind = [order() for _ in range(9)]
            if state(traces[-1]) == "done":
                sys.exit("The traces ended before the orders did")
            slowest.append(max(behind))
            return statistics.median(behind), statistics.median(idle)

    slowest: list[float] = []
    yield beside("An order behind six traces and a new title", "idle", bench.medians(run))
    yield "The slowest of those orders", f"{1000 * max(slowest):.1f} ms", "", ""


def first(bench: Bench) -> Iterator[Row]:
    def run() -> tuple[float, float]:
        bench.time(*COMMAND, "migrate")
        return bench.mark(bench.titles, range(1)), bench.peer("stamp", bench.titles)

    work = f"First copy of {len(bench.titles)} titles"
    yield beside(work, "PyMuPDF `insert_text`", bench.medians(run))
    sizes = {title.name: title.stat().st_size for title in bench.titles}
    growth = [copy.stat().st_size / sizes[copy.name] - 1 for copy in bench.copies()]
    yield (
        "Growth in size",
        f"median {statistics.median(growth):.1%}, most {max(growth):.1%}",
        "",
        "",
    )


def stamp_choices(bench: Bench) -> Iterator[Row]:
    """By CPU time in this process. Each order counts for what it takes more than the next alike."""

    def extra(system: System, **stamp: str | None) -> float:
        times = []
        for _ in range(2):
            wanted, start = CopyRequest(f"reader-{next(readers)}", **stamp), time.process_time()
            [result] = batches.mark(system, [bench.book], bench.out, wanted)
            times.append(time.process_time() - start)
            assert result["status"] == "marked", result
        return times[0] - times[1]

    def run(pages: str, style: str | None) -> tuple[float, float]:
        stamp = {"stamp": "For {recipient}", "stamp_pages": pages, "stamp_style": style}
        with closing(Sipmark(bench.scratch)) as sipmark:
            preparing = extra(sipmark.system)
            return extra(sipmark.system, **stamp), preparing

    readers = count()
    run("1", None)  # for the imports
    for pages, style in (("first,last", None), ("all", "diagonal"), ("all", None)):
        work = f"The first order with a new stamp: {style or 'margin'}, {pages}"
        yield beside(work, "preparing the master", bench.medians(partial(run, pages, style)))


def further(bench: Bench) -> Iterator[Row]:
    """A run of few copies is taken from one of many, which leaves out both sides' start-up."""
    few, many = 20, 220

    def run() -> tuple[float, float]:
        bench.mark([bench.book], range(1))
        short = bench.mark([bench.book], range(1, 1 + few))
        ours = bench.mark([bench.book], range(1 + few, 1 + few + many)) - short
        theirs = [bench.peer("overlay", [bench.book] * copies) for copies in (few, many)]
        return ours / (many - few), (theirs[1] - theirs[0]) / (many - few)

    work = f"Each further copy of a book of {page_count(bench.book)} pages"
    yield beside(work, "pikepdf `add_overlay`", bench.medians(run))


def audit(bench: Bench) -> Iterator[Row]:
    """Each title has one copy in the first audit, and `each` in the second."""
    each = 26
    first_times = []

    def timed(readers: range) -> tuple[float, float, float]:
        bench.mark(bench.titles, readers)
        # The first audit searches each new master, and reads every method from each new copy.
        first, later = (bench.time(*COMMAND, "audit", "--json") for _ in range(2))
        return first, later, bench.peer("resave", bench.copies())

    def run() -> tuple[float, float]:
        short, long = timed(range(1)), timed(range(1, each))
        more = (each - 1) * len(bench.titles)
        first, later = ((seconds - short[1]) / more for seconds in long[:2])
        peer = (long[2] - short[2]) / more
        first_times.append((first, peer, first / peer))
        return later, peer

    yield beside("Each audited copy", "pikepdf open and save", bench.medians(run))
    ours, theirs, ratio = map(statistics.median, zip(*first_times, strict=True))
    yield beside("The first audit of a copy", "pikepdf open and save", (ours, theirs, ratio))


def trace(bench: Bench) -> Iterator[Row]:
    def run() -> tuple[float, float]:
        traced, marked = traced_and_marked(bench)
        return traced[0], marked[0]

    yield beside("Every page of the book traced", "its first copy", bench.medians(run))


def workers(bench: Bench) -> Iterator[Row]:
    def rate(processes: int) -> float:
        readers = range(300 * processes, 300 * processes + 300)
        bench.mark([bench.book], readers, concurrency=processes)
        return len(readers) / bench.working_time()

    def run() -> tuple[float, float]:
        bench.mark([bench.book], range(1))
        return rate(2), rate(1)

    two, one, ratio = bench.medians(run)
    yield (
        "Two workers on the book",
        f"{two:.1f} copies/s",
        f"one: {one:.1f} copies/s",
        f"{ratio:.2f}",
    )


def long_book(bench: Bench) -> Iterator[Row]:
    def alone(book: Path) -> float:
        bench.reset()
        return bench.mark([book], range(1), watch_memory=True)

    long, short = (repeated(bench.book, pages, bench.scratch) for pages in (5000, 500))
    times = bench.medians(lambda: (alone(long), alone(short)))
    yield beside("First copy of 5,000 pages", "500 pages", times)
    yield "Its worker's peak memory", f"{bench.peak_memory / 1024:.0f} MB", "", ""


def start_up(bench: Bench) -> Iterator[Row]:
    page = prose_pdf(bench.scratch / "page.pdf", pages=1)
    times = bench.medians(lambda: (bench.mark([page], range(1)), bench.time(*COMMAND, "--help")))
    yield "`mark` of one page, in a new home", f"{times[0]:.2f} s", "", ""
    yield "`--help`", f"{times[1]:.2f} s", "", ""


def small_jobs(bench: Bench) -> Iterator[Row]:
    def run() -> tuple[float, float]:
        postgres = {"database_url": server.new_database(), "home": bench.home / "postgres"}
        return bench.mark(pages, range(50)), bench.mark(pages, range(50, 100), **postgres)

    pages = [prose_pdf(bench.scratch / f"small/{seed}.pdf", 1, seed) for seed in range(20)]
    with closing(Postgres(durable=True)) as server:
        times = bench.medians(run)
    for name, seconds in zip(("SQLite", "PostgreSQL"), times, strict=False):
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


COMPARED = (
    buyers,
    first,
    stamp_choices,
    further,
    audit,
    trace,
)  # the default, which takes a few minutes
WORKS = {work.__name__: work for work in (*COMPARED, workers, long_book, start_up, small_jobs)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="a catalogue of PDFs")
    parser.add_argument("--book", type=Path, help="else the catalogue's longest title")
    parser.add_argument(
        "--only", default=",".join(work.__name__ for work in COMPARED), help=", ".join(WORKS)
    )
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
