"""What is known of audits: those that have ended, their findings, and the nightly schedule.

`audit_runs` starts and closes them.
"""

import json
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from datetime import datetime
from enum import StrEnum
from typing import Any, Self

from sqlalchemy import ColumnElement, Connection, bindparam, delete, func, insert, select, true

from sipmark.errors import UsageError
from sipmark.jobs.kinds import Kind
from sipmark.ledger import seals, titles
from sipmark.ledger.database import Ledger
from sipmark.ledger.models.audits import Audit, Finding
from sipmark.ledger.models.provenance import Copy, Master
from sipmark.ledger.models.queue import Job, PublishedSettings
from sipmark.ledger.paging import Page, Window, containing
from sipmark.ledger.titles import TitleName
from sipmark.records import OPEN, Json, Status
from sipmark.storage.keyring import Keyring

_PAGE_ROWS = 1000  # read at once; chosen to keep each read short, not measured
_SCHEDULE = "audits"  # its name among the published settings


class Change(StrEnum):
    """How a finding compares with the audit before."""

    NEW = "new"
    CHANGED = "changed"
    REPAIRED = "repaired"
    ACCEPTED = "accepted"
    RESOLVED = "resolved"
    SAME = "same"


NEWS = (Change.NEW, Change.CHANGED)
MENDED = (Change.REPAIRED, Change.ACCEPTED, Change.RESOLVED)
CHANGES = (*NEWS, *MENDED)
STANDING = (*NEWS, Change.SAME)  # the problems that the audit left


class Section(StrEnum):
    """The parts of a report, in its order. Each finding is in one."""

    OURS = "ours"  # found files that show a title or a mark
    WRONG = "wrong"  # copies and masters that the audit did not leave intact
    UNREAD = "unread"  # other found files that were not read whole
    MENDED = "mended"


_FOUND = Finding.subject == "found"
_OURS = Finding.case_id.is_not(None) | (Finding.status == Status.TRACED)  # 0.2.0 opened no case
_IN_SECTION = {
    Section.OURS: _FOUND & _OURS,
    Section.WRONG: ~_FOUND & Finding.change.in_(STANDING),
    Section.UNREAD: _FOUND & ~_OURS,
    Section.MENDED: Finding.change.in_(MENDED),
}


@dataclass(frozen=True)
class FoundTally:
    """How an audit's found files divide."""

    ours: int = 0
    unread: int = 0
    strangers: int = 0
    unchanged: Sequence[int] = ()  # the findings of earlier audits that are this one's too


@dataclass(frozen=True)
class AuditNews:
    """What an audit found that none before it had. It is false if that is nothing."""

    audit: int
    cases: Mapping[int, bool]  # those with a new verdict, and whether it names a copy
    copies: int
    masters: int
    closed: int  # folders and files that could not even be opened
    log_fault: bool

    def __bool__(self) -> bool:
        return any([self.cases, self.copies, self.masters, self.closed, self.log_fault])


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
    found_files: FoundTally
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
            found_files=FoundTally(**row.found_files or {}),
            changes=row.changes,
            checkpoint=row.checkpoint,
            log_is_broken="log" in row.counts,
        )

    @property
    def problems(self) -> dict[str, int]:
        """By subject, how many copies and masters were not intact, and found files were traced."""
        fine = Status.INTACT, "unchecked", *MENDED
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
        """Copies and masters. Each had a job."""
        return sum(sum(counts.values()) for counts in (self.copies, self.masters))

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
            "strangers": self.found_files.strangers,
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
    case: int | None
    titles: tuple[TitleName, ...]  # that a found file shows, or that of a copy or master
    examined: Json  # a found file's leads and counts of pages, which go out as they were stored

    @classmethod
    def from_row(
        cls, row: Any, audit: int, copies: Mapping[int, CarriedCopy], names: Mapping[str, TitleName]
    ) -> Self:
        is_own = row.audit_id == audit
        shown = (names[master] for master in _masters_in(row) if master in names)
        return cls(
            id=row.id,
            audit=audit,
            change=Change(row.change) if is_own else Change.SAME,
            subject=row.subject,
            status=row.status,
            before=row.before if is_own else row.status,
            number=row.number,
            recipient=row.recipient,
            file=row.file or row.output,
            source=row.source or row.master_source,
            carries=tuple(copies[number] for number in _carried(row) if number in copies),
            reason=row.reason,
            case=row.case_id,
            titles=tuple(dict.fromkeys(shown)),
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
            "case": self.case,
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


def as_left(db: Connection, audit: AuditSummary) -> AuditSummary:
    """With what it repaired or accepted counted as that, and not by the status that it met."""
    fixes = [change for change in (Change.REPAIRED, Change.ACCEPTED) if change in audit.changes]
    counts = {"copy": Counter(audit.copies), "master": Counter(audit.masters)}
    kinds = Finding.subject, Finding.status, Finding.change
    fixed = select(*kinds, func.count()).where(Finding.audit_id == audit.id).group_by(*kinds)
    for subject, status, change, count in (
        db.execute(fixed.where(Finding.change.in_(fixes))) if fixes else ()
    ):
        counts[subject].update({status: -count, change: count})
    return replace(audit, copies=+counts["copy"], masters=+counts["master"])


def section_sizes(db: Connection, audit: AuditSummary) -> dict[Section, int]:
    """Those that are not empty."""
    own = select(func.count()).select_from(Finding).where(_of_audit(db, audit.id))
    sizes = {section: db.scalar(own.where(within)) for section, within in _IN_SECTION.items()}
    return {section: size for section, size in sizes.items() if size}


def news(db: Connection, audit: int) -> AuditNews:
    """A broken file among strangers is none: a crawler brings such files every night."""
    new = Finding.audit_id == audit, Finding.change.in_(NEWS)
    ours = select(Finding.case_id, Finding.status).where(*new, Finding.case_id.is_not(None))
    rest = select(Finding.subject, func.count()).where(*new, Finding.sha256.is_(None))
    counts = Counter(dict(db.execute(rest.group_by(Finding.subject)).all()))
    rows = db.execute(ours.order_by(Finding.id))
    cases = {row.case_id: row.status == Status.TRACED for row in rows}
    own = summary(db, audit)
    broke = own.log_is_broken and not (own.previous and summary(db, own.previous).log_is_broken)
    return AuditNews(audit, cases, counts["copy"], counts["master"], counts["found"], broke)


def open_findings(db: Connection, audit: AuditSummary) -> int:
    """Its faults, and its new cases. A leak that was told before is a matter for its case."""
    unopened = Finding.sha256.is_(None) & _IN_SECTION[Section.UNREAD]
    faults = select(func.count()).where(
        _of_audit(db, audit.id), _IN_SECTION[Section.WRONG] | unopened
    )
    return db.execute(faults).scalar_one() + len(news(db, audit.id).cases)


def latest_checks(db: Connection, numbers: Collection[int]) -> dict[int, LatestCheck]:
    """By the copies' numbers."""
    done = Job.kind == Kind.AUDIT_COPY, Job.status.not_in((*OPEN, Status.CANCELLED))
    jobs = select(Copy.number, Job.batch_id, Job.status, Job.reason, Job.result, Job.finished_at)
    jobs = jobs.join_from(Copy, Job).where(Copy.number.in_(numbers), *done).order_by(Job.id)

    def status_of(job: Any) -> Status:
        if job.status in (Status.FAILED, Status.REFUSED):
            return Status.UNREADABLE
        return Status.INTACT if "accepted" in (job.result or {}) else Status(job.status)

    return {
        job.number: LatestCheck(
            audit=job.batch_id,
            at=job.finished_at,
            status=str(status_of(job)),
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
    section: Section | None = None,
    after: int = 0,
    limit: int = _PAGE_ROWS,
) -> list[AuditFinding]:
    """A page of findings, found files first. Ask again after the last `id` until none come."""
    rows = db.execute(
        select(Finding, Copy.number, Copy.recipient, Copy.output, Copy.source)
        .add_columns(Master.source.label("master_source"), Master.sha256.label("master"))
        .outerjoin(Copy, Copy.id == Finding.copy_id)
        .outerjoin(Master, Master.id == Finding.master_id)
        .where(_of_audit(db, audit, changes), Finding.id > after)
        .where(_IN_SECTION[section] if section else true())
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
    names = titles.names(db, {master for row in rows for master in _masters_in(row)})
    return [AuditFinding.from_row(row, audit, copies, names) for row in rows]


def _of_audit(
    db: Connection, audit: int, changes: Collection[Change] = tuple(Change)
) -> ColumnElement[bool]:
    own = (Finding.audit_id == audit) & Finding.change.in_(changes)
    if Change.SAME in changes and (shared := summary(db, audit).found_files.unchanged):
        # Written into the statement, as there may be more than it can have parameters.
        return own | Finding.id.in_(bindparam("shared", list(shared), literal_execute=True))
    return own


def every_finding(ledger: Ledger, keyring: Keyring, audit: int) -> Iterator[AuditFinding]:
    """In the order of a report."""
    for section in Section:
        yield from every_finding_in(ledger, keyring, audit, section)


def every_finding_in(
    ledger: Ledger, keyring: Keyring, audit: int, section: Section
) -> Iterator[AuditFinding]:
    """Reads one page at a time, and holds no connection between pages."""
    after = 0
    while True:
        with ledger.read() as db:
            page = findings(db, keyring, audit, section=section, after=after)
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
    db: Connection,
    keyring: Keyring,
    audit: int,
    changes: Collection[Change],
    window: Window,
    section: Section | None = None,
) -> Page[AuditFinding]:
    after, limit = window.cursor or 0, window.limit + 1
    found = findings(db, keyring, audit, changes, section=section, after=after, limit=limit)
    shown = found[: window.limit]
    return Page(shown, shown[-1].id if len(found) > window.limit else None)


def with_findings(db: Connection) -> list[int]:
    has_findings = select(Finding.id).where(Finding.audit_id == Audit.id).exists()
    return list(db.scalars(select(Audit.id).where(has_findings | Audit.found_files.is_not(None))))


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


def _masters_in(finding: Any) -> list[str]:
    shown = (finding.examined or {}).get("titles", ())
    return [finding.master] if finding.master else [title["master"] for title in shown]
