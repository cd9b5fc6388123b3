"""The cost of a stamp: for each copy, for each master, and in bytes. Times are of the processor."""

import statistics
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

from sipmark.codec.key import Key
from sipmark.marking import MarkPolicy, Stencil, prepare
from sipmark.stamping.line import typeset
from tests.support.pdfs import prose_pdf

NAMES = {"plain": None, "Latin": "Zoë Brücke", "Japanese": "山田 太郎", "Arabic": "محمد عبد السلام"}
COPIES = 60


def measure(master: Path, folder: Path) -> None:
    stencils, key, copy = {}, Key(bytes(range(32))), folder / "copy.pdf"
    for pages in (None, "all"):
        policy, start = MarkPolicy(stamp_pages=pages), time.process_time()
        prepare(master, folder / f"{pages}.stencil", policy)
        print(f"  stencil, stamp on {pages or 'none'}: {time.process_time() - start:.2f} s")
        stencils[pages] = Stencil.open(folder / f"{pages}.stencil", policy)
    seconds, sizes = {kind: [] for kind in NAMES}, {}
    # In turns, as a machine's speed drifts.
    for number in range(1, COPIES + 1):
        for kind, name in NAMES.items():
            start = time.process_time()
            line = name and typeset(f"Licensed to {name}, order {number}")
            stencils[name and "all"].write_copy(key, number, copy, line)
            seconds[kind].append(time.process_time() - start)
            sizes[kind] = copy.stat().st_size
    plain = statistics.median(seconds["plain"])
    for kind, each in seconds.items():
        median, more = statistics.median(each), sizes[kind] - sizes["plain"]
        print(f"  {kind}: {1000 * median:.1f} ms, {median / plain:.2f} times, {more:+,} bytes")
    for stencil in stencils.values():
        stencil.close()


def main() -> None:
    with TemporaryDirectory() as scratch:
        folder = Path(scratch)
        masters = [*map(Path, sys.argv[1:])]
        for master in masters or (prose_pdf(folder / f"{n}-pages.pdf", n) for n in (1, 20, 200)):
            print(master.name)
            measure(master, folder)


if __name__ == "__main__":
    main()
