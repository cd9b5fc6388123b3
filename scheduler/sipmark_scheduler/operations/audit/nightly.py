"""Starting the nightly audit: once for each time due, and once for all that were missed."""

import logging
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime

from sqlalchemy import Connection, func, insert, select, update

from sipmark.errors import UnavailableError
from sipmark.jobs.contracts import Kind, Priority
from sipmark.ledger.database import Clock
from sipmark.ledger.models.audits import Schedule
from sipmark.ledger.models.queue import Batch, Job
from sipmark.ledger.queue import requests, results
from sipmark_scheduler.operations.audit.schedule import AuditSettings
from sipmark_scheduler.operations.mark.sources import FOUND_SUFFIXES, walk
from sipmark_scheduler.operations.service import Service

log = logging.getLogger(__name__)

NIGHTLY = "nightly audit"


def ledger_time(db: Connection) -> datetime:
    return datetime.fromtimestamp(db.execute(select(Clock())).scalar_one(), UTC)


def served_until(db: Connection) -> datetime | None:
    """Empty until a scheduler has run."""
    return db.scalar(select(Schedule.served_until).where(Schedule.name == NIGHTLY))


def start_if_due(service: Service, settings: AuditSettings, now: datetime) -> int | None:
    """Gives the batch, which may be one that another scheduler started at the same moment."""
    ledger = service.system.ledger
    with ledger.read() as db:
        since = served_until(db)
    if since is None:
        with ledger.write(alone="audits") as db:
            if served_until(db) is None:
                db.execute(insert(Schedule).values(name=NIGHTLY, served_until=now))
        return None
    due = settings.next_audit(since)
    if due is None or due > now:
        return None
    with ledger.read() as db:
        last = db.scalar(select(func.max(Batch.id)).where(Batch.label == NIGHTLY))
        if last and results.first_open(db, last):
            return None  # with the workers away, audits would pile up
    files = found_files(settings.audit_found)

    def extend(db: Connection, batch: int) -> None:
        add_traces(db, batch, files)
        db.execute(update(Schedule).where(Schedule.name == NIGHTLY).values(served_until=now))
        log.info("Nightly audit started", extra={"batch": batch, "found_files": len(files)})

    # Schedulers that race have read the same `since`, whatever their settings.
    key = f"{NIGHTLY} after {since.isoformat()}"
    return service.start_audit(key=key, label=NIGHTLY, extend=extend)


def found_files(folders: Sequence[str]) -> list[str]:
    """A folder that cannot be listed stands for itself, and so becomes a finding."""
    return list(dict.fromkeys(file for folder in folders for file in _below(folder)))


def add_traces(db: Connection, batch: int, files: Sequence[str]) -> None:
    if files:
        job = insert(Job).values(kind=Kind.EXTRACT, priority=Priority.AUDIT.value, batch_id=batch)
        db.execute(job, [{"request": requests.extract_request([file], file)} for file in files])


def _below(folder: str) -> Iterator[str]:
    try:
        yield from (file.place for file in walk(folder, suffixes=FOUND_SUFFIXES))
    except (UnavailableError, OSError):
        yield folder
