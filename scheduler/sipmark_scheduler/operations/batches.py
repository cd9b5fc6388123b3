"""Showing and cancelling batches."""

from sipmark.jobs.contracts import Json
from sipmark.ledger.database import Ledger
from sipmark.ledger.queue import batches, results

_LATEST = 20
_MOST_PROBLEMS = 100


def overview(ledger: Ledger, batch: int | None) -> tuple[list[Json], dict[str, int]]:
    """The latest batches, or one with its problems; and the counts of all open jobs."""
    with ledger.read() as db:
        if batch is None:
            return batches.recent(db, _LATEST), batches.open_jobs(db)
        summary = batches.summary(db, batch)
        problems = [job.result for job in results.problems(db, batch, _MOST_PROBLEMS)]
        return [summary | {"problems": problems}], batches.open_jobs(db)


def cancel(ledger: Ledger, batch: int) -> tuple[int, Json]:
    """Gives the number of cancelled jobs, and the batch's summary."""
    with ledger.write(alone="orders") as db:
        return batches.cancel(db, batch), batches.summary(db, batch)
