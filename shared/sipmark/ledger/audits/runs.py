"""Starting audits, and closing those whose jobs are done. Any number of processes may do both."""

import logging
from collections.abc import Callable, Sequence
from datetime import datetime

from sqlalchemy import Connection, delete, func, insert, literal, null, select, update

from sipmark.jobs.contracts import Kind, Priority
from sipmark.ledger.audits import findings, history
from sipmark.ledger.database import Ledger
from sipmark.ledger.models.audits import Audit, Schedule
from sipmark.ledger.models.provenance import Copy, Master
from sipmark.ledger.models.queue import Batch, Job
from sipmark.ledger.provenance import retention, seals
from sipmark.ledger.queue import batches, requests, results
from sipmark.runtime.keyring import Keyring

NIGHTLY = "nightly audit"

log = logging.getLogger(__name__)

_COUNTED = {"copy": "copies_not_intact", "master": "masters_not_intact", "found": "files_traced"}

_DROPPED_AT_ONCE = 5000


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
        issued.where(*in_place, retention.AUDITED).order_by(Copy.id),
    ):
        db.execute(insert(Job).from_select(names, subjects))


def add_altered_records(ledger: Ledger, keyring: Keyring, batch: int, master_id: int) -> None:
    """Give a job to each altered record of a master that has none, as its file is not audited."""
    has_job = select(Job.id).where(Job.copy_id == Copy.id, Job.batch_id == batch).exists()
    if altered := list(seals.faults(ledger, keyring, Copy.master_id == master_id, ~has_job)):
        job = insert(Job).values(kind=Kind.AUDIT_COPY, priority=Priority.AUDIT.value)
        with ledger.write() as db:
            of_master = job.values(batch_id=batch, master_id=master_id)
            db.execute(of_master, [{"copy_id": copy.id} for copy in altered])


def close_ended(ledger: Ledger, make_checkpoint: Callable[[], str | None]) -> None:
    """Record the findings of every audit that has ended."""
    with ledger.read() as db:
        ended = [batch for batch in _unclosed(db) if results.first_open(db, batch) is None]
    checkpoint = make_checkpoint() if ended else None
    for batch in ended:
        with ledger.write(alone="audits") as db:
            if batch in _unclosed(db) and results.first_open(db, batch) is None:
                changes = _close(db, batch, checkpoint)
                log.info("Audit ended", extra={"batch": batch, "changes": changes})
                if any((found := history.problems(history.summary(db, batch))).values()):
                    counts = {_COUNTED[subject]: count for subject, count in found.items() if count}
                    log.warning("An audit has findings", extra={"audit": batch, **counts})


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


def _close(db: Connection, audit: int, checkpoint: str | None) -> dict[str, int]:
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
            checkpoint=checkpoint,
        )
    )
    changes = findings.record_findings(db, audit, previous)
    db.execute(update(Audit).where(Audit.id == audit).values(changes=changes))
    return changes
