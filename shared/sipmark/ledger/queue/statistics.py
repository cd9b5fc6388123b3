"""Counts and times of jobs, for the metrics and `sipmark doctor`."""

from collections import Counter, defaultdict
from datetime import datetime
from typing import Any

from sqlalchemy import Connection, func, select

from sipmark.jobs.contracts import OPEN, Priority, Status
from sipmark.ledger.database import Clock
from sipmark.ledger.models.queue import Job
from sipmark.ledger.queue.search import VERDICTS

FAILURES = (Status.FAILED, Status.REFUSED)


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


def latest_timed(db: Connection, most: int) -> dict[str, list[Any]]:
    """By kind. One seek for each outcome and priority, so the cost does not grow over time."""
    timed = select(Job.id, Job.kind, Job.seconds, Job.created_at, Job.started_at)
    timed = timed.order_by(Job.id.desc()).limit(most)
    found = defaultdict(list)
    for status in (Status.MARKED, Status.INTACT, *VERDICTS):
        for priority in Priority:
            jobs = db.execute(timed.where(Job.status == status, Job.priority == priority.value))
            for job in (job for job in jobs if job.seconds is not None):
                found[job.kind].append(job)
    return {kind: sorted(jobs, reverse=True)[:most] for kind, jobs in sorted(found.items())}
