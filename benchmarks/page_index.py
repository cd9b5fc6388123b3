"""What a title and a trace cost as the page index grows, on PostgreSQL 15 or 16 under Linux.

    python -m benchmarks.page_index [--pages 20000 1000000]

Each size gets a server of its own, with 128 MB of shared buffers. One title is real. The other
rows are random, are made inside the database, and fill the levels as merging would leave them.
A million pages need about 5 GB in /tmp.
"""

import argparse
import random
import statistics
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

from benchmarks.scale import installation
from sipmark.app.catalogue import LedgerCatalogue
from sipmark.app.system import System
from sipmark.app.traces import extract
from sipmark.ledger import page_index
from sipmark.ledger.database import Ledger
from sipmark.ledger.models.provenance import LEVELS
from sipmark.tracing.catalogue import Posting
from tests.support import batches, cameras
from tests.support.pdfs import prose_pdf

ROWS_A_PAGE = 50  # as in prose; pages that are pictures have two or three times as many
TITLE_PAGES, TITLES, PICTURES, PROBES = 200, 9, 5, 30_000
KEYS = 2**63

chance = random.Random(1)


def run(ledger: Ledger, *statements: str) -> object:
    """Gives the last statement's first value."""
    with ledger.read() as db:
        for statement in statements:
            result = db.execution_options(isolation_level="AUTOCOMMIT").exec_driver_sql(statement)
            db.commit()
        return result.scalar() if result.returns_rows else None


def fill(ledger: Ledger, rows: int) -> str:
    """Gives the name of the largest table."""
    for level, (table, limit) in enumerate(zip(LEVELS, (*page_index.LIMITS, rows), strict=True)):
        count = min(rows, limit)
        stride = KEYS // (count + 1)
        run(
            ledger,
            f"ALTER TABLE {table.name} DROP CONSTRAINT pk_{table.name}",
            f"INSERT INTO {table.name}"
            f" SELECT n::bigint * {stride} + (random() * {stride})::bigint, -1, 0"
            f" FROM (SELECT generate_series(0, {count - 1}) AS n) AS numbers",
            # A B-tree that grew by random keys is about this full.
            f"ALTER TABLE {table.name} ADD CONSTRAINT pk_{table.name}"
            " PRIMARY KEY (fingerprint, master_id, page) WITH (fillfactor = 70)",
            f"VACUUM (ANALYZE) {table.name}",
            f"UPDATE index_levels SET size = size + {count} WHERE level = {level}",
        )
        if (rows := rows - count) == 0:
            break
    return table.name


def blocks_written(ledger: Ledger, work: Callable[[], object]) -> int:
    """To tables and indexes, from a checkpoint before the work to one after it."""

    def so_far() -> int:
        run(ledger, "CHECKPOINT")
        time.sleep(0.3)  # the checkpointer reports a moment later
        counters = "buffers_checkpoint + buffers_clean + buffers_backend"
        return run(ledger, f"SELECT {counters} FROM pg_stat_bgwriter")

    before = so_far()
    work()
    return so_far() - before


def cpu_seconds(ledger: Ledger, work: Callable[[], object]) -> float:
    """Of this process and of the server's process that answers it."""
    server = Path(f"/proc/{run(ledger, 'SELECT pg_backend_pid()')}/schedstat")

    def so_far() -> float:
        return time.process_time() + int(server.read_text().split()[0]) / 1e9

    before = so_far()
    work()
    return so_far() - before


def random_keys(count: int) -> list[int]:
    return [chance.randrange(KEYS) for _ in range(count)]


def add_title(ledger: Ledger) -> None:
    with ledger.write() as db:
        page_index.add(db, -2, {page: random_keys(ROWS_A_PAGE) for page in range(TITLE_PAGES)})


def add_title_to(ledger: Ledger, table: str) -> None:
    """As if there were no levels."""
    keys = sorted(random_keys(ROWS_A_PAGE * TITLE_PAGES))
    run(ledger, f"INSERT INTO {table} SELECT unnest(ARRAY{keys}), -3, 0")


def merge(ledger: Ledger) -> None:
    while page_index.merge_some(ledger):
        pass


def look_up(ledger: Ledger) -> None:
    with ledger.read() as db:
        page_index.postings(db, random_keys(PROBES))


def scattered(fingerprint: int) -> int:
    """Real keys lie close together. Spread among the random ones, each probe costs the most."""
    return fingerprint * 0x9E3779B97F4A7C15 % KEYS


def scatter_real_rows(ledger: Ledger) -> None:
    with ledger.write() as db:
        rows = db.execute(LEVELS[0].delete().returning(LEVELS[0])).mappings().all()
        moved = [{**row, "fingerprint": scattered(row["fingerprint"])} for row in rows]
        db.execute(LEVELS[0].insert(), moved)


class ScatteredCatalogue(LedgerCatalogue):
    def postings(self, fingerprints):
        real = {scattered(int(fingerprint)): fingerprint for fingerprint in fingerprints}
        return [Posting(real[key], *rest) for key, *rest in super().postings(list(real))]


def trace(system: System, picture: Path, number: int) -> None:
    catalogue = ScatteredCatalogue(system.ledger, system.keyring, system.store)
    assert [match.number for match in extract(catalogue, [str(picture)]).matches] == [number]


def measure(pages: int) -> list[str]:
    with installation("postgresql") as sipmark:
        system, ledger, folder = sipmark.system, sipmark.system.ledger, sipmark.folder
        assert run(ledger, "SHOW shared_buffers") == "128MB"
        run(ledger, "ALTER SYSTEM SET autovacuum = off", "SELECT pg_reload_conf()")
        book = prose_pdf(folder / "book.pdf", pages=PICTURES + 1)
        [copy] = batches.mark(system, [book], folder / "out")
        scatter_real_rows(ledger)
        largest = fill(ledger, pages * ROWS_A_PAGE)
        merge(ledger)

        titles, merges, traces = [], [], []
        for _ in range(TITLES):
            titles.append(blocks_written(ledger, partial(add_title, ledger)))
            merges.append(blocks_written(ledger, partial(merge, ledger)))
        for _ in range(TITLES):
            add_title(ledger)
        merging = cpu_seconds(ledger, partial(merge, ledger)) / TITLES
        for page in range(PICTURES + 1):
            picture = folder / f"{page}.png"
            cameras.screenshot(cameras.shown(copy["output"], page)).save(picture)
            traces.append(cpu_seconds(ledger, partial(trace, system, picture, copy["number"])))
        look_ups = [cpu_seconds(ledger, partial(look_up, ledger)) for _ in range(PICTURES)]
        unlevelled = blocks_written(ledger, partial(add_title_to, ledger, largest))
    blocks = statistics.mean(titles), statistics.mean(merges), unlevelled
    # The first trace loads code.
    seconds = merging, statistics.median(traces[1:]), statistics.median(look_ups)
    return [*(f"{count:,.0f}" for count in (pages, *blocks)), *(f"{s:.2f}" for s in seconds)]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--pages", type=int, nargs="+", default=[20_000, 1_000_000])
    print(
        f"| Pages | Blocks for a title of {TITLE_PAGES} pages | For its merges"
        f" | Straight into the largest level | CPU s for the merges | For a trace"
        f" | For {PROBES:,} probes |"
    )
    for size in parser.parse_args().pages:
        print(f"| {' | '.join(measure(size))} |", flush=True)
