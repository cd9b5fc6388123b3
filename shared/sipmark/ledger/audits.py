"""Reading the audits that have ended. `closing` records them."""

import json
from collections.abc import Collection, Iterator
from enum import StrEnum
from typing import Any

from sqlalchemy import Connection, delete, insert, select, true

from sipmark.errors import UsageError
from sipmark.jobs.kinds import OPEN, Json, Kind, Status
from sipmark.ledger import seals
from sipmark.ledger.database import Ledger
from sipmark.ledger.models.audits import Audit, Finding
from sipmark.ledger.models.provenance import Copy, Master
from sipmark.ledger.models.queue import Job, PublishedSettings
from sipmark.ledger.paging import Page, Window, containing
from sipmark.storage.keyring import Keyring

PAGE = 1000


class Change(StrEnum):
    """How a finding compares with the audit before."""

    NEW = "new"
    CHANGED = "changed"
    REPAIRED = "repaired"
    RESOLVED = "resolved"
    SAME = "same"


CHANGES = (Change.NEW, Change.CHANGED, Change.REPAIRED, Change.RESOLVED)
STANDING = (Change.NEW, Change.CHANGED, Change.SAME)  # the problems that the audit left


def recent(db: Connection, limit: int) -> list[Json]:
    """Summaries, newest first."""
    newest = select(Audit).order_by(Audit.id.desc()).limit(limit)
    return [_summary(row) for row in db.execute(newest)]


def summary(db: Connection, audit: int) -> Json:
    """`copies`, `masters` and `found` count by status, and `changes` by Change."""
    row = db.execute(select(Audit).where(Audit.id == audit)).first() if 0 < audit < 2**63 else None
    if row is None:
        raise UsageError(f"No audit {audit} has ended", "`sipmark audits` lists those that have.")
    return _summary(row)


def problems(summary: Json) -> dict[str, int]:
    """How many copies and masters were found not intact, and how many found files were traced."""
    fine = Status.INTACT, "unchecked"
    copies, masters = (
        sum(count for status, count in summary[subject].items() if status not in fine)
        for subject in ("copies", "masters")
    )
    return {"copy": copies, "master": masters, "found": summary["found"].get(Status.TRACED, 0)}


def latest_checks(db: Connection, numbers: Collection[int]) -> dict[int, Json]:
    """By number, what the latest audit that reached each of these copies found."""
    done = Job.kind == Kind.AUDIT_COPY, Job.status.not_in((*OPEN, Status.CANCELLED))
    jobs = select(Copy.number, Job.batch_id, Job.status, Job.reason, Job.result, Job.finished_at)
    jobs = jobs.join_from(Copy, Job).where(Copy.number.in_(numbers), *done).order_by(Job.id)
    undone = Status.FAILED, Status.REFUSED
    return {
        job.number: {
            "audit": job.batch_id,
            "at": job.finished_at.isoformat(timespec="seconds"),
            "status": str(Status.UNREADABLE if job.status in undone else job.status),
            "reason": job.reason,
            "repaired": bool((job.result or {}).get("repaired")),
        }
        for job in db.execute(jobs)
    }


def findings(
    db: Connection,
    keyring: Keyring,
    audit: int,
    changes: Collection[Change] = tuple(Change),
    *,
    after: int = 0,
    limit: int = PAGE,
) -> list[Json]:
    """A page of findings, found files first. Ask again after the last `id` until none come.

    `carries` lists the copies whose marks a swapped or found file has, as number and recipient.
    A record that was altered since gives no recipient.
    """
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
    copies = {copy.number: copy._asdict() for copy in db.execute(named)} if numbers else {}
    for number in seals.unsound(db, keyring, numbers):
        copies[number]["recipient"] = None
    return [_finding(row, copies) for row in rows]


def every_finding(
    ledger: Ledger, keyring: Keyring, audit: int, changes: Collection[Change]
) -> Iterator[Json]:
    """Reads one page at a time, and holds no connection between pages."""
    after = 0
    while True:
        with ledger.read() as db:
            page = findings(db, keyring, audit, changes, after=after)
        yield from page
        if len(page) < PAGE:
            return
        after = page[-1]["id"]


def every_intact(ledger: Ledger, audit: int) -> Iterator[Json]:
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
            page = db.execute(intact.where(Job.id > after).order_by(Job.id).limit(PAGE)).all()
        for row in page:
            of_master = {"subject": "master", "source": row.master_source}
            yield row._asdict() | ({"subject": "copy"} if row.source else of_master)
        if len(page) < PAGE:
            return
        after = page[-1].id


def find_audits(db: Connection, window: Window, text: str | None = None) -> Page[int]:
    found = select(Audit.id).where(containing(Audit.label, text) if text else true())
    return window.page(db, [found], list)


def findings_page(
    db: Connection, keyring: Keyring, audit: int, changes: list[Change], window: Window
) -> Page[Json]:
    found = findings(db, keyring, audit, changes, after=window.cursor or 0, limit=window.limit + 1)
    shown = found[: window.limit]
    return Page(shown, shown[-1]["id"] if len(found) > window.limit else None)


def with_findings(db: Connection) -> list[int]:
    has_findings = select(Finding.id).where(Finding.audit_id == Audit.id).exists()
    return list(db.scalars(select(Audit.id).where(has_findings)))


def _carried(finding: Any) -> list[int]:
    return json.loads(finding.carries) if finding.carries else []


def _summary(audit: Any) -> Json:
    return {
        "audit": audit.id,
        "label": audit.label,
        "started_at": audit.started_at.isoformat(timespec="seconds"),
        "ended_at": audit.ended_at.isoformat(timespec="seconds"),
        "cancelled": audit.cancelled,
        "previous": audit.previous_id,
        "copies": audit.counts.get("copy", {}),
        "masters": audit.counts.get("master", {}),
        "found": audit.counts.get("found", {}),
        "changes": audit.changes,
        "checkpoint": audit.checkpoint,
    }


def _finding(row: Any, copies: dict[int, Json]) -> Json:
    return {
        "id": row.id,
        "audit": row.audit_id,
        "change": row.change,
        "subject": row.subject,
        "status": row.status,
        "before": row.before,
        "number": row.number,
        "recipient": row.recipient,
        "file": row.file or row.output,
        "source": row.source or row.master_source,
        "carries": [copies[number] for number in _carried(row) if number in copies],
        "reason": row.reason,
    } | (row.examined or {})


# MERGED The settings that a scheduler runs with, for commands whose own environment may differ.
def publish(ledger: Ledger, name: str, settings: Json) -> None:
    with ledger.write(alone="settings") as db:
        db.execute(delete(PublishedSettings).where(PublishedSettings.name == name))
        db.execute(insert(PublishedSettings).values(name=name, settings=settings))


def find(db: Connection, name: str) -> Json:
    """Empty until a scheduler has run."""
    published = select(PublishedSettings.settings).where(PublishedSettings.name == name)
    return db.scalar(published) or {}
