"""The results of jobs, as the JSON that the commands print."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any, Literal

from sqlalchemy import Connection, bindparam, func, select

from sipmark.jobs.kinds import OPEN, Json, Kind, Status
from sipmark.ledger import copies
from sipmark.ledger.models.provenance import Copy, Master
from sipmark.ledger.models.queue import Job

PAGE = 500
# Of a trace that has no verdict, or one from before these fields existed.
NOT_EXAMINED: Json = {"leads": [], "pages": 0, "pages_examined": 0}
_NOT_DONE = (Status.FAILED, Status.REFUSED, Status.CANCELLED)
_NO_PROBLEM = (*OPEN, Status.MARKED, Status.INTACT, Status.TRACED, Status.CANCELLED)
PROBLEMS = tuple(status for status in Status if status not in _NO_PROBLEM)


@dataclass(frozen=True)
class JobReport:
    id: int
    kind: Kind
    key: str | None
    state: Literal["queued", "running", "done"]
    result: Json  # the fields of `mark`, `trace` or `audit`; final once the state is "done"


_REPORTS = (
    select(Job.id, Job.kind, Job.key, Job.status, Job.reason, Job.request, Job.result)
    .add_columns(*copies.COLUMNS, Master.source.label("master_source"))
    .outerjoin(Copy, Copy.id == Job.copy_id)
    .outerjoin(Master, Master.id == Job.master_id)
)
_ONE = _REPORTS.where(Job.id == bindparam("job"))
_OF_BATCH = Job.batch_id == bindparam("batch")
_PAGE_OF_BATCH = (
    _REPORTS.where(_OF_BATCH, Job.id > bindparam("after"), Job.id < bindparam("before"))
    .order_by(Job.id)
    .limit(PAGE)
)
# A seek for each status, as a minimum over all three at once would read every open job.
_FIRST_OPEN = select(
    *(select(func.min(Job.id)).where(_OF_BATCH, Job.status == s).scalar_subquery() for s in OPEN)
)


def of_job(db: Connection, job_id: int) -> JobReport | None:
    row = db.execute(_ONE, {"job": job_id}).first() if 0 < job_id < 2**63 else None
    return _report(row) if row else None


def of_batch(db: Connection, batch: int, after: int = 0, before: int = 2**62) -> list[JobReport]:
    """A page of a batch's jobs, in order. Ask again after the last id until none come."""
    bounds = {"batch": batch, "after": after, "before": before}
    return [_report(row) for row in db.execute(_PAGE_OF_BATCH, bounds)]


def problems(db: Connection, batch: int, most: int) -> list[JobReport]:
    """Some of the batch's jobs that were refused, failed, or found a problem."""
    is_problem = Job.status.in_(PROBLEMS)
    found = db.execute(_REPORTS.where(Job.batch_id == batch, is_problem).limit(most))
    return sorted(map(_report, found), key=lambda report: report.id)


def done_among(db: Connection, jobs: Collection[int]) -> list[int]:
    statuses = db.execute(select(Job.id, Job.status).where(Job.id.in_(jobs)))
    return [job for job, status in statuses if status not in OPEN]


def first_open(db: Connection, batch: int) -> int | None:
    """The id of the batch's first job that is not done."""
    firsts = db.execute(_FIRST_OPEN, {"batch": batch}).one()
    return min((first for first in firsts if first is not None), default=None)


def _report(row: Any) -> JobReport:
    kind = Kind(row.kind)
    if kind in (Kind.EMBED, Kind.REMAKE):
        # A copy that is ordered again may be ordered from another path.
        result = copies.describe(row, row.status, row.reason) | (row.request or {})
    elif kind == Kind.PREPARE:
        result = _preparation(row)
    else:
        result = _trace(row) if kind == Kind.EXTRACT else _finding(row)
    if row.status not in OPEN:
        return JobReport(row.id, kind, row.key, "done", result)
    running = row.status == Status.RUNNING
    return JobReport(row.id, kind, row.key, "running" if running else "queued", result)


def verdict_of(status: str) -> str:
    """An extract job's status, as a trace gives it."""
    return str(Status.QUEUED if status in OPEN else Status.ERROR if status in _NOT_DONE else status)


def _preparation(row: Any) -> Json:
    about = {"master": row.master, "source": row.master_source}
    return about | {"status": row.status, "reason": row.reason} | (row.result or {})


def _trace(row: Any) -> Json:
    return {
        "file": row.request["name"],
        "status": verdict_of(row.status),
        "reason": row.reason,
        "matches": [],
        **NOT_EXAMINED,
    } | (row.result or {})


def _finding(row: Any) -> Json:
    """`found` is what the audit met, and `status` how it left it: the same unless repaired."""
    found = Status.QUEUED if row.status in OPEN else row.status
    found = str(Status.UNREADABLE if found in _NOT_DONE else found)
    details = row.result or {}
    if row.kind == Kind.AUDIT_COPY:
        subject = {name: getattr(row, name) for name in ("number", "output", "recipient", "source")}
    else:
        subject = {"master": row.master, "source": row.master_source}
    status = str(Status.INTACT) if details.get("repaired") else found
    plain = {"status": status, "reason": row.reason, "found": found, "repaired": False}
    return subject | plain | details
