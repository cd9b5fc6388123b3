"""The CPU time to trace one picture against a real SQLite ledger, as the ledger grows tenfold.

    python -m benchmarks.pictures [--pages 20000] [--copies 10000]

One title is marked for real and given further copies that never leak. The other titles are
layouts without files, set from the same words, so their fingerprints collide as often as can be
expected of a catalogue in one language and one typeface.
"""

import argparse
import secrets
import statistics
import sys
import tempfile
import time
from collections import defaultdict
from pathlib import Path

import numpy as np
import sqlalchemy as sa

from sipmark.index.fingerprints import master_fingerprints
from sipmark.installation.catalogue import LedgerCatalogue
from sipmark.installation.extraction import extract
from sipmark.installation.system import System
from sipmark.ledger.models.page_index import LEVELS
from sipmark.ledger.models.provenance import Copy
from sipmark.ledger.provenance import masters, page_index
from sipmark.methods.formats import CURRENT_FORMAT
from sipmark.pdf.layout import Layout, PageLayout, Words
from sipmark.runtime.settings import Settings
from tests.support import batches, cameras
from tests.support.pdfs import prose_pdf

TITLE_PAGES = 200
ROUTES = {
    "screenshot": cameras.screenshot,
    "third": cameras.third,
    "scan": cameras.scan,
    "photo": cameras.photo,
    "window": cameras.window,
}


def add_copies(system: System, count: int) -> None:
    with system.ledger.write() as db:
        first = db.execute(sa.select(Copy)).mappings().one()
        shared = {name: value for name, value in first.items() if name not in ("id", "place")}
        own = ({"number": secrets.randbits(53), "recipient": f"reader-{n}"} for n in range(count))
        db.execute(sa.insert(Copy), [shared | each for each in own])


def reset_title(model: Layout, chance: np.random.Generator) -> Layout:
    """The model's lines, filled with its words in another order."""
    widths = chance.permutation(model.words.end[:, 0] - model.words.start[:, 0])
    pages = []
    for index, own in enumerate(np.split(widths, model.word_counts.cumsum()[:-1])):
        page = model.page(index)
        words, steps = page.words, own + page.words.em / 4
        before = steps.cumsum() - steps
        left = 72 + before - before[words.line.searchsorted(words.line)]
        start, end = (np.stack([x, words.start[:, 1]], axis=1) for x in (left, left + own))
        pages.append(
            PageLayout(page.box, Words(start, end, words.em, words.line), page.gaps, 0, False)
        )
    return Layout.of(pages)


def add_title(system: System, db: sa.Connection, layout: Layout) -> None:
    name, by_page = secrets.token_hex(32), defaultdict(list)
    fingerprints, pages = master_fingerprints(layout, Path(), "")
    for fingerprint, page in zip(fingerprints.tolist(), pages.tolist(), strict=True):
        by_page[page].append(fingerprint)
    stored = Path(system.store.layout(name, CURRENT_FORMAT))
    stored.parent.mkdir(parents=True, exist_ok=True)
    stored.write_bytes(layout.to_bytes())
    ids = masters.record(db, [masters.StoredMaster(name, 0, name)])
    masters.index_pages(db, ids[name], CURRENT_FORMAT, None, len(layout), by_page)


def seconds_to_trace(system: System, picture: Path, number: int) -> float:
    """With a new catalogue each time, so that no layout is at hand."""
    began = time.process_time()
    found = extract(LedgerCatalogue(system.ledger, system.keyring, system.store), [str(picture)])
    if [match["number"] for match in found.matches] != [number]:
        sys.exit(f"{picture.name} was not traced to its copy: {found}")
    return time.process_time() - began


def run(folder: Path, pages: int, copies: int) -> bool:
    system = System.open(Settings.load(home=folder / "home"))
    master = prose_pdf(folder / "title.pdf", pages=TITLE_PAGES)
    (leaked,) = batches.mark(system, [master], folder / "out")
    add_copies(system, copies - 1)
    pictures = []
    for index, (name, route) in enumerate([*ROUTES.items()] * 2):
        pictures.append(folder / f"{name}-{index}.jpg")
        route(cameras.shown(leaked["output"], 17 * index)).save(pictures[-1])

    catalogue = LedgerCatalogue(system.ledger, system.keyring, system.store)
    model, chance = (
        catalogue.layouts(catalogue.copy(leaked["number"]).master)[CURRENT_FORMAT],
        np.random.default_rng(0),
    )
    print(
        "| Indexed pages | Index rows | Copies | Median CPU seconds | Slowest |\n"
        + "|---" * 5
        + "|"
    )
    medians, indexed = [], TITLE_PAGES
    for wanted in (pages // 10, pages, pages * 10):
        with system.ledger.write(alone="orders") as db:
            # Filling is not what is measured, and goes far faster with the index in memory.
            usual = db.exec_driver_sql("PRAGMA cache_size").scalar()
            db.exec_driver_sql("PRAGMA cache_size = -500000")
            while indexed < wanted:
                add_title(system, db, reset_title(model, chance))
                indexed += TITLE_PAGES
            db.exec_driver_sql(f"PRAGMA cache_size = {usual}")
        while page_index.merge_some(system.ledger):
            pass
        with system.ledger.read() as db:
            rows = sum(db.scalar(sa.select(sa.func.count()).select_from(t)) for t in LEVELS)
        times = [seconds_to_trace(system, picture, leaked["number"]) for picture in pictures]
        medians.append(statistics.median(times))
        print(
            f"| {indexed:,} | {rows:,} | {copies:,} | {medians[-1]:.2f} | {max(times):.2f} |",
            flush=True,
        )
    return medians[1] <= 5 and medians[1] <= 2 * medians[0] and medians[2] <= 2 * medians[1]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--pages", type=int, default=20_000, help="also run at a tenth and tenfold")
    parser.add_argument("--copies", type=int, default=10_000)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        return 0 if run(Path(folder), options.pages, options.copies) else 1


if __name__ == "__main__":
    sys.exit(main())
