"""Keeping leases alive, and taking jobs back from workers that died or stopped responding."""

from collections.abc import Sequence
from typing import NamedTuple

from sqlalchemy import ColumnElement, Connection, select, update

from sipmark.jobs.contracts import UNCLAIMED, Kind, Status
from sipmark.ledger.database import Clock
from sipmark.ledger.models.provenance import Copy, Master
from sipmark.ledger.models.queue import Job
from sipmark.ledger.queue.leases import call_off_cancelled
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
