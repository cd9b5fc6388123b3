"""Recording audits whose jobs are done. Any number of processes may do this at once."""

import logging

from sqlalchemy import Connection, delete, func, insert, select, update

from sipmark.ledger.audits import findings
from sipmark.ledger.database import Ledger
from sipmark.ledger.models.audits import Audit
from sipmark.ledger.models.queue import Batch, Job
from sipmark.ledger.queue import results

log = logging.getLogger(__name__)

_DROPPED_AT_ONCE = 5000


def close_ended(ledger: Ledger) -> None:
    """Record the findings of every audit that has ended."""
    with ledger.read() as db:
        ended = [batch for batch in _unclosed(db) if results.first_open(db, batch) is None]
    for batch in ended:
        with ledger.write(alone="audits") as db:
            if batch in _unclosed(db) and results.first_open(db, batch) is None:
                changes = _close(db, batch)
                log.info("Audit ended", extra={"batch": batch, "changes": changes})


def unreported(db: Connection) -> list[int]:
    return list(db.scalars(select(Audit.id).where(~Audit.reported)))


def set_reported(db: Connection, audit: int) -> None:
    db.execute(update(Audit).where(Audit.id == audit).values(reported=True))


def drop_old_jobs(ledger: Ledger, kept: int) -> bool:
    """Drop some jobs of an audit that is not among the latest. False once there are none.

    Each night adds a job for every copy, so these would soon be most of the ledger.
    """
    with ledger.read() as db:
        closed = select(Batch.id).join(Audit, Audit.id == Batch.id)
        batch = db.scalar(closed.order_by(Batch.id.desc()).offset(kept).limit(1))
    if batch is None:
        return False
    with ledger.write(alone="audits") as db:
        some = select(Job.id).where(Job.batch_id == batch).limit(_DROPPED_AT_ONCE)
        jobs = db.scalars(some).all()
        db.execute(delete(Job).where(Job.id.in_(jobs)))
        if len(jobs) < _DROPPED_AT_ONCE:
            db.execute(delete(Batch).where(Batch.id == batch))
    return True


def _unclosed(db: Connection) -> list[int]:
    closed = select(Audit.id).where(Audit.id == Batch.id).exists()
    return sorted(db.scalars(select(Batch.id).where(Batch.kind == "audit", ~closed)))


def _close(db: Connection, audit: int) -> dict[str, int]:
    batch = db.execute(select(Batch).where(Batch.id == audit)).one()
    # A cancelled audit did not check everything, so no audit is compared with it.
    previous = db.scalar(select(func.max(Audit.id)).where(Audit.id < audit, ~Audit.cancelled))
    counts = findings.count_jobs(db, audit)
    ended_at = db.scalar(select(func.max(Job.finished_at)).where(Job.batch_id == audit))
    db.execute(
        insert(Audit).values(
            id=audit,
            previous_id=previous,
            label=batch.label,
            started_at=batch.created_at,
            ended_at=ended_at or batch.created_at,
            cancelled=any("unchecked" in statuses for statuses in counts.values()),
            counts=counts,
            changes={},
        )
    )
    changes = findings.record_findings(db, audit, previous)
    db.execute(update(Audit).where(Audit.id == audit).values(changes=changes))
    return changes
