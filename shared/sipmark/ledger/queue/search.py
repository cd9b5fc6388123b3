"""Paged search of batches and jobs."""

from collections.abc import Collection, Iterable

from sqlalchemy import Connection, select, true

from sipmark.jobs.contracts import Json, Status
from sipmark.ledger.models.audits import Audit
from sipmark.ledger.models.queue import Batch, Job
from sipmark.ledger.paging import Page, Window, containing
from sipmark.ledger.queue import batches, results
from sipmark.ledger.queue.results import JobReport

VERDICTS = (Status.TRACED, Status.INCONCLUSIVE, Status.UNMARKED, Status.ERROR)


def find_batches(
    db: Connection, window: Window, text: str | None = None, *, ended_audits: bool = True
) -> Page[Json]:
    found = select(Batch.id).where(containing(Batch.label, text) if text else true())
    if not ended_audits:
        found = found.where(~select(Audit.id).where(Audit.id == Batch.id).exists())
    return window.page(db, [found], lambda ids: (batches.summary(db, batch) for batch in ids))


def jobs_of_batch(
    db: Connection, window: Window, batch: int, statuses: Collection[Status] = ()
) -> Page[JobReport]:
    """In the order in which they were recorded. With no statuses, all of them."""
    every = select(Job.id).where(Job.batch_id == batch)
    wanted = {*statuses, Status.SENT} if Status.QUEUED in statuses else statuses
    sources = [every.where(Job.status == status) for status in wanted] or [every]
    return window.page(db, sources, lambda ids: _reports(db, ids), newest_first=False)


def _reports(db: Connection, ids: list[int]) -> Iterable[JobReport]:
    return filter(None, (results.of_job(db, job) for job in ids))
