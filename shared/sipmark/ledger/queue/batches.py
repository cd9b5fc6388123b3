"""Starting, finding, cancelling and retrying batches, and the counts and times of jobs."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any, Literal

from sqlalchemy import Connection, func, insert, select, true, update

from sipmark.errors import UsageError
from sipmark.jobs.kinds import Priority
from sipmark.ledger.database import Clock
from sipmark.ledger.models.audits import Audit
from sipmark.ledger.models.queue import Batch, Job
from sipmark.ledger.paging import Page, Window, containing
from sipmark.ledger.queue import results
from sipmark.ledger.queue.results import JobReport
from sipmark.ledger.values import now
from sipmark.records import OPEN, UNCLAIMED, Json, Status

VERDICTS = (Status.TRACED, Status.INCONCLUSIVE, Status.UNMARKED, Status.ERROR)
FAILURES = (Status.FAILED, Status.REFUSED)


@dataclass(frozen=True)
class BatchSummary:
    id: int
    kind: str
    label: str
    created_at: datetime
    counts: Mapping[str, int]  # of jobs, by status; one that was sent counts as queued

    @property
    def total(self) -> int:
        return sum(self.counts.values())

    @property
    def done(self) -> int:
        return sum(count for status, count in self.counts.items() if status not in OPEN)

    @property
    def state(self) -> Literal["open", "cancelled", "done"]:
        if self.done < self.total:
            return "open"
        return "cancelled" if Status.CANCELLED in self.counts else "done"

    def as_json(self) -> Json:
        return {
            "batch": self.id,
            "kind": self.kind,
            "label": self.label,
            "created_at": self.created_at.isoformat(timespec="seconds"),
            "state": self.state,
            "total": self.total,
            "done": self.done,
            "counts": dict(self.counts),
        }


@dataclass(frozen=True)
class TimedJob:
    id: int
    seconds: float  # at work
    created_at: datetime
    started_at: datetime


def start(
    db: Connection,
    kind: str,
    label: str,
    *,
    key: str | None = None,
    hold: float = 0,
    token_id: int | None = None,
) -> int:
    """A new batch, which for `hold` seconds is kept from every dispatcher but its own."""
    values = {"kind": kind, "label": label, "key": key, "token_id": token_id}
    added = insert(Batch).values(values | {"held_until": Clock() + hold if hold else None})
    return db.execute(added.returning(Batch.id)).scalar_one()


def hold(db: Connection, batch: int, seconds: float) -> None:
    db.execute(update(Batch).where(Batch.id == batch).values(held_until=Clock() + seconds))


def with_key(db: Connection, key: str) -> int | None:
    return db.scalar(select(Batch.id).where(Batch.key == key))


def owner(db: Connection, batch: int) -> int | None:
    """The token that started it, if one did."""
    return db.scalar(select(Batch.token_id).where(Batch.id == batch))


def summary(db: Connection, batch: int) -> BatchSummary:
    return _summary(db, _find(db, batch))


def recent(db: Connection, limit: int) -> list[BatchSummary]:
    """Summaries, newest first."""
    newest = select(Batch).order_by(Batch.id.desc()).limit(limit)
    return [_summary(db, row) for row in db.execute(newest).all()]


def open_jobs(db: Connection) -> dict[str, int]:
    """How many jobs of any batch, or of none, are queued, sent and running."""
    counts = select(Job.status, func.count()).where(Job.status.in_(OPEN)).group_by(Job.status)
    return dict.fromkeys(map(str, OPEN), 0) | dict(db.execute(counts).all())


def size(db: Connection, batch: int) -> int:
    return db.execute(select(func.count()).where(Job.batch_id == batch)).scalar_one()


def is_cancelled(db: Connection, batch: int) -> bool:
    return _find(db, batch).cancelled_at is not None


def cancel(db: Connection, batch: int) -> int:
    """Cancel the jobs that no worker has, and say how many. Those that are running finish."""
    _find(db, batch)
    db.execute(update(Batch).where(Batch.id == batch).values(cancelled_at=now()))
    return call_off(db, [batch])


def call_off(db: Connection, cancelled: Sequence[int]) -> int:
    waiting = update(Job).where(Job.batch_id.in_(cancelled), Job.status.in_(UNCLAIMED))
    reason = "Its batch was cancelled. `sipmark retry` queues it again."
    outcome = waiting.values(status=Status.CANCELLED, reason=reason, finished_at=now())
    return db.execute(outcome).rowcount


def with_failures(db: Connection) -> list[int]:
    failed = select(Job.batch_id).where(Job.status == Status.FAILED).distinct()
    return sorted(batch for batch in db.scalars(failed) if batch is not None)


def retry(db: Connection, batch: int | None) -> int:
    """Queue a batch's failed and cancelled jobs again, or else every failed job. Says how many."""
    if batch is None:
        chosen = update(Job).where(Job.status == Status.FAILED)
    else:
        _find(db, batch)
        db.execute(update(Batch).where(Batch.id == batch).values(cancelled_at=None))
        undone = Job.status.in_((Status.FAILED, Status.CANCELLED))
        chosen = update(Job).where(Job.batch_id == batch, undone)
    reset = {"reason": None, "finished_at": None, "due_at": 0, "crashes": 0, "outages": 0}
    return db.execute(chosen.values(status=Status.QUEUED, **reset)).rowcount


def _find(db: Connection, batch: int) -> Any:
    row = db.execute(select(Batch).where(Batch.id == batch)).first() if 0 < batch < 2**63 else None
    if row is None:
        raise UsageError(f"There is no batch {batch}", "`sipmark status` lists the latest ones.")
    return row


def _summary(db: Connection, batch: Any) -> BatchSummary:
    by_status = select(Job.status, func.count()).where(Job.batch_id == batch.id)
    counts = dict(db.execute(by_status.group_by(Job.status)).all())
    if sent := counts.pop(Status.SENT, 0):
        counts[Status.QUEUED.value] = counts.get(Status.QUEUED, 0) + sent
    return BatchSummary(batch.id, batch.kind, batch.label, batch.created_at, counts)


def find_batches(
    db: Connection, window: Window, text: str | None = None, *, ended_audits: bool = True
) -> Page[BatchSummary]:
    found = select(Batch.id).where(containing(Batch.label, text) if text else true())
    if not ended_audits:
        found = found.where(~select(Audit.id).where(Audit.id == Batch.id).exists())
    return window.page(db, [found], lambda ids: (summary(db, batch) for batch in ids))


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


def open_by_priority(db: Connection) -> dict[Priority, tuple[Counter[str], datetime | None]]:
    """How many open jobs have each status, and when the oldest of them was recorded."""
    grouped = select(Job.status, Job.priority, func.count(), func.min(Job.id))
    rows = db.execute(grouped.where(Job.status.in_(OPEN)).group_by(Job.status, Job.priority)).all()
    queues = {}
    for priority in Priority:
        its = [row for row in rows if row.priority == priority]
        first = min((first for *_, first in its), default=0)
        since = db.scalar(select(Job.created_at).where(Job.id == first))
        queues[priority] = Counter({status: count for status, _, count, _ in its}), since
    return queues


def failures(db: Connection) -> Counter[tuple[str, str]]:
    """By kind and status."""
    grouped = select(Job.kind, Job.status, func.count()).group_by(Job.kind, Job.status)
    rows = db.execute(grouped.where(Job.status.in_(FAILURES)))
    return Counter({(kind, status): count for kind, status, count in rows})


def busy_workers(db: Connection) -> int:
    leased = Job.status == Status.RUNNING, Job.due_at > Clock()
    return db.execute(select(func.count(Job.worker.distinct())).where(*leased)).scalar_one()


def latest_timed(db: Connection, most: int) -> dict[str, list[TimedJob]]:
    """By kind. One seek for each outcome and priority, so the cost does not grow over time."""
    timed = select(Job.id, Job.kind, Job.seconds, Job.created_at, Job.started_at)
    timed = timed.order_by(Job.id.desc()).limit(most)
    found = defaultdict(list)
    for status in (Status.MARKED, Status.INTACT, *VERDICTS):
        for priority in Priority:
            jobs = db.execute(timed.where(Job.status == status, Job.priority == priority.value))
            for job in (job for job in jobs if job.seconds is not None):
                found[job.kind].append(
                    TimedJob(job.id, job.seconds, job.created_at, job.started_at)
                )
    return {
        kind: sorted(jobs, key=lambda job: -job.id)[:most] for kind, jobs in sorted(found.items())
    }
