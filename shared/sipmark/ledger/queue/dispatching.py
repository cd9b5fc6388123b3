"""The ledger's side of dispatch: which jobs go to Redis next, and which never arrived."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

from sqlalchemy import ColumnElement, Connection, or_, select, update

from sipmark.jobs.contracts import Kind, Priority, Status
from sipmark.ledger.database import Clock
from sipmark.ledger.models.queue import Batch, Job

# Jobs are sent in bundles, which share one message and two writes to the ledger.
_BUNDLE = 16
_AUDIT_BUNDLE = 96  # its jobs are so much shorter
_MOST_TAKEN = 8192  # a statement has only so many parameters


def _within(batch: int | None) -> ColumnElement[bool]:
    if batch is not None:
        return Job.batch_id == batch
    held = select(Batch.id).where(Batch.held_until > Clock())
    return or_(Job.batch_id.is_(None), Job.batch_id.not_in(held))


def _due(priority: Priority, batch: int | None) -> list[ColumnElement[bool]]:
    return [
        Job.status == Status.QUEUED,
        Job.priority == priority.value,
        Job.due_at <= Clock(),
        _within(batch),
    ]


# Built once, as it is asked at every announcement.
_ANY_DUE = select(*(select(Job.id).where(*_due(priority, None)).exists() for priority in Priority))


def priorities_due(db: Connection, batch: int | None) -> list[Priority]:
    """The priorities that have a job to send. Asking takes no lock."""
    if batch is None:
        return [p for p, any_ in zip(Priority, db.execute(_ANY_DUE).one(), strict=True) if any_]
    # The jobs of one batch share a priority, so the first tells.
    first = select(Job.priority).where(
        Job.batch_id == batch, Job.status == Status.QUEUED, Job.due_at <= Clock()
    )
    return [Priority(priority) for priority in db.scalars(first.limit(1))]


def take(db: Connection, priority: Priority, room: int, batch: int | None) -> list[list[int]]:
    """Mark the next jobs as sent, and give them as at most `room` bundles of ids."""
    due = select(Job.id, Job.kind, Job.master_id, Job.crashes).where(*_due(priority, batch))
    most = _AUDIT_BUNDLE if priority == Priority.AUDIT else _BUNDLE
    room = min(room, _MOST_TAKEN // most)
    oldest = due.order_by(Job.id).limit(room * most).with_for_update(skip_locked=True)
    bundles = _bundles(db.execute(oldest).all(), room, most)
    if taken := [job for bundle in bundles for job in bundle]:
        sent = {"status": Status.SENT, "due_at": Clock()}
        db.execute(update(Job).where(Job.id.in_(taken)).values(sent))
    return bundles


def _bundles(jobs: Sequence[Any], room: int, most: int) -> list[list[int]]:
    groups: dict[object, list[list[int]]] = defaultdict(list)
    ranked: list[tuple[int, list[int]]] = []
    for done, job in enumerate(jobs):
        # The end of the list is cut finer, so that all workers finish together.
        size = most if len(jobs) == room * most else min(most, (len(jobs) - done) // 4 + 1)
        if job.crashes or job.kind == Kind.EXTRACT:
            group = groups[job.id]  # sent alone, so that a crash fails no other job
        else:
            group = groups[job.kind, job.master_id if job.kind == Kind.EMBED else None]
        if group and len(group[-1]) < size:
            group[-1].append(job.id)
        elif len(ranked) < room:
            group.append([job.id])
            ranked.append((len(group) > 1 and job.kind == Kind.EMBED, group[-1]))
    # Each master's first bundle leads, so workers prepare different masters and wait for none.
    return [bundle for _, bundle in sorted(ranked, key=lambda entry: entry[0])]


def overdue(db: Connection, seconds: float, batch: int | None) -> list[int]:
    """Jobs that were sent that long ago, and that no worker has claimed."""
    unclaimed = Job.status == Status.SENT, Job.due_at <= Clock() - seconds, _within(batch)
    return list(db.scalars(select(Job.id).where(*unclaimed).limit(10_000)))


def put_back(db: Connection, jobs: Sequence[int]) -> None:
    unclaimed = update(Job).where(Job.id.in_(jobs), Job.status == Status.SENT)
    db.execute(unclaimed.values(status=Status.QUEUED))
