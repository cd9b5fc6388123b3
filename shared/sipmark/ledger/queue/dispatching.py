"""Keeping jobs moving: which go to Redis next, which never arrived, and which lost their worker."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

from sqlalchemy import (
    ColumnElement,
    Connection,
    Executable,
    bindparam,
    case,
    func,
    or_,
    select,
    update,
)

from sipmark.jobs.kinds import KINDS, Priority, orders_copy
from sipmark.ledger.database import Clock
from sipmark.ledger.models.provenance import Copy, Master
from sipmark.ledger.models.queue import Batch, Job
from sipmark.ledger.queue.leases import Duplicate, call_off_cancelled
from sipmark.ledger.values import now
from sipmark.records import UNCLAIMED, Status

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


# What is asked at every announcement or sweep is built once: that takes longer than running it.
_ANY_DUE = select(*(select(Job.id).where(*_due(priority, None)).exists() for priority in Priority))
_FIRST_DUE = (
    select(Job.priority)
    .where(Job.batch_id == bindparam("batch"), Job.status == Status.QUEUED, Job.due_at <= Clock())
    .limit(1)
)


def priorities_due(db: Connection, batch: int | None) -> list[Priority]:
    """The priorities that have a job to send. Asking takes no lock."""
    if batch is None:
        return [p for p, any_ in zip(Priority, db.execute(_ANY_DUE).one(), strict=True) if any_]
    # The first job tells: only a batch of a few orders has more than one priority.
    first = db.scalar(_FIRST_DUE, {"batch": batch})
    if first in (Priority.ORDER, Priority.PREPARATION):
        return [Priority.ORDER, Priority.PREPARATION]
    return [] if first is None else [Priority(first)]


@lru_cache(maxsize=16)
def _oldest_due(priority: Priority, batch: int | None) -> Executable:
    to_prepare = select(Master.size).where(Master.id == Job.master_id, Master.formats.is_(None))
    due = select(Job.id, Job.kind, Job.master_id, Job.crashes).where(*_due(priority, batch))
    due = due.add_columns(func.coalesce(to_prepare.scalar_subquery(), 0).label("to_prepare"))
    return due.order_by(Job.id).limit(bindparam("most")).with_for_update(skip_locked=True)


def take(db: Connection, priority: Priority, room: int, batch: int | None) -> list[list[int]]:
    """Mark the next jobs as sent, and give them as at most `room` bundles of ids."""
    most = max(kind.bundle for kind in KINDS.values() if priority in kind.priorities)
    room = min(room, _MOST_TAKEN // most)
    oldest = db.execute(_oldest_due(priority, batch), {"most": room * most}).all()
    bundles = _bundles(oldest, room, most)
    if taken := [job for bundle in bundles for job in bundle]:
        sent = {"status": Status.SENT, "due_at": Clock()}
        db.execute(update(Job).where(Job.id.in_(taken)).values(sent))
    return bundles


def _bundles(jobs: Sequence[Any], room: int, most: int) -> list[list[int]]:
    groups: dict[object, list[list[int]]] = defaultdict(list)
    ranked: list[tuple[bool, int, list[int]]] = []
    for done, job in enumerate(jobs):
        # The end of the list is cut finer, so that all workers finish together.
        size = most if len(jobs) == room * most else min(most, (len(jobs) - done) // 4 + 1)
        kind, by_master = KINDS.get(job.kind), orders_copy(job.kind)
        # A job that has crashed is sent alone, so that it fails no other.
        size = min(size, kind.bundle if kind else 1)
        alone = job.id if job.crashes else None
        group = groups[job.kind, job.master_id if by_master else None, alone]
        if group and len(group[-1]) < size:
            group[-1].append(job.id)
        elif len(ranked) < room:
            group.append([job.id])
            ranked.append((len(group) > 1 and by_master, job.to_prepare, group[-1]))
    # Each master's first bundle leads, so workers prepare different masters and wait for none.
    # Large masters start first, as one that starts last leaves the other processes idle.
    usual = sum(size for _, size, _ in ranked) // max(1, len(ranked))
    ranked.sort(key=lambda entry: (entry[0], -max(entry[1], usual)))
    return [bundle for *_, bundle in ranked]


def overdue(db: Connection, seconds: Mapping[Priority, float], batch: int | None) -> list[int]:
    """Jobs that no worker has claimed so long after they were sent."""
    return list(db.scalars(_overdue(tuple(seconds.items()), batch)))


@lru_cache(maxsize=16)
def _overdue(seconds: tuple[tuple[Priority, float], ...], batch: int | None) -> Executable:
    patience = case({p.value: float(each) for p, each in seconds}, value=Job.priority)
    unclaimed = Job.status == Status.SENT, Job.due_at <= Clock() - patience, _within(batch)
    return select(Job.id).where(*unclaimed).limit(10_000)


def put_back(db: Connection, jobs: Sequence[int]) -> None:
    unclaimed = update(Job).where(Job.id.in_(jobs), Job.status == Status.SENT)
    db.execute(unclaimed.values(status=Status.QUEUED))


class Running(NamedTuple):
    """A job that a worker holds."""

    job: int
    claim: int
    crashes: int
    pid: int
    kind: str
    master_id: int | None
    output: str | None


_RUNNING = (
    select(Job.id, Job.claims, Job.crashes, Job.process_id, Job.kind, Job.master_id, Copy.output)
    .outerjoin(Copy, Copy.id == Job.copy_id)
    .where(Job.status == Status.RUNNING)
    .order_by(Job.id)
)
_HELD = _RUNNING.where(Job.worker == bindparam("worker"))
_LAPSED = _RUNNING.where(Job.due_at < Clock())


def held_by(db: Connection, worker: str) -> list[Running]:
    return [Running._make(row) for row in db.execute(_HELD, {"worker": worker})]


def lapsed(db: Connection) -> list[Running]:
    return [Running._make(row) for row in db.execute(_LAPSED)]


def renew(db: Connection, worker: str, jobs: Sequence[int], seconds: float) -> None:
    # A locked row is being finished, and waiting for it could hold up every other lease.
    mine = Job.id.in_(jobs), Job.status == Status.RUNNING, Job.worker == worker
    free = select(Job.id).where(*mine).with_for_update(skip_locked=True)
    db.execute(update(Job).where(Job.id.in_(free)).values(due_at=Clock() + seconds))


def take_back(db: Connection, lost: Running, reason: str | None, attempts: int) -> Status | None:
    """Queue a job again, or set it aside once it has used up its attempts.

    With no reason the job is not to blame, and keeps its attempts. Gives the job's new status,
    or None if it had moved on.
    """
    crashes = lost.crashes + (reason is not None)
    same_claim = Job.id == lost.job, Job.claims == lost.claim, Job.status == Status.RUNNING
    if reason is None or crashes < attempts:
        again = {"status": Status.QUEUED, "due_at": 0, "crashes": crashes}
        if not db.execute(update(Job).where(*same_claim).values(again)).rowcount:
            return None
        call_off_cancelled(db, [lost.job])
        return Status.QUEUED
    aside = {"status": Status.FAILED, "reason": f"Set aside. {reason}", "finished_at": now()}
    if not db.execute(update(Job).where(*same_claim).values(aside | {"crashes": crashes})).rowcount:
        return None
    prepared = select(Master.formats).where(Master.id == lost.master_id)
    if orders_copy(lost.kind) and db.scalar(prepared) is None:
        # The master itself is at fault, and each of its other copies would end the same way.
        others = Job.status.in_(UNCLAIMED), Job.master_id == lost.master_id
        db.execute(update(Job).where(*others).values(aside))
    return Status.FAILED


def closed_after_a_claim(db: Connection, batches: Sequence[int]) -> list[Duplicate]:
    """Jobs that a duplicate finished, and that their own worker may still have been writing."""
    closed = Job.status == Status.MARKED, Job.started_at.is_(None), Job.claims > 0
    jobs = select(Copy.output, Job.id, Job.claims).join_from(Job, Copy)
    return [
        Duplicate._make(row) for row in db.execute(jobs.where(Job.batch_id.in_(batches), *closed))
    ]
