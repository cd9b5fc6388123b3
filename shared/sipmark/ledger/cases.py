"""Cases, their histories, and the leaks that traces have shown.

A copy has leaked if a case's latest verdict names it.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import datetime
from enum import StrEnum

from sqlalchemy import ColumnElement, Connection, delete, insert, or_, select, true, update

from sipmark.jobs.kinds import Traced, TraceRequest
from sipmark.ledger import seals, tokens
from sipmark.ledger.models.audits import IS_FOUND_FILE, Case, CaseEntry, Finding, Leak
from sipmark.ledger.models.provenance import Copy, Master
from sipmark.ledger.models.queue import Job
from sipmark.ledger.paging import Page, Window, containing
from sipmark.ledger.queue import requests, results
from sipmark.ledger.queue.leases import JobRun
from sipmark.ledger.queue.results import JobReport
from sipmark.records import Json
from sipmark.storage import places
from sipmark.storage.keyring import Keyring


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
    status: CaseStatus
    created_at: datetime
    job: JobReport  # its latest trace
    files: tuple[str, ...]  # the places of what that trace read
    masters: tuple[str, ...]  # the only ones that it searched, if any were named


@dataclass(frozen=True)
class CaseEvent:
    """A line of a case's history: a note, a change of status, or a trace and its verdict."""

    at: datetime
    by: str | None  # the token's name
    note: str | None
    status: str | None
    job: int | None
    verdict: str | None

    def as_json(self) -> Json:
        return vars(self) | {"at": self.at.isoformat(timespec="seconds")}


@dataclass(frozen=True)
class LeakReport:
    """The last three fields are None for a leak that an audit of 0.2.0 found."""

    at: datetime
    number: int
    recipient: str | None  # None too if the copy's record was altered since
    file: str
    case: int | None
    found_at: str | None
    status: str | None


def open_case(
    db: Connection, request: TraceRequest, token_id: int | None = None, found_at: str | None = None
) -> int:
    """With a job for this request. Gives the id of both."""
    job, name = requests.add_extract(db, request), request.name
    values = {"id": job, "job_id": job, "token_id": token_id, "name": name, "found_at": found_at}
    db.execute(insert(Case).values(values))
    db.execute(insert(CaseEntry).values(case_id=job, token_id=token_id, job_id=job))
    return job


def add_trace(db: Connection, case: int, request: TraceRequest, token_id: int) -> int:
    """Gives the new job's id. The case then names whom that job names."""
    job, name = requests.add_extract(db, request), request.name
    db.execute(update(Case).where(Case.id == case).values(job_id=job, name=name))
    db.execute(delete(Leak).where(Leak.case_id == case))
    db.execute(insert(CaseEntry).values(case_id=case, token_id=token_id, job_id=job))
    return job


def add_from_audit(db: Connection, case: int | None, job: int, request: TraceRequest) -> int:
    """Open a case with an audit's trace, or add it to the file's case. Gives the case's id.

    `request` leads to the file in the store, and its name is where the file was found.
    """
    db.execute(update(Job).where(Job.id == job).values(request=request.as_json()))
    if case is None:
        case, name = job, places.name(request.name)
        db.execute(insert(Case).values(id=job, job_id=job, name=name, found_at=request.name))
        db.execute(update(Leak).where(Leak.file == request.name).values(case_id=job, file=None))
    else:
        # A person's own trace may have had more files, or a title, and stays the case's verdict.
        by_audit = select(CaseEntry.job_id).where(
            CaseEntry.case_id == case, CaseEntry.token_id.is_(None)
        )
        latest = update(Case).where(Case.id == case, Case.job_id.in_(by_audit))
        db.execute(latest.values(job_id=job))
    db.execute(insert(CaseEntry).values(case_id=case, job_id=job))
    return case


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


def history(db: Connection, case: int) -> list[CaseEvent]:
    """Oldest first."""
    entries = select(CaseEntry, Job.status.label("verdict")).outerjoin(Job)
    rows = db.execute(entries.where(CaseEntry.case_id == case).order_by(CaseEntry.id)).all()
    names = tokens.names(db)
    return [
        CaseEvent(
            at=row.created_at,
            by=names.get(row.token_id),
            note=row.note,
            status=row.status,
            job=row.job_id,
            verdict=row.verdict and results.verdict_of(row.verdict),
        )
        for row in rows
    ]


def places_found(db: Connection, case: int) -> list[str]:
    """Everywhere that audits have met its file, the first place first."""
    found = select(Finding.file).where(IS_FOUND_FILE, Finding.case_id == case).order_by(Finding.id)
    return list(dict.fromkeys(filter(None, db.scalars(found))))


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
            yield CaseReport(
                id=row.id,
                token_id=row.token_id,
                name=row.name,
                found_at=row.found_at,
                status=CaseStatus(row.status),
                created_at=row.created_at,
                job=job,
                files=tuple(row.request["files"]),
                masters=tuple(row.request.get("masters") or ()),
            )


def record_leaks(db: Connection, runs: Sequence[JobRun]) -> None:
    """Note the matches of the traces among these jobs, which have just ended."""
    for run in runs:
        lease, result = run.lease, run.outcome.result
        if not (isinstance(lease.request, TraceRequest) and isinstance(result, Traced)):
            continue
        named = set(db.scalars(select(Copy.id).where(Copy.number.in_(result.named))))
        if case := db.scalar(select(Case.id).where(Case.job_id == lease.job)):
            _set_leaks(db, case, named)


def leaks_of_copy(db: Connection, keyring: Keyring, number: int, most: int) -> list[LeakReport]:
    return _latest_leaks(db, keyring, Copy.number == number, most)


def leaked_among(db: Connection, numbers: Sequence[int]) -> set[int | None]:
    """Those of these copies that have leaked."""
    return set(db.scalars(select(Copy.number).join(Leak).where(Copy.number.in_(numbers))))


def leaks_of_masters(
    db: Connection, keyring: Keyring, hashes: Sequence[str], most: int
) -> list[LeakReport]:
    return _latest_leaks(db, keyring, Master.sha256.in_(hashes), most)


def _set_leaks(db: Connection, case: int, named: set[int]) -> None:
    """A leak that is already known keeps its date."""
    its = Leak.case_id == case
    db.execute(delete(Leak).where(its, Leak.copy_id.not_in(named)))
    for copy in sorted(named.difference(db.scalars(select(Leak.copy_id).where(its)))):
        db.execute(insert(Leak).values(copy_id=copy, case_id=case))


def _latest_leaks(
    db: Connection, keyring: Keyring, condition: ColumnElement[bool], most: int
) -> list[LeakReport]:
    leaks = select(Leak, Copy.number, Copy.recipient, Case.name, Case.found_at, Case.status)
    leaks = leaks.join_from(Leak, Copy).join(Master).outerjoin(Case, Case.id == Leak.case_id)
    rows = db.execute(leaks.where(condition).order_by(Leak.id.desc()).limit(most)).all()
    altered = seals.unsound(db, keyring, {row.number for row in rows})
    return [
        LeakReport(
            at=row.created_at,
            number=row.number,
            recipient=None if row.number in altered else row.recipient,
            file=row.file or row.name,
            case=row.case_id,
            found_at=row.found_at,
            status=row.status,
        )
        for row in rows
    ]
