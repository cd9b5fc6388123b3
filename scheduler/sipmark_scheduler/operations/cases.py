"""Cases: tracing uploaded files, tracing them again, and noting what became of a leak."""

import hashlib
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from html import escape

from sipmark.app.system import System
from sipmark.errors import RefusedError, UsageError
from sipmark.ledger import cases, copies, seals, titles
from sipmark.ledger.cases import CaseReport, CaseStatus
from sipmark.ledger.database import Connection, Ledger
from sipmark.ledger.paging import Window
from sipmark.ledger.queue import requests
from sipmark.ledger.queue.results import TraceRecord
from sipmark.ledger.titles import TitleName
from sipmark.ledger.tokens import Caller
from sipmark.records import Json, MatchRecord
from sipmark.storage import places
from sipmark.storage.keyring import Keyring
from sipmark.storage.safe_names import safe_part
from sipmark.storage.store import Store
from sipmark_scheduler.operations import spreadsheets
from sipmark_scheduler.operations.jobs import NamedFiles, Service
from sipmark_scheduler.operations.orders import check_text

# These limit what a request may ask. They are round numbers, well above usual needs.
MOST_FILES = 20  # of one leak
MOST_RENDER_SECONDS = 24 * 3600  # a worker gives half of a job's time at most
MOST_NOTE_LETTERS = 10_000
_MOST_MASTERS = 10  # that one name may match
_READ_AT_ONCE = 200  # cases
_CSV_COLUMNS = (
    *("case", "date", "status", "verdict", "title", "isbn"),
    *("recipient", "number", "transferable", "place", "files"),
)
# What a report marks as liable to change. Its other text is escaped, and so cannot look like this.
_CHANGEABLE = re.compile(r'(<bdi data-current="(\w+) ?(\w*)">)[^<]*')


class StillTracingError(RefusedError):
    """The same trace is under way."""


@dataclass(frozen=True)
class CaseSummary:
    """A case, with its titles and recipients as the ledger has them now."""

    case: CaseReport
    verdict: TraceRecord
    titles: tuple[TitleName, ...]
    named: tuple[tuple[MatchRecord, TitleName], ...]
    places: tuple[str, ...]  # where audits have met its file

    @property
    def files(self) -> tuple[str, ...]:
        return self.places or tuple(map(places.name, self.case.files))

    def as_json(self) -> Json:
        return {
            "id": self.case.id,
            "status": self.case.status.value,
            "verdict": self.verdict.status.value,
            "created_at": self.case.created_at.isoformat(timespec="seconds"),
            "found_at": self.case.found_at,
            "files": list(self.files),
            "recipients": [match.recipient for match, _ in self.named if match.recipient],
            "numbers": [match.number for match, _ in self.named],
            "transferable": any(match.transferable for match, _ in self.named),
            "titles": [name.title for name in self.titles],
            "identifiers": [name.identifier for name in self.titles],
            "report": self.verdict.report,
            "evidence": self.verdict.evidence,
        }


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
    name, masters = ", ".join(name for name, _ in files), masters_called(service, source)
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
    masters: Collection[str] | None,
    *,
    key: str,
    without: str | None = None,
    render_seconds: int | None = None,
) -> int:
    """Trace the case's stored files, with any more and `without` one. Gives the new job's id.

    A trace that is under way gives way to one with other files.
    """
    earlier = [place for place in case.files if file_id(place) != without]
    new = dict(zip(_places_for(service.system.store, more), more, strict=True))
    added = {place: file for place, file in new.items() if place not in earlier}
    files = [*earlier, *added]
    if case.job.state != "done" and files == list(case.files):
        raise StillTracingError("This case is still being traced", "Wait for its verdict.")
    if not files:
        raise UsageError("A case needs at least one file", "Add another first, or close the case.")
    if len(files) > MOST_FILES:
        raise UsageError(f"A case has at most {MOST_FILES} files", "Open another for the rest.")
    _keep(service.system.store, list(added.values()))
    names = [case.name] if len(earlier) == len(case.files) else map(places.name, earlier)
    name = ", ".join([*names, *(name for name, _ in added.values())])
    request = requests.extract_request(
        files, name, masters, report=True, render_seconds=render_seconds
    )
    return service.record_once(
        key, request, lambda db: cases.add_trace(db, case.id, request, caller.id)
    )


def file_id(place: str) -> str:
    """What a form calls one of a case's files. It shows no folder."""
    return hashlib.sha256(place.encode(errors="replace")).hexdigest()[:16]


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


def summary(db: Connection, keyring: Keyring, case: CaseReport) -> CaseSummary:
    verdict = case.job.result_as(TraceRecord)
    numbers = [match.number for match in verdict.matches]
    altered = seals.unsound(db, keyring, numbers)
    records = {number: copies.by_number(db, number) for number in numbers}
    masters = {number: copy.master for number, copy in records.items() if copy and copy.master}
    names = titles.names(db, [*masters.values(), *(shown.master for shown in verdict.titles)])
    named = tuple(
        (
            replace(match, recipient=None) if match.number in altered else match,
            names.get(masters.get(match.number, ""), TitleName(places.name(match.source), None)),
        )
        for match in verdict.matches
    )
    shown = (names.get(t.master, TitleName(t.title, t.identifier)) for t in verdict.titles)
    every = dict.fromkeys([*(name for _, name in named), *shown])
    return CaseSummary(case, verdict, tuple(every), named, tuple(cases.places_found(db, case.id)))


def every_summary(system: System, status: CaseStatus | None = None) -> Iterator[CaseSummary]:
    """Newest first. No connection is held while the caller has one."""
    window: Window | None = Window(None, _READ_AT_ONCE)
    while window:
        with system.ledger.read() as db:
            page = cases.find(db, window, None, status=status)
            summaries = [summary(db, system.keyring, case) for case in page.items]
        yield from summaries
        window = Window(page.next, _READ_AT_ONCE) if page.next else None


def csv_chunks(summaries: Iterator[CaseSummary]) -> Iterator[bytes]:
    """A row for each copy that is named, or else each title, so that rows can be counted."""

    def rows() -> Iterator[tuple[object, ...]]:
        yield _CSV_COLUMNS
        for each in summaries:
            case, files = each.case, " | ".join(each.files)
            about = case.id, f"{case.created_at:%Y-%m-%d}", case.status, each.verdict.status
            for match, name in each.named:
                whose = match.recipient, match.number, "yes" if match.transferable else "no"
                yield *about, *name, *whose, case.found_at, files
            for name in () if each.named else each.titles or [TitleName("", None)]:
                yield *about, *name, None, None, None, case.found_at, files

    return spreadsheets.csv_chunks(rows())


def current_report(db: Connection, job: int, html: str) -> str:
    """A trace's stored report, with the case's place and the titles' names as they are now."""
    case = cases.of_job(db, job)
    names = titles.names(db, {master for _, _, master in _CHANGEABLE.findall(html) if master})

    def current(marked: re.Match[str]) -> str:
        tag, field, master = marked.groups()
        if field == "found_at" and case:
            return tag + escape(case.found_at or "")
        if master in names:
            return tag + escape(names[master]._asdict().get(field) or "")
        return marked[0]

    return _CHANGEABLE.sub(current, html)


def has_outdated_evidence(db: Connection, case: CaseReport) -> bool:
    """An archive is signed, so it keeps the place and the titles' names that it was made with."""
    verdict = case.job.result_as(TraceRecord)
    names = titles.names(db, [shown.master for shown in verdict.titles])
    renamed = any(names.get(t.master) != (t.title, t.identifier) for t in verdict.titles)
    return bool(verdict.evidence) and (renamed or verdict.stored.get("found_at") != case.found_at)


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


def masters_called(service: Service, source: str | None) -> list[str] | None:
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
