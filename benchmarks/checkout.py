"""The time from a shop's order to the last byte of its copy, beside a pikepdf visible overlay.

    python -m benchmarks.checkout [BOOK.pdf] [--orders 21] [--database postgresql] [--keep-days 0]

With no file it makes a book of 200 pages. It starts a `sipmark serve` of its own, and exits with 1
if the median order takes longer than the median overlay plus 100 ms.
"""

import argparse
import hashlib
import statistics
import sys
import time
from collections import defaultdict
from collections.abc import Callable
from contextlib import closing
from pathlib import Path

from benchmarks.peers import overlay
from benchmarks.scale import installation
from tests.support.pdfs import prose_pdf
from tests.support.serving import Server

PAGES, ALLOWANCE = 200, 0.1
PEER = "pikepdf overlay, in this process"


def timings(server: Server, book: Path, orders: int) -> dict[str, list[float]]:
    """They take turns, so that other work on the machine slows all alike."""
    shop = server.holder_of("order")
    master = shop.upload(book)

    def buy(**options: str) -> None:
        job = shop.checkout(master, "reader", **options)
        content = server.stranger.get(job["url"]).raise_for_status().content
        assert hashlib.sha256(content).hexdigest() == job["result"]["sha256"]

    contenders: dict[str, Callable[[], None]] = {
        PEER: lambda: overlay(book, server.sipmark.folder / "overlaid.pdf"),
        "order to last byte": buy,
        "the same with a stamp on each page": lambda: buy(stamp="Licensed to {recipient}"),
    }
    seconds = defaultdict(list)
    for _ in range(orders):
        for name, work in contenders.items():
            start = time.perf_counter()
            work()
            seconds[name].append(time.perf_counter() - start)
    return seconds


def main(book: Path | None, orders: int, database: str, keep_days: str) -> int:
    with (
        installation(database, audit_cron="off") as sipmark,
        closing(Server(sipmark, keep_days=keep_days)) as server,
    ):
        seconds = timings(server, book or prose_pdf(sipmark.folder / "book.pdf", PAGES), orders)
    print(f"{'Milliseconds':36}{'median':>8}{'least':>8}{'first':>8}")
    for name, each in seconds.items():
        figures = statistics.median(each), min(each), each[0]
        print(f"{name:36}" + "".join(f"{figure * 1000:8.0f}" for figure in figures))
    limit = statistics.median(seconds[PEER]) + ALLOWANCE
    print(f"{'the limit':36}{limit * 1000:8.0f}")
    return int(statistics.median(seconds["order to last byte"]) > limit)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("book", nargs="?", type=Path)
    parser.add_argument("--orders", type=int, default=21)
    parser.add_argument("--database", choices=("sqlite", "postgresql"), default="sqlite")
    parser.add_argument("--keep-days", default="", help="SIPMARK_KEEP_DAYS")
    sys.exit(main(**vars(parser.parse_args())))
