"""Cases: tracing uploaded files, tracing them again, and noting what became of a leak."""

import hashlib
from dataclasses import dataclass

from sipmark.errors import RefusedError, UsageError
from sipmark.ledger import cases, copies
from sipmark.ledger.cases import CaseReport, CaseStatus
from sipmark.ledger.database import Ledger
from sipmark.ledger.queue import requests
from sipmark.ledger.tokens import Caller
from sipmark.storage import places
from sipmark.storage.safe_names import safe_part
from sipmark.storage.store import Store
from sipmark_scheduler.operations.jobs import NamedFiles, Service
from sipmark_scheduler.operations.orders import check_text

# These limit what a request may ask. They are round numbers, well above usual needs.
MOST_FILES = 20  # of one leak
MOST_RENDER_SECONDS = 24 * 3600  # a worker gives half of a job's time at most
MOST_NOTE_LETTERS = 10_000
_MOST_MASTERS = 10  # that one name may match


@dataclass(frozen=True)
class CaseChange:
    """None leaves a thing as it is. A blank note is none, and a blank place clears the place."""

    note: str | None = None
    status: str | None = None
    found_at: str | None = None


def open_case(
    service: Service,
    caller: Caller,
    files: NamedFiles,
    *,
    key: str,
    source: str | None = None,
    found_at: str | None = None,
    report: bool = True,
    render_seconds: int | None = None,
) -> int:
    """Store these files and order their trace. Gives the id of the job, which is the case's too."""
    check_text(place=found_at)
    name, masters = ", ".join(name for name, _ in files), _masters_called(service, source)
    request = requests.extract_request(
        _places_for(service.system.store, files),
        name,
        masters,
        report=report,
        render_seconds=render_seconds,
    )
    with service.system.ledger.read() as db:  # before a file is stored for a refused request
        if job := requests.job_with_key(db, key, request):
            return job
    _keep(service.system.store, files)
    return service.record_once(
        key, request, lambda db: cases.open_case(db, request, caller.id, found_at)
    )


def trace_again(
    service: Service,
    caller: Caller,
    case: CaseReport,
    more: NamedFiles,
    source: str | None,
    *,
    key: str,
    render_seconds: int | None = None,
) -> int:
    """Trace the case's stored files together with any more. Gives the new job's id."""
    if case.job.state != "done":
        raise RefusedError("This case is still being traced", "Wait for its verdict.")
    earlier, masters = case.files, _masters_called(service, source)
    new = dict(zip(_places_for(service.system.store, more), more, strict=True))
    added = {place: file for place, file in new.items() if place not in earlier}
    if len(earlier) + len(added) > MOST_FILES:
        raise UsageError(f"A case has at most {MOST_FILES} files", "Open another for the rest.")
    _keep(service.system.store, list(added.values()))
    name = ", ".join([case.name, *(name for name, _ in added.values())])
    request = requests.extract_request(
        [*earlier, *added], name, masters, report=True, render_seconds=render_seconds
    )
    return service.record_once(
        key, request, lambda db: cases.add_trace(db, case.id, request, caller.id)
    )


def change(ledger: Ledger, caller: Caller, case: int, wanted: CaseChange) -> None:
    note = (wanted.note or "").replace("\r\n", "\n").strip() or None
    if note and len(note) > MOST_NOTE_LETTERS:
        raise UsageError(f"The note has over {MOST_NOTE_LETTERS:,} characters", "Split it.")
    found_at = (wanted.found_at or "").strip() or None
    check_text(place=found_at)
    if wanted.status not in (None, *CaseStatus):
        raise UsageError("There is no such status", f"Choose from {', '.join(CaseStatus)}.")
    status = CaseStatus(wanted.status) if wanted.status else None
    with ledger.write() as db:
        if wanted.found_at is not None:
            cases.set_found_at(db, case, found_at)
        cases.add_entry(db, case, caller.id, note, status)


def _places_for(store: Store, files: NamedFiles) -> list[str]:
    """Each keeps its name below its hash, so that a reason or a report can say which it means."""
    found = []
    for name, content in files:
        sha256 = hashlib.file_digest(content, "sha256").hexdigest()  # type: ignore[call-overload]
        content.seek(0)
        found.append(places.locate(store.place("found", sha256[:2], sha256, safe_part(name))))
    return found


def _keep(store: Store, files: NamedFiles) -> None:
    for name, content in files:
        store.add("found", content, f"/{safe_part(name)}")


def _masters_called(service: Service, source: str | None) -> list[str] | None:
    """`source` is a master's id or identifier, or part of its title or name."""
    if not source:
        return None
    with service.system.ledger.read() as db:
        found = copies.masters_called(db, source, _MOST_MASTERS + 1)
    if not found:
        raise UsageError(f"No master is called {source[:80]}", "Give part of its title or name.")
    if len(found) > _MOST_MASTERS:
        raise UsageError(f"Over {_MOST_MASTERS} masters match", "Give more of the title.")
    return found
