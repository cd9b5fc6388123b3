"""Starting an audit, on request or by the schedule."""

import logging
from collections.abc import Iterator, Sequence
from datetime import datetime

from sipmark.errors import UnavailableError
from sipmark.installation.system import System
from sipmark.ledger.audits import runs
from sipmark.ledger.queue import batches
from sipmark_scheduler.operations.audit.schedule import AuditSettings
from sipmark_scheduler.operations.mark.sources import FOUND_SUFFIXES, walk

log = logging.getLogger(__name__)


def start_audit(
    system: System, *, repair: bool = False, found: Sequence[str] = (), hold: float = 0
) -> int:
    """Gives the batch. `found` names files, or folders of files, to trace as well."""
    label, files = "audit --repair" if repair else "audit", _found_files(found)
    with system.ledger.write(alone="audits") as db:
        return runs.start(db, label, repair=repair, found=files, hold=hold)


def start_if_due(system: System, settings: AuditSettings, now: datetime) -> int | None:
    """Start the nightly audit once for each time due, and once for all that were missed.

    Gives the batch, which may be one that another scheduler started at the same moment.
    """
    ledger = system.ledger
    with ledger.read() as db:
        since = runs.served_until(db)
    if since is None:
        with ledger.write(alone="audits") as db:
            runs.begin_schedule(db, now)
        return None
    due = settings.next_audit(since)
    if due is None or due > now:
        return None
    with ledger.read() as db:
        if runs.nightly_is_open(db):
            return None  # while no worker runs, audits would pile up
    files = _found_files(settings.audit_found)
    # Schedulers that race have read the same `since`, whatever their settings.
    key = f"{runs.NIGHTLY} after {since.isoformat()}"
    with ledger.write(alone="audits") as db:
        if not (batch := batches.with_key(db, key)):
            batch = runs.start(db, runs.NIGHTLY, found=files, key=key)
            runs.advance_schedule(db, now)
            log.info("Nightly audit started", extra={"batch": batch, "found_files": len(files)})
    return batch


def _found_files(folders: Sequence[str]) -> list[str]:
    """A folder that cannot be listed stands for itself, and so becomes a finding."""
    return list(dict.fromkeys(file for folder in folders for file in _below(folder)))


def _below(folder: str) -> Iterator[str]:
    try:
        yield from (file.place for file in walk(folder, suffixes=FOUND_SUFFIXES))
    except (UnavailableError, OSError):
        yield folder
