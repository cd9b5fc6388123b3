"""Starting, counting, cancelling and retrying batches."""

from collections.abc import Sequence
from typing import Any

from sqlalchemy import Connection, func, insert, select, update

from sipmark.errors import UsageError
from sipmark.jobs.contracts import OPEN, UNCLAIMED, Json, Status
from sipmark.ledger.database import Clock
from sipmark.ledger.models.queue import Batch, Job
from sipmark.ledger.values import now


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


def summary(db: Connection, batch: int) -> Json:
    return _summary(db, _find(db, batch))


def recent(db: Connection, limit: int) -> list[Json]:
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


def _summary(db: Connection, batch: Any) -> Json:
    by_status = select(Job.status, func.count()).where(Job.batch_id == batch.id)
    counts = dict(db.execute(by_status.group_by(Job.status)).all())
    if sent := counts.pop(Status.SENT, 0):
        counts[Status.QUEUED.value] = counts.get(Status.QUEUED, 0) + sent
    total, still_open = sum(counts.values()), sum(counts.get(status, 0) for status in OPEN)
    return {
        "batch": batch.id,
        "kind": batch.kind,
        "label": batch.label,
        "created_at": batch.created_at.isoformat(timespec="seconds"),
        "state": "open" if still_open else "cancelled" if Status.CANCELLED in counts else "done",
        "total": total,
        "done": total - still_open,
        "counts": counts,
    }
