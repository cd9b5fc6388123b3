"""From an ended audit's jobs to its findings, each compared with the audit before.

Copies and masters never leave the database: a lost disk can make a million of them missing.
"""

import json
from collections import Counter, defaultdict
from typing import Any

from sqlalchemy import Connection, and_, case, func, insert, literal, null, select

from sipmark.jobs.contracts import Json, Kind, Status
from sipmark.ledger.audits.history import STANDING, Change
from sipmark.ledger.models.audits import Audit, Finding
from sipmark.ledger.models.queue import Job
from sipmark.ledger.queue.results import NOT_EXAMINED

_SUBJECTS = {Kind.EXTRACT: "found", Kind.AUDIT_MASTER: "master", Kind.AUDIT_COPY: "copy"}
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


def count_jobs(db: Connection, audit: int) -> dict[str, Counter[str]]:
    """By subject and status. What a cancelled audit never reached is "unchecked"."""
    counts: dict[str, Counter[str]] = defaultdict(Counter)
    grouped = select(Job.kind, Job.status, func.count()).group_by(Job.kind, Job.status)
    for kind, status, count in db.execute(grouped.where(Job.batch_id == audit)):
        undone = Status.ERROR if kind == Kind.EXTRACT else Status.UNREADABLE
        word = undone if status in _NOT_DONE else status
        counts[_SUBJECTS[Kind(kind)]]["unchecked" if word == Status.CANCELLED else word] += count
    return counts


def record_findings(db: Connection, audit: int, previous: int | None) -> dict[str, int]:
    """Gives how many there are of each change."""
    _record_found_files(db, audit)
    for kind in (Kind.AUDIT_MASTER, Kind.AUDIT_COPY):
        _record_stored_files(db, audit, previous or 0, kind)
    by_change = select(Finding.change, func.count()).group_by(Finding.change)
    counts = dict(db.execute(by_change.where(Finding.audit_id == audit)).all())
    return {change.value: counts[change] for change in Change if change in counts}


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


def _record_found_files(db: Connection, audit: int) -> None:
    traces = select(Job.request, Job.status, Job.reason, Job.result).order_by(Job.id)
    done = Job.batch_id == audit, Job.kind == Kind.EXTRACT, Job.status != Status.CANCELLED
    if jobs := db.execute(traces.where(*done)).all():
        earlier = _found_before(db, audit)
        rows = [_found_file(job, earlier.get(job.request["name"])) for job in jobs]
        rows.sort(key=lambda row: row["status"] != Status.TRACED)
        db.execute(insert(Finding).values(audit_id=audit, subject="found"), rows)


def _found_before(db: Connection, audit: int) -> dict[str | None, Any]:
    """The findings of the last audit that traced found files. Not every audit does."""
    whole = select(Audit.id, Audit.counts).where(Audit.id < audit, ~Audit.cancelled)
    audits = db.execute(whole.order_by(Audit.id.desc())).all()
    last = next((each.id for each in audits if "found" in each.counts), 0)
    found = select(Finding.file, Finding.status, Finding.carries)
    rows = db.execute(found.where(Finding.audit_id == last, Finding.master_id.is_(None)))
    return {row.file: row for row in rows}


def _found_file(job: Any, earlier: Any) -> Json:
    result = job.result or {}
    matches = result.get("matches", [])
    status = Status.ERROR if job.status in _NOT_DONE else job.status
    carries = json.dumps(sorted(match["number"] for match in matches)) if matches else None
    leads = (lead["reason"] for lead in result.get("leads", []))
    set_aside = [reason for reason in leads if reason not in (job.reason or "")]
    if earlier is None:
        change = Change.NEW
    else:
        alike = (earlier.status, earlier.carries) == (status, carries)
        change = Change.SAME if alike else Change.CHANGED
    return {
        "file": job.request["name"],
        "status": status,
        "before": earlier and earlier.status,
        "change": change,
        "reason": " ".join(filter(None, [*map(_evidence, matches), job.reason, *set_aside]))
        or None,
        "carries": carries,
        "examined": {name: result.get(name, unknown) for name, unknown in NOT_EXAMINED.items()},
    }


def _evidence(match: Json) -> str:
    chance = max(match["false_match"], 1e-300)
    return f"Read by {', '.join(match['methods'])}; false match at most {chance:.1e}."
