"""Keeping leases alive, and settling jobs that a lost worker or another batch left open."""

from collections.abc import Sequence
from typing import NamedTuple

from sqlalchemy import ColumnElement, Connection, bindparam, or_, select, update

from sipmark.jobs.contracts import OPEN, UNCLAIMED, Kind, Status
from sipmark.ledger.database import Clock
from sipmark.ledger.models.provenance import Copy, Master
from sipmark.ledger.models.queue import Batch, Job
from sipmark.ledger.queue.leases import Turn, call_off_cancelled
from sipmark.ledger.values import now


class Running(NamedTuple):
    job: int
    claim: int
    crashes: int
    pid: int
    kind: str
    master_id: int | None
    output: str | None


def running(db: Connection, *conditions: ColumnElement[bool]) -> list[Running]:
    query = (
        select(Job.id, Job.claims, Job.crashes, Job.pid, Job.kind, Job.master_id, Copy.output)
        .outerjoin(Copy, Copy.id == Job.copy_id)
        .where(Job.status == Status.RUNNING, *conditions)
        .order_by(Job.id)
    )
    return [Running._make(row) for row in db.execute(query)]


def held_by(db: Connection, worker: str) -> list[Running]:
    return running(db, Job.worker == worker)


def lapsed(db: Connection) -> list[Running]:
    return running(db, Job.due_at < Clock())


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
    if lost.kind == Kind.EMBED and db.scalar(prepared) is None:
        # The master itself is at fault, and each of its other copies would end the same way.
        others = Job.status.in_(UNCLAIMED), Job.master_id == lost.master_id
        db.execute(update(Job).where(*others).values(aside))
    return Status.FAILED


class Duplicate(NamedTuple):
    output: str
    job: int
    claims: int


_JOBS_OF_COPIES = (
    select(Job.id, Job.copy_id, Job.claims, Job.kind, Job.status)
    .add_columns(or_(Batch.held_until.is_(None), Batch.held_until <= Clock()).label("unheld"))
    .outerjoin(Batch)
    .where(Job.copy_id.in_(bindparam("copies", expanding=True)))
)
# A job that is marked but has no start is known by that for a closed duplicate.
_CLOSE = update(Job).where(Job.id == bindparam("job")).values(started_at=None, seconds=None)


def finish(db: Connection, turns: Sequence[Turn]) -> list[Duplicate]:
    """Give the duplicates of jobs that just ended the same outcome. Returns those closed."""
    decided = {
        turn.lease.copy_id: turn
        for turn in turns
        if turn.outcome.made
        or (turn.lease.kind == Kind.EMBED and turn.outcome.status == Status.REFUSED)
    }
    closed, outcomes = [], []
    for job in db.execute(_JOBS_OF_COPIES, {"copies": list(decided)}).all() if decided else ():
        turn = decided[job.copy_id]
        if turn.outcome.made:
            status, reason, shares = Status.MARKED, None, job.status in (*OPEN, Status.FAILED)
        else:
            # A command that is still waiting may have workers who know the password.
            status, reason = Status.REFUSED, turn.outcome.reason
            shares = job.status in UNCLAIMED and job.id < turn.lease.job and job.unheld
        if shares and job.kind == Kind.EMBED:
            closed.append(Duplicate(turn.lease.output, job.id, job.claims))
            outcome = {"status": status, "reason": reason, "finished_at": now()}
            outcomes.append({"job": job.id, **outcome})
    if outcomes:
        db.execute(_CLOSE, outcomes)
    return closed


def closed_after_a_claim(db: Connection, batches: Sequence[int]) -> list[Duplicate]:
    """Jobs that a duplicate finished, and that their own worker may still have been writing."""
    closed = Job.status == Status.MARKED, Job.started_at.is_(None), Job.claims > 0
    jobs = select(Copy.output, Job.id, Job.claims).join_from(Job, Copy)
    return [
        Duplicate._make(row) for row in db.execute(jobs.where(Job.batch_id.in_(batches), *closed))
    ]
