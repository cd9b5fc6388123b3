"""A worker's hold on jobs: claiming them, giving them back, and handing in outcomes."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any, Generic, NamedTuple, TypeVar

from sqlalchemy import Connection, and_, bindparam, case, or_, select, update

from sipmark.jobs.kinds import (
    KINDS,
    Audited,
    JobCopy,
    JobMaster,
    Made,
    Outcome,
    Priority,
    Result,
    StoredJob,
    copy_in,
    orders_copy,
)
from sipmark.jobs.retry import back_off
from sipmark.ledger import copy_hashes, orders, schema
from sipmark.ledger.database import Clock
from sipmark.ledger.masters import formats_in
from sipmark.ledger.models.provenance import Copy, Master
from sipmark.ledger.models.queue import Batch, Job
from sipmark.ledger.queue import batches
from sipmark.ledger.values import now
from sipmark.records import OPEN, UNCLAIMED, Status

RequestT_co = TypeVar("RequestT_co", covariant=True)
PartT = TypeVar("PartT")


@dataclass(frozen=True)
class Lease(Generic[RequestT_co]):
    """The hold on a job, with the request of the job's kind."""

    job: int
    claim: int  # the fencing token
    kind: str
    batch: int | None
    outages: int
    request: RequestT_co
    is_order: bool = False  # it came in the queue for short jobs

    def asking(self, part: PartT) -> "Lease[PartT]":
        """The same hold, for a step that needs only a part of the request."""
        return Lease(self.job, self.claim, self.kind, self.batch, self.outages, part, self.is_order)


@dataclass(frozen=True)
class JobRun:
    lease: Lease[object]
    outcome: Outcome[Result]
    started_at: datetime
    seconds: float

    @property
    def copy(self) -> JobCopy | None:
        return copy_in(self.lease.request)


class Duplicate(NamedTuple):
    """A job that was closed by another order of its copy. It may have left drafts."""

    output: str
    job: int
    claims: int


_NAMED = Job.id.in_(bindparam("jobs", expanding=True))
# An earlier try at the same claim may have gone through, though its answer was lost.
_MINE = and_(Job.worker == bindparam("me"), Job.process_id == bindparam("process"))
_CLAIM = (
    update(Job)
    .where(
        _NAMED,
        # Written with OR, this would lead SQLite through every queued job by their status.
        case(
            (Job.status == Status.QUEUED, Job.due_at <= Clock()),
            (Job.status == Status.RUNNING, _MINE),
            else_=Job.status == Status.SENT,
        ),
    )
    .values(status=Status.RUNNING, claims=Job.claims + 1, due_at=Clock() + bindparam("lease"))
    .values(worker=bindparam("me"), process_id=bindparam("process"))
    .returning(Job.id)
)
_LEASES = (
    select(Job.id, Job.claims, Job.kind, Job.batch_id, Job.request, Job.outages, Job.master_id)
    .add_columns(Master.sha256.label("master"), Master.source, Master.formats.label("formats"))
    .add_columns(Job.priority, Job.copy_id)
    .add_columns(Copy.output, Copy.place, Copy.key_id, Copy.format_version)
    .add_columns(Copy.sha256, Copy.methods, Copy.left_out, Copy.stamp, *orders.WANTED)
    .add_columns(copy_hashes.EARLIER, Copy.read_back, Copy.omissions)
    .outerjoin(Copy, Copy.id == Job.copy_id)
    .outerjoin(Master, Master.id == Job.master_id)
    .where(_NAMED)
    .order_by(Job.id)
)
_STANDING = select(Job.id, Job.claims, Job.status).where(_NAMED).order_by(Job.id).with_for_update()
_SETTLE = update(Job).where(Job.id == bindparam("job")).values(due_at=Clock() + bindparam("wait"))
_MADE = update(Copy).where(Copy.id == bindparam("copy"))
_OTHER_EDITIONS = select(Copy.id, Copy.place, Copy.replaced_at).where(
    Copy.place.in_(bindparam("places", expanding=True)), Copy.sha256.is_not(None)
)
_JOBS_OF_COPIES = (
    select(Job.id, Job.copy_id, Job.claims, Job.kind, Job.status)
    .add_columns(or_(Batch.held_until.is_(None), Batch.held_until <= Clock()).label("unheld"))
    .outerjoin(Batch)
    .where(Job.copy_id.in_(bindparam("copies", expanding=True)))
)
# A job that is marked but has no start is known by that for a closed duplicate.
_CLOSE = update(Job).where(Job.id == bindparam("job")).values(started_at=None, seconds=None)


def claim(
    db: Connection, jobs: Sequence[int], worker: str, pid: int, seconds: float
) -> list[Lease[object]]:
    """Take those of the jobs that nobody has, so that a repeated message does nothing."""
    holder = {"jobs": jobs, "me": worker, "process": pid, "lease": seconds}
    won = db.scalars(_CLAIM, holder).all()
    schema.check_unmoved(db)  # after the claim, which has waited for a migration of its table
    return [_lease(row) for row in db.execute(_LEASES, {"jobs": won})] if won else []


def _lease(row: Any) -> Lease[object]:
    """Its request is None if this release cannot tell what the job asks."""
    master = copy = None
    if row.master_id is not None:
        master = JobMaster(row.master_id, row.master, row.source, formats_in(row.formats))
    if master and row.copy_id is not None:
        made = Made(row.sha256, row.methods or (), row.left_out, row.omissions)
        copy = JobCopy(
            id=row.copy_id,
            number=row.number,
            master=master,
            wanted=orders.wanted_in(row),
            stamp=row.stamp,
            output=row.output,
            place=row.place,
            key_id=row.key_id,
            format_version=row.format_version,
            made=made if row.sha256 else None,
            hashes=copy_hashes.earlier_in(row) | {row.sha256} if row.sha256 else frozenset(),
            read_back=row.read_back,
            omissions=row.omissions,
        )
    kind = KINDS.get(row.kind)
    request = kind.request.of(StoredJob(row.request or {}, master, copy)) if kind else None
    is_order = row.priority == Priority.ORDER
    return Lease(row.id, row.claims, row.kind, row.batch_id, row.outages, request, is_order)


def still_held(db: Connection, leases: Sequence[Lease[object]]) -> set[int]:
    """The jobs that have not passed to another worker. They stay so until the transaction ends."""
    rows = db.execute(_STANDING, {"jobs": [lease.job for lease in leases]})
    running = {job: claims for job, claims, status in rows if status == Status.RUNNING}
    return {lease.job for lease in leases if running.get(lease.job) == lease.claim}


def hand_back(db: Connection, leases: Sequence[Lease[object]], **changes: Any) -> None:
    """Return jobs that have written nothing, at no cost to their attempts."""
    if leases:
        unused = update(Job).where(Job.id.in_(still_held(db, leases)))
        queued = {"status": Status.QUEUED, "due_at": 0, "returns": Job.returns + 1}
        db.execute(unused.values(queued | changes))
        call_off_cancelled(db, [lease.job for lease in leases])


def finish(db: Connection, runs: Sequence[JobRun]) -> list[JobRun]:
    """Record outcomes, and give those that counted.

    A worker presumed dead can wake up. Its claim is then an old one, and changes nothing.
    """
    held = still_held(db, [run.lease for run in runs])
    runs = [run for run in runs if run.lease.job in held]
    if runs:
        db.execute(_SETTLE, [_settled(run) for run in runs])
    _record_copies(db, runs)
    _record_read_backs(db, runs)
    call_off_cancelled(db, [t.lease.job for t in runs if t.outcome.status == Status.QUEUED])
    return runs


def call_off_cancelled(db: Connection, jobs: Sequence[int]) -> None:
    """Keep jobs that were running when their batch was cancelled from queueing again."""
    if jobs:
        cancelled = select(Batch.id).join(Job).where(Job.id.in_(jobs))
        batches.call_off(db, db.scalars(cancelled.where(Batch.cancelled_at.is_not(None))).all())


def _settled(run: JobRun) -> dict[str, Any]:
    outage = run.outcome.status == Status.QUEUED
    return {
        "job": run.lease.job,
        "status": run.outcome.status,
        "reason": run.outcome.reason,
        "result": run.outcome.result.as_json() if run.outcome.result else None,
        "outages": run.lease.outages + outage,
        "wait": back_off(run.lease.outages, first=1, most=60) if outage else 0.0,
        "started_at": run.started_at,
        "finished_at": None if outage else now(),
        "seconds": run.seconds,
    }


def _record_copies(db: Connection, runs: Sequence[JobRun]) -> None:
    made = [(run.copy, run.outcome.made) for run in runs if run.copy and run.outcome.made]
    if not made:
        return
    copy_hashes.keep_before_change(db, {copy.id: written.sha256 for copy, written in made})
    for first_time in (True, False):
        marked = {"marked_at": now()} if first_time else {}
        rows = [
            {"copy": copy.id, "replaced_at": None, **vars(written), **marked}
            for copy, written in made
            if (copy.made is None) == first_time
        ]
        if rows:
            db.execute(_MADE, rows)
    holders = {copy.place: copy.id for copy, _ in made}
    editions = db.execute(_OTHER_EDITIONS, {"places": list(holders)})
    if older := [c.id for c in editions if c.id != holders[c.place] and not c.replaced_at]:
        db.execute(update(Copy).where(Copy.id.in_(older)).values(replaced_at=now()))


def _record_read_backs(db: Connection, runs: Sequence[JobRun]) -> None:
    rows = [
        {"copy": run.copy.id, "read_back": result.read_back}
        for run in runs
        if run.copy and isinstance(result := run.outcome.result, Audited) and result.read_back
    ]
    if rows:
        db.execute(_MADE, rows)


def close_duplicates(db: Connection, runs: Sequence[JobRun]) -> list[Duplicate]:
    """Give the other orders of copies that were just made or refused the same outcome."""
    decided = {
        run.copy.id: (run, run.copy.output)
        for run in runs
        if run.copy and (run.outcome.made or _is_refused_order(run))
    }
    closed, outcomes = [], []
    for job in db.execute(_JOBS_OF_COPIES, {"copies": list(decided)}).all() if decided else ():
        run, output = decided[job.copy_id]
        if run.outcome.made:
            status, reason, shares = Status.MARKED, None, job.status in (*OPEN, Status.FAILED)
        else:
            # A command that is still waiting may have workers who know the password.
            status, reason = Status.REFUSED, run.outcome.reason
            shares = job.status in UNCLAIMED and job.id < run.lease.job and job.unheld
        if shares and orders_copy(job.kind):
            closed.append(Duplicate(output, job.id, job.claims))
            outcome = {"status": status, "reason": reason, "finished_at": now()}
            outcomes.append({"job": job.id, **outcome})
    if outcomes:
        db.execute(_CLOSE, outcomes)
    return closed


def _is_refused_order(run: JobRun) -> bool:
    return orders_copy(run.lease.kind) and run.outcome.status == Status.REFUSED
