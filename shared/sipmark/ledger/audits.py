"""What is known of audits: those that have ended, their findings, and the nightly schedule.

`audit_runs` starts and closes them.
"""

import json
from collections.abc import Collection, Iterator, Mapping
from dataclasses import asdict, dataclass
from datetime import datetime
from enum import StrEnum
from typing import Any, Self

from sqlalchemy import Connection, delete, insert, select, true

from sipmark.errors import UsageError
from sipmark.jobs.kinds import Kind
from sipmark.ledger import seals
from sipmark.ledger.database import Ledger
from sipmark.ledger.models.audits import Audit, Finding
from sipmark.ledger.models.provenance import Copy, Master
from sipmark.ledger.models.queue import Job, PublishedSettings
from sipmark.ledger.paging import Page, Window, containing
from sipmark.records import OPEN, Json, Status
from sipmark.storage.keyring import Keyring

_PAGE_ROWS = 1000  # read at once; chosen to keep each read short, not measured
_SCHEDULE = "audits"  # its name among the published settings


class Change(StrEnum):
    """How a finding compares with the audit before."""

    NEW = "new"
    CHANGED = "changed"
    REPAIRED = "repaired"
    RESOLVED = "resolved"
    SAME = "same"


CHANGES = (Change.NEW, Change.CHANGED, Change.REPAIRED, Change.RESOLVED)
STANDING = (Change.NEW, Change.CHANGED, Change.SAME)  # the problems that the audit left


@dataclass(frozen=True)
class AuditSummary:
    """`copies`, `masters` and `found` count by status, and `changes` by Change."""

    id: int
    label: str
    started_at: datetime
    ended_at: datetime
    cancelled: bool
    previous: int | None  # the audit that it is compared with
    copies: Mapping[str, int]
    masters: Mapping[str, int]
    found: Mapping[str, int]
    changes: Mapping[str, int]
    checkpoint: str | None
    log_is_broken: bool = False  # the log of seals, so that no checkpoint was signed

    @classmethod
    def from_row(cls, row: Any) -> Self:
        return cls(
            id=row.id,
            label=row.label,
            started_at=row.started_at,
            ended_at=row.ended_at,
            cancelled=row.cancelled,
            previous=row.previous_id,
            copies=row.counts.get("copy", {}),
            masters=row.counts.get("master", {}),
            found=row.counts.get("found", {}),
            changes=row.changes,
            checkpoint=row.checkpoint,
            log_is_broken="log" in row.counts,
        )

    @property
    def problems(self) -> dict[str, int]:
        """By subject, how many copies and masters were not intact, and found files were traced."""
        fine = Status.INTACT, "unchecked"
        copies, masters = (
            sum(count for status, count in counts.items() if status not in fine)
            for counts in (self.copies, self.masters)
        )
        return {"copy": copies, "master": masters, "found": self.found.get(Status.TRACED, 0)}

    @property
    def not_intact(self) -> int:
        return self.problems["copy"] + self.problems["master"]

    @property
    def checked(self) -> int:
        return sum(sum(counts.values()) for counts in (self.copies, self.masters, self.found))

    def as_json(self) -> Json:
        return {
            "audit": self.id,
            "label": self.label,
            "started_at": self.started_at.isoformat(timespec="seconds"),
            "ended_at": self.ended_at.isoformat(timespec="seconds"),
            "cancelled": self.cancelled,
            "previous": self.previous,
            "copies": dict(self.copies),
            "masters": dict(self.masters),
            "found": dict(self.found),
            "changes": dict(self.changes),
            "checkpoint": self.checkpoint,
            "log_is_broken": self.log_is_broken,
        }


@dataclass(frozen=True)
class CheckedFile:
    subject: str  # "copy", "master" or "found"
    status: str
    number: int | None
    recipient: str | None
    file: str | None
    source: str | None
    reason: str | None


@dataclass(frozen=True)
class CarriedCopy:
    """A copy whose mark a swapped or found file has."""

    number: int
    recipient: str | None  # None too if its record was altered since
    source: str


@dataclass(frozen=True)
class AuditFinding(CheckedFile):
    """A found file, or a copy or master that is not intact or was not at the audit before."""

    id: int
    audit: int
    change: Change
    before: str | None  # its status then
    carries: tuple[CarriedCopy, ...]
    examined: Json  # a found file's leads and counts of pages, which go out as they were stored

    @classmethod
    def from_row(cls, row: Any, copies: Mapping[int, CarriedCopy]) -> Self:
        return cls(
            id=row.id,
            audit=row.audit_id,
            change=Change(row.change),
            subject=row.subject,
            status=row.status,
            before=row.before,
            number=row.number,
            recipient=row.recipient,
            file=row.file or row.output,
            source=row.source or row.master_source,
            carries=tuple(copies[number] for number in _carried(row) if number in copies),
            reason=row.reason,
            examined=row.examined or {},
        )

    def as_json(self) -> Json:
        return {
            "id": self.id,
            "audit": self.audit,
            "change": self.change.value,
            "subject": self.subject,
            "status": self.status,
            "before": self.before,
            "number": self.number,
            "recipient": self.recipient,
            "file": self.file,
            "source": self.source,
            "carries": [asdict(copy) for copy in self.carries],
            "reason": self.reason,
        } | self.examined


@dataclass(frozen=True)
class LatestCheck:
    """What the latest audit that reached a copy found."""

    audit: int
    at: datetime
    status: str
    reason: str | None
    repaired: bool


def recent(db: Connection, limit: int) -> list[AuditSummary]:
    """Newest first."""
    newest = select(Audit).order_by(Audit.id.desc()).limit(limit)
    return [AuditSummary.from_row(row) for row in db.execute(newest)]


def summary(db: Connection, audit: int) -> AuditSummary:
    row = db.execute(select(Audit).where(Audit.id == audit)).first() if 0 < audit < 2**63 else None
    if row is None:
        raise UsageError(f"No audit {audit} has ended", "`sipmark audits` lists those that have.")
    return AuditSummary.from_row(row)


def latest_checks(db: Connection, numbers: Collection[int]) -> dict[int, LatestCheck]:
    """By the copies' numbers."""
    done = Job.kind == Kind.AUDIT_COPY, Job.status.not_in((*OPEN, Status.CANCELLED))
    jobs = select(Copy.number, Job.batch_id, Job.status, Job.reason, Job.result, Job.finished_at)
    jobs = jobs.join_from(Copy, Job).where(Copy.number.in_(numbers), *done).order_by(Job.id)
    undone = Status.FAILED, Status.REFUSED
    return {
        job.number: LatestCheck(
            audit=job.batch_id,
            at=job.finished_at,
            status=str(Status.UNREADABLE if job.status in undone else job.status),
            reason=job.reason,
            repaired=bool((job.result or {}).get("repaired")),
        )
        for job in db.execute(jobs)
    }


def findings(
    db: Connection,
    keyring: Keyring,
    audit: int,
    changes: Collection[Change] = tuple(Change),
    *,
    after: int = 0,
    limit: int = _PAGE_ROWS,
) -> list[AuditFinding]:
    """A page of findings, found files first. Ask again after the last `id` until none come."""
    rows = db.execute(
        select(Finding, Copy.number, Copy.recipient, Copy.output, Copy.source)
        .add_columns(Master.source.label("master_source"))
        .outerjoin(Copy, Copy.id == Finding.copy_id)
        .outerjoin(Master, Master.id == Finding.master_id)
        .where(Finding.audit_id == audit, Finding.id > after, Finding.change.in_(changes))
        .order_by(Finding.id)
        .limit(limit)
    ).all()
    numbers = {number for row in rows for number in _carried(row)}
    named = select(Copy.number, Copy.recipient, Copy.source).where(Copy.number.in_(numbers))
    altered = seals.unsound(db, keyring, numbers)
    copies = {
        number: CarriedCopy(number, None if number in altered else recipient, source)
        for number, recipient, source in (db.execute(named) if numbers else ())
        if number is not None
    }
    return [AuditFinding.from_row(row, copies) for row in rows]


def every_finding(
    ledger: Ledger, keyring: Keyring, audit: int, changes: Collection[Change]
) -> Iterator[AuditFinding]:
    """Reads one page at a time, and holds no connection between pages."""
    after = 0
    while True:
        with ledger.read() as db:
            page = findings(db, keyring, audit, changes, after=after)
        yield from page
        if len(page) < _PAGE_ROWS:
            return
        after = page[-1].id


def every_intact(ledger: Ledger, audit: int) -> Iterator[CheckedFile]:
    """The copies and masters that have no finding, while the audit's jobs are kept."""
    listed = select(Finding.id).where(
        Finding.audit_id == audit,
        Finding.master_id == Job.master_id,
        Finding.copy_id.is_not_distinct_from(Job.copy_id),
    )
    intact = (
        select(Job.id, Job.status, Job.reason, Copy.number, Copy.recipient, Copy.source)
        .add_columns(Copy.output.label("file"), Master.source.label("master_source"))
        .outerjoin(Copy, Copy.id == Job.copy_id)
        .join(Master, Master.id == Job.master_id)
        .where(Job.batch_id == audit, Job.status == Status.INTACT, ~listed.exists())
    )
    after = 0
    while True:
        with ledger.read() as db:
            page = db.execute(intact.where(Job.id > after).order_by(Job.id).limit(_PAGE_ROWS)).all()
        for row in page:
            subject, source = ("copy", row.source) if row.source else ("master", row.master_source)
            yield CheckedFile(
                subject, row.status, row.number, row.recipient, row.file, source, row.reason
            )
        if len(page) < _PAGE_ROWS:
            return
        after = page[-1].id


def find(db: Connection, window: Window, text: str | None = None) -> Page[AuditSummary]:
    """Newest first. `text` is any part of the label."""
    found = select(Audit.id).where(containing(Audit.label, text) if text else true())
    return window.page(db, [found], lambda ids: (summary(db, audit) for audit in ids))


def findings_page(
    db: Connection, keyring: Keyring, audit: int, changes: list[Change], window: Window
) -> Page[AuditFinding]:
    found = findings(db, keyring, audit, changes, after=window.cursor or 0, limit=window.limit + 1)
    shown = found[: window.limit]
    return Page(shown, shown[-1].id if len(found) > window.limit else None)


def with_findings(db: Connection) -> list[int]:
    has_findings = select(Finding.id).where(Finding.audit_id == Audit.id).exists()
    return list(db.scalars(select(Audit.id).where(has_findings)))


def publish_schedule(ledger: Ledger, settings: Json) -> None:
    """Record the scheduler's settings, for commands whose own environment may differ."""
    with ledger.write(alone="settings") as db:
        db.execute(delete(PublishedSettings).where(PublishedSettings.name == _SCHEDULE))
        db.execute(insert(PublishedSettings).values(name=_SCHEDULE, settings=settings))


def published_schedule(db: Connection) -> Json:
    """Empty until a scheduler has run."""
    published = select(PublishedSettings.settings).where(PublishedSettings.name == _SCHEDULE)
    return db.scalar(published) or {}


def _carried(finding: Any) -> list[int]:
    return json.loads(finding.carries) if finding.carries else []
