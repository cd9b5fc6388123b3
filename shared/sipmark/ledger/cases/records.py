"""Cases: opening them, their history, and finding them."""

from collections.abc import Iterable
from dataclasses import dataclass
from enum import StrEnum
from typing import Any

from sqlalchemy import ColumnElement, Connection, delete, insert, or_, select, true, update

from sipmark.jobs.contracts import Json
from sipmark.ledger.access import tokens
from sipmark.ledger.models.cases import Case, CaseEntry, Leak
from sipmark.ledger.models.provenance import Copy, Master
from sipmark.ledger.models.queue import Job
from sipmark.ledger.paging import Page, Window, containing
from sipmark.ledger.queue import requests, results
from sipmark.ledger.queue.results import JobReport


class CaseStatus(StrEnum):
    OPEN = "open"
    REPORTED = "reported"  # a notice is out, and someone waits for its answer
    CLOSED = "closed"


@dataclass(frozen=True)
class CaseReport:
    id: int
    token_id: int | None
    name: str
    found_at: str | None
    status: str
    created_at: str
    job: JobReport  # its latest trace
    request: Json  # what that trace was asked


def open_case(
    db: Connection, request: Json, token_id: int | None = None, found_at: str | None = None
) -> int:
    """With a job for this `requests.extract_request`. Gives the id of both."""
    job, name = requests.add_extract(db, request), request["name"]
    values = {"id": job, "job_id": job, "token_id": token_id, "name": name, "found_at": found_at}
    db.execute(insert(Case).values(values))
    db.execute(insert(CaseEntry).values(case_id=job, token_id=token_id, job_id=job))
    return job


def add_trace(db: Connection, case: int, request: Json, token_id: int) -> int:
    """Gives the new job's id. The case then names whom that job names."""
    job, name = requests.add_extract(db, request), request["name"]
    db.execute(update(Case).where(Case.id == case).values(job_id=job, name=name))
    db.execute(delete(Leak).where(Leak.case_id == case))
    db.execute(insert(CaseEntry).values(case_id=case, token_id=token_id, job_id=job))
    return job


def set_found_at(db: Connection, case: int, found_at: str | None) -> None:
    db.execute(update(Case).where(Case.id == case).values(found_at=found_at))


def add_entry(
    db: Connection, case: int, token_id: int, note: str | None, status: CaseStatus | None
) -> None:
    """A note, a new status, or both."""
    other = update(Case).where(Case.id == case, Case.status != status).values(status=status)
    changed = status if status and db.execute(other).rowcount else None
    if note or changed:
        entry = {"case_id": case, "token_id": token_id, "note": note, "status": changed}
        db.execute(insert(CaseEntry).values(entry))


def of_job(db: Connection, job: int) -> CaseReport | None:
    """The case that a trace belongs to, be it the latest or not."""
    case = db.scalar(select(CaseEntry.case_id).where(CaseEntry.job_id == job).limit(1))
    return next(iter(_reports(db, [case] if case else [])), None)


def history(db: Connection, case: int) -> list[Json]:
    """Oldest first."""
    entries = select(CaseEntry, Job.status.label("verdict")).outerjoin(Job)
    rows = db.execute(entries.where(CaseEntry.case_id == case).order_by(CaseEntry.id)).all()
    names = tokens.names(db)
    return [
        {
            "at": row.created_at.isoformat(timespec="seconds"),
            "by": names.get(row.token_id),
            "note": row.note,
            "status": row.status,
            "job": row.job_id,
            "verdict": row.verdict and results.verdict_of(row.verdict),
        }
        for row in rows
    ]


def traces_with_evidence(db: Connection, case: int) -> list[int]:
    traces = select(Job.id, Job.result).join_from(CaseEntry, Job).where(CaseEntry.case_id == case)
    return [job for job, result in db.execute(traces) if "evidence" in (result or {})]


def find(
    db: Connection,
    window: Window,
    token_id: int | None,
    text: str | None = None,
    status: CaseStatus | None = None,
) -> Page[CaseReport]:
    """Newest first: everyone's, or one token's."""
    found = select(Case.id).where(
        true() if token_id is None else Case.token_id == token_id,
        true() if status is None else Case.status == status,
        _mentioning(text) if text else true(),
    )
    return window.page(db, [found], lambda ids: _reports(db, ids))


def _mentioning(text: str) -> ColumnElement[bool]:
    """In its files' names, its place or its notes, or in the record of a copy that it names."""
    columns = Copy.recipient, Copy.identifier, Copy.source_name, Master.title, Master.identifier
    of_copy = [containing(column, text) for column in columns]
    own = [containing(Case.name, text), containing(Case.found_at, text)]
    if text.isascii() and text.isdigit() and len(text) <= 16:
        of_copy.append(Copy.number == int(text))
        own.append(Case.id == int(text))
    naming = select(Leak.case_id).join_from(Leak, Copy).join(Master).where(or_(*of_copy))
    noting = select(CaseEntry.case_id).where(containing(CaseEntry.note, text))
    return or_(*own, Case.id.in_(naming), Case.id.in_(noting))


def _reports(db: Connection, ids: list[int]) -> Iterable[CaseReport]:
    cases = select(Case, Job.request).join(Job).where(Case.id.in_(ids)).order_by(Case.id.desc())
    for row in db.execute(cases).all():
        if job := results.of_job(db, row.job_id):
            yield _report(row, job)


def _report(row: Any, job: JobReport) -> CaseReport:
    about = row.id, row.token_id, row.name, row.found_at, row.status
    return CaseReport(*about, row.created_at.isoformat(timespec="seconds"), job, row.request)
