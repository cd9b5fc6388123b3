"""What an audit costs the scheduler on a large SQLite ledger, apart from the workers' checks.

    python -m benchmarks.audits [COPIES]

The ledger and the checks' outcomes are made by SQL. Prints a Markdown table.
"""

import logging
import resource
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager

from sqlalchemy import case, update

from benchmarks.scale_ledger import fill
from sipmark.app.settings import Settings
from sipmark.app.system import System
from sipmark.ledger.models.queue import Job
from sipmark_scheduler.operations.audit_reports import conclude_ended
from sipmark_scheduler.operations.audits import start_audit


@contextmanager
def row(step: str) -> Iterator[None]:
    started = time.process_time()
    yield
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss >> 10
    print(f"| {step} | {time.process_time() - started:.1f} | {peak} |", flush=True)


def main(copies: int) -> None:
    logging.disable(logging.WARNING)  # about the findings
    with tempfile.TemporaryDirectory() as home:
        own = {"home": home, "database_url": f"sqlite:///{home}/ledger", "store": f"{home}/store"}
        system = System.open(Settings.load(**own))
        fill(system, copies)
        print("| Step | CPU seconds | Peak MB |\n|---|---|---|")
        for share, one_in in (("one in 1,000", 1000), ("all", 1)):
            with row("Start an audit"):
                batch = start_audit(system)
            with system.ledger.write() as db:
                status = case((Job.id % one_in == 0, "missing"), else_="intact")
                db.execute(update(Job).where(Job.batch_id == batch).values(status=status))
            with row(f"Compare and report, with {share} missing"):
                conclude_ended(system)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 1_000_000)
