"""Starting audits, and closing those whose jobs are done. Any number of processes may do both.

Closing turns an audit's jobs into findings, each compared with the audit before. Copies and masters
never leave the database for that, as a lost disk can make a million of them missing.
"""

import logging
from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import asdict
from datetime import datetime

from sqlalchemy import Connection, and_, case, delete, func, insert, literal, null, select, update

from sipmark.errors import RefusedError
from sipmark.jobs.kinds import Kind, Priority
from sipmark.ledger import audits, copies, found_files, seals
from sipmark.ledger.audits import STANDING, Change
from sipmark.ledger.database import Ledger
from sipmark.ledger.models.audits import Audit, CaseEntry, Finding, Schedule
from sipmark.ledger.models.provenance import Copy, Master
from sipmark.ledger.models.queue import Batch, Job
from sipmark.ledger.queue import batches, results
from sipmark.records import Json, Status
from sipmark.storage.keyring import Keyring

log = logging.getLogger(__name__)

NIGHTLY = "nightly audit"

_DROPPED_AT_ONCE = 5000  # jobs; chosen so that other writers never wait long, not measured
_LOGGED_AS = {"copy": "copies_not_intact", "master": "masters_not_intact", "found": "files_traced"}
_SUBJECTS = {Kind.AUDIT_MASTER: "master", Kind.AUDIT_COPY: "copy"}
_NOT_DONE = (Status.FAILED, Status.REFUSED)
_PROBLEMS = (
    *_NOT_DONE,
    *(Status.REWRITTEN, Status.SWAPPED, Status.STRIPPED),
    *(Status.UNREADABLE, Status.MISSING, Status.DAMAGED, Status.ALTERED),
)
_COLUMNS = [
    *("audit_id", "subject", "master_id", "copy_id"),
    *("status", "before", "change", "reason", "carries"),
]


def start(
    db: Connection,
    label: str,
    *,
    repair: bool = False,
    accept: bool = False,
    key: str | None = None,
    hold: float = 0,
) -> int:
    """A batch that checks every master and copy. Needs `alone="audits"`."""
    batch = batches.start(db, "audit", label, key=key, hold=hold)
    asked = {name: True for name, given in (("repair", repair), ("accept", accept)) if given}
    _add_audit_jobs(db, batch, asked)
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


def _add_audit_jobs(db: Connection, batch: int, asked: Json) -> None:
    """A job for each master in use and each issued copy. No row leaves the database."""
    request = literal(asked, Job.request.type) if asked else null()
    names = ["batch_id", "priority", "request", "kind", "master_id", "copy_id"]
    common = literal(batch), literal(Priority.AUDIT.value), request
    masters = select(*common, literal(Kind.AUDIT_MASTER.value), Master.id, null())
    issued = select(*common, literal(Kind.AUDIT_COPY.value), Copy.master_id, Copy.id)
    in_place = Copy.sha256.is_not(None), Copy.output.is_not(None), Copy.replaced_at.is_(None)
    for subjects in (
        masters.where(Master.formats.is_not(None)).order_by(Master.id),
        issued.where(*in_place, copies.AUDITED).order_by(Copy.id),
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
    checkpoint, is_broken = None, False
    try:
        checkpoint = make_checkpoint() if ended else None
    except RefusedError as error:
        log.error("The log of seals is broken", extra={"reason": str(error)})
        is_broken = True
    for batch in ended:
        with ledger.write(alone="audits") as db:
            if batch in _unclosed(db) and results.first_open(db, batch) is None:
                changes = _close(db, batch, checkpoint, is_broken)
                log.info("Audit ended", extra={"batch": batch, "changes": changes})
                if any((found := audits.summary(db, batch).problems).values()):
                    counts = {
                        _LOGGED_AS[subject]: count for subject, count in found.items() if count
                    }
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
        # The traces of its cases stay.
        in_case = select(CaseEntry.id).where(CaseEntry.job_id == Job.id).exists()
        traces = update(Job).where(Job.batch_id == batch, Job.kind == Kind.EXTRACT)
        db.execute(traces.where(in_case).values(batch_id=None))
        some = select(Job.id).where(Job.batch_id == batch).limit(_DROPPED_AT_ONCE)
        jobs = db.scalars(some).all()
        db.execute(delete(Job).where(Job.id.in_(jobs)))
        if len(jobs) < _DROPPED_AT_ONCE:
            db.execute(delete(Batch).where(Batch.id == batch))
    return True


def _unclosed(db: Connection) -> list[int]:
    closed = select(Audit.id).where(Audit.id == Batch.id).exists()
    return sorted(db.scalars(select(Batch.id).where(Batch.kind == "audit", ~closed)))


def _close(
    db: Connection, audit: int, checkpoint: str | None, log_is_broken: bool
) -> dict[str, int]:
    batch = db.execute(select(Batch).where(Batch.id == audit)).one()
    # A cancelled audit did not check everything, so no audit is compared with it.
    previous = db.scalar(select(func.max(Audit.id)).where(Audit.id < audit, ~Audit.cancelled))
    counts = _count_jobs(db, audit)
    if log_is_broken:
        counts["log"] = Counter(broken=1)
    unreached = select(Job.id).where(Job.batch_id == audit, Job.status == Status.CANCELLED)
    ended_at = db.scalar(select(func.max(Job.finished_at)).where(Job.batch_id == audit))
    db.execute(
        insert(Audit).values(
            id=audit,
            previous_id=previous,
            label=batch.label,
            started_at=batch.created_at,
            ended_at=ended_at or batch.created_at,
            cancelled=db.scalar(select(unreached.exists())),
            counts=counts,
            changes={},
            checkpoint=checkpoint,
        )
    )
    found, tally = found_files.record_findings(db, audit)
    changes = _record_findings(db, audit, previous, unchanged=len(tally.unchanged))
    own = update(Audit).where(Audit.id == audit)
    if found:
        db.execute(own.values(counts=counts | {"found": found}, found_files=asdict(tally)))
    db.execute(own.values(changes=changes, has_news=bool(audits.news(db, audit))))
    return changes


def _count_jobs(db: Connection, audit: int) -> dict[str, Counter[str]]:
    """By subject and status. What a cancelled audit never reached is "unchecked"."""
    counts: dict[str, Counter[str]] = defaultdict(Counter)
    grouped = select(Job.kind, Job.status, func.count()).group_by(Job.kind, Job.status)
    stored = grouped.where(Job.batch_id == audit, Job.kind.in_(list(_SUBJECTS)))
    for kind, status, count in db.execute(stored):
        word = Status.UNREADABLE if status in _NOT_DONE else status
        counts[_SUBJECTS[Kind(kind)]]["unchecked" if word == Status.CANCELLED else word] += count
    return counts


def _record_findings(
    db: Connection, audit: int, previous: int | None, unchanged: int
) -> dict[str, int]:
    """Gives how many there are of each change. The `unchanged` found files have no new row."""
    for kind in (Kind.AUDIT_MASTER, Kind.AUDIT_COPY):
        _record_stored_files(db, audit, previous or 0, kind)
    by_change = select(Finding.change, func.count()).group_by(Finding.change)
    counts = Counter(dict(db.execute(by_change.where(Finding.audit_id == audit)).all()))
    counts[Change.SAME] += unchanged
    return {change.value: counts[change] for change in Change if counts[change]}


def _record_stored_files(db: Connection, audit: int, previous: int, kind: Kind) -> None:
    same_copy = (
        Finding.copy_id == Job.copy_id if kind == Kind.AUDIT_COPY else Finding.copy_id.is_(None)
    )
    earlier_problem = and_(
        Finding.audit_id == previous,
        Finding.master_id == Job.master_id,
        same_copy,
        Finding.change.in_(STANDING),
    )
    status = case((Job.status.in_(_NOT_DONE), Status.UNREADABLE.value), else_=Job.status)
    carries = Job.result["carries"].as_string()
    change = case(
        (Job.result["repaired"].as_boolean(), Change.REPAIRED.value),
        (Job.result["accepted"].as_boolean(), Change.ACCEPTED.value),
        (Finding.id.is_(None), Change.NEW.value),
        (Finding.status != status, Change.CHANGED.value),
        (Finding.carries.is_distinct_from(carries), Change.CHANGED.value),
        else_=Change.SAME.value,
    )
    about = literal(audit), literal(_SUBJECTS[kind]), Job.master_id, Job.copy_id
    problems = select(*about, status, Finding.status, change, Job.reason, carries)
    problems = problems.outerjoin_from(Job, Finding, earlier_problem).where(
        Job.status.in_(_PROBLEMS)
    )
    resolved = select(*about, Job.status, Finding.status, literal(Change.RESOLVED.value))
    resolved = resolved.add_columns(null(), null()).join_from(Job, Finding, earlier_problem)
    for rows in (problems, resolved.where(Job.status == Status.INTACT)):
        of_audit = rows.where(Job.batch_id == audit, Job.kind == kind).order_by(Job.id)
        db.execute(insert(Finding).from_select(_COLUMNS, of_audit))
