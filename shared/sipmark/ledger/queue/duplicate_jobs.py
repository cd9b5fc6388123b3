"""Other jobs for the same copy, which an interrupted or a simultaneous batch has left open."""

from collections.abc import Sequence
from typing import NamedTuple

from sqlalchemy import Connection, bindparam, or_, select, update

from sipmark.jobs.contracts import OPEN, UNCLAIMED, Kind, Status
from sipmark.ledger.database import Clock
from sipmark.ledger.models.provenance import Copy
from sipmark.ledger.models.queue import Batch, Job
from sipmark.ledger.queue.leases import Turn
from sipmark.ledger.values import now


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
