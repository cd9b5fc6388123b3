"""How the ledger and the scheduler bear size.

    python -m benchmarks.scale ledger [--copies 1000000]
    python -m benchmarks.scale memory [--jobs 10000 100000]

Both start servers of their own, as the tests do. `memory` reads /proc, and so needs Linux.
"""

import argparse
import re
import statistics
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from typing import Any

from benchmarks.scale_ledger import fill, questions, scanned_tables
from sipmark.app.system import System
from tests.support.batches import readers, summary
from tests.support.commands import Sipmark, Started
from tests.support.servers import Postgres, Redis


@contextmanager
def installation(database: str, **settings: object) -> Iterator[Sipmark]:
    with ExitStack() as undo:
        folder = Path(undo.enter_context(tempfile.TemporaryDirectory(prefix="sipmark-scale-")))
        if database == "postgresql":
            settings["database_url"] = undo.enter_context(closing(Postgres())).new_database()
        yield undo.enter_context(closing(Sipmark(folder, **settings)))


def milliseconds(system: System, question: Callable[[System], Any]) -> float:
    times = []
    for _ in range(7):
        start = time.perf_counter()
        question(system)
        times.append(time.perf_counter() - start)
    return statistics.median(times) * 1000


def ledger(copies: int) -> None:
    for database in ("sqlite", "postgresql"):
        with installation(database) as sipmark:
            fill(sipmark.system, copies)
            print(f"\n{copies:,} copies and as many jobs, in {database}")
            for name, question in questions(copies).items():
                scans = ", ".join(scanned_tables(sipmark.system, question)) or "none"
                median = milliseconds(sipmark.system, question)
                print(f"  {name:28}{median:9.1f} ms   whole tables read: {scans}")


def peak_megabytes(command: Started) -> float:
    with suppress(FileNotFoundError):
        if peak := re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{command.pid}/status").read_text()):
            return int(peak[1]) / 1024
    return 0


def memory(sizes: list[int]) -> None:
    """The title is no PDF, so each job goes all the way to a worker, and costs it little."""
    for jobs in sizes:
        with closing(Redis()) as redis, installation("postgresql", broker_url=redis.url) as sipmark:
            (sipmark.folder / "title.pdf").write_text("no PDF")
            scheduler = sipmark.start("scheduler")
            sipmark.start("worker", log_level="warning")
            names = readers(sipmark.folder, jobs)
            words = "mark", "title.pdf", "--out", "out", "--recipients", names, "--no-wait"
            mark, marking = sipmark.start(*words, "--json"), 0.0
            while mark.process.poll() is None:
                marking = max(marking, peak_megabytes(mark))
                time.sleep(0.05)
            while summary(sipmark.system)["done"] < jobs:
                time.sleep(1)
            broker = redis.client.info("memory")["used_memory_peak"] / 2**20
            print(
                f"{jobs:9,} jobs: scheduler {peak_megabytes(scheduler):.0f} MB, "
                f"mark {marking:.0f} MB, Redis {broker:.1f} MB at their peaks"
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("what", choices=("ledger", "memory"))
    parser.add_argument("--copies", type=int, default=1_000_000)
    parser.add_argument("--jobs", type=int, nargs="+", default=[10_000, 100_000])
    arguments = parser.parse_args()
    ledger(arguments.copies) if arguments.what == "ledger" else memory(arguments.jobs)
