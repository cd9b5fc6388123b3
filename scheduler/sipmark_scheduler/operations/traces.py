"""Tracing the files that a user names. A leak is the files that get one verdict together."""

import os
from collections.abc import Iterator, Sequence
from functools import cache, partial
from pathlib import Path

from sipmark.app.catalogue import LedgerCatalogue
from sipmark.app.sandbox import Failure, run_each
from sipmark.app.settings import Settings
from sipmark.app.system import System
from sipmark.app.traces import TraceResult, extract
from sipmark.errors import SipmarkError, UsageError
from sipmark.ledger import copies
from sipmark.records import Status
from sipmark.storage import disk, places
from sipmark_scheduler.operations.copies import source_condition
from sipmark_scheduler.operations.sources import FOUND_SUFFIXES, walk

_REPORT_STAMP = "\n<!-- Written by sipmark trace. -->\n"


def trace_leaks(
    settings: Settings,
    leaks: Sequence[Sequence[str]],
    sources: Sequence[str],
    *,
    report: bool,
    evidence: Path | None = None,
) -> Iterator[TraceResult]:
    """A verdict for each leak, in order. With `sources`, only their masters are searched."""
    system = System.open(settings)
    masters = _masters(system, sources) if sources else None
    system.ledger.close()  # no connection may be shared with forked processes
    trace = partial(_trace, settings, masters, report, evidence and evidence.absolute())
    return (
        TraceResult(Status.ERROR, result.reason) if isinstance(result, Failure) else result
        for result in run_each(trace, leaks, settings)
    )


def _trace(
    settings: Settings,
    masters: set[str] | None,
    report: bool,
    evidence: Path | None,
    leak: Sequence[str],
) -> TraceResult:
    return extract(
        _catalogue(settings), leak, masters=masters, passwords=settings.passwords(), report=report,
        evidence=evidence, render_seconds=settings.render_budget,
    )  # fmt: skip


@cache
def _catalogue(settings: Settings) -> LedgerCatalogue:
    """One for each tracing process, which keeps what it has loaded from leak to leak."""
    system = System.at(settings)
    return LedgerCatalogue(system.ledger, system.keyring, system.store)


def found_files(given: Sequence[str]) -> list[str]:
    found = [
        file.place for one in given for file in walk(places.locate(one), suffixes=FOUND_SUFFIXES)
    ]
    if not found:
        raise UsageError(f"There is no PDF or picture in {', '.join(given)}", "Name at least one.")
    return found


def _masters(system: System, sources: Sequence[str]) -> set[str]:
    masters: set[str] = set()
    with system.ledger.read() as db:
        for source in sources:
            found = copies.masters_of(db, copies.matching(**source_condition(db, source)))
            if not found:
                remedy = "`sipmark lookup` shows each copy's source."
                raise UsageError(f"No copy was made from {source}", remedy)
            masters |= found
    return masters


def check_report(report: Path, leaks: int) -> None:
    if leaks > 1:
        raise UsageError("A report covers one leak", "Name one file, or add --together.")
    if os.path.lexists(report) and not (
        report.is_file() and report.read_bytes().endswith(_REPORT_STAMP.encode())
    ):
        raise UsageError(f"{report} exists, and is not sipmark's report", "Choose another name.")


def write_report(report: Path, html: str) -> None:
    try:
        disk.write(report.absolute(), (html + _REPORT_STAMP).encode(errors="replace"))
    except OSError as error:
        cause = f"Cannot write {report}: {error.strerror}"
        raise SipmarkError(cause, "Choose another place for the report.") from error
