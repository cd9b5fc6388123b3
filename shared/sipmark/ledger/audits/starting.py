"""Starting audits, and remembering when the nightly one last started."""

from collections.abc import Sequence
from datetime import datetime

from sqlalchemy import Connection, func, insert, literal, null, select, update

from sipmark.jobs.contracts import Kind, Priority
from sipmark.ledger.models.audits import Schedule
from sipmark.ledger.models.provenance import Copy, Master
from sipmark.ledger.models.queue import Batch, Job
from sipmark.ledger.queue import batches, requests, results

NIGHTLY = "nightly audit"


def start(
    db: Connection,
    label: str,
    *,
    repair: bool = False,
    found: Sequence[str] = (),
    key: str | None = None,
    hold: float = 0,
) -> int:
    """A batch that checks every master and copy, and traces `found`. Needs `alone="audits"`."""
    batch = batches.start(db, "audit", label, key=key, hold=hold)
    _add_audit_jobs(db, batch, repair=repair)
    if found:
        job = insert(Job).values(kind=Kind.EXTRACT, priority=Priority.AUDIT.value, batch_id=batch)
        db.execute(job, [{"request": requests.extract_request([file], file)} for file in found])
    return batch


def served_until(db: Connection) -> datetime | None:
    """Every nightly audit due up to this time has started. None until a scheduler has run."""
    return db.scalar(select(Schedule.served_until).where(Schedule.name == NIGHTLY))


def begin_schedule(db: Connection, now: datetime) -> None:
    if served_until(db) is None:
        db.execute(insert(Schedule).values(name=NIGHTLY, served_until=now))


def advance_schedule(db: Connection, now: datetime) -> None:
    db.execute(update(Schedule).where(Schedule.name == NIGHTLY).values(served_until=now))


def nightly_is_open(db: Connection) -> bool:
    last = db.scalar(select(func.max(Batch.id)).where(Batch.label == NIGHTLY))
    return bool(last and results.first_open(db, last))


def _add_audit_jobs(db: Connection, batch: int, *, repair: bool) -> None:
    """A job for each master in use and each issued copy. No row leaves the database."""
    request = literal({"repair": True}, Job.request.type) if repair else null()
    names = ["batch_id", "priority", "request", "kind", "master_id", "copy_id"]
    common = literal(batch), literal(Priority.AUDIT.value), request
    masters = select(*common, literal(Kind.AUDIT_MASTER.value), Master.id, null())
    issued = select(*common, literal(Kind.AUDIT_COPY.value), Copy.master_id, Copy.id)
    in_place = Copy.sha256.is_not(None), Copy.output.is_not(None), Copy.replaced_at.is_(None)
    for subjects in (
        masters.where(Master.formats.is_not(None)).order_by(Master.id),
        issued.where(*in_place).order_by(Copy.id),
    ):
        db.execute(insert(Job).from_select(names, subjects))
