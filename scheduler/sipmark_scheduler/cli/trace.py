"""`sipmark trace`."""

import os
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from sipmark.errors import SipmarkError, UsageError
from sipmark_scheduler.cli import options, output

if TYPE_CHECKING:
    from sipmark.installation.extraction import Extraction
    from sipmark.installation.system import System

_EXAMPLES = """\b
Examples:
  sipmark trace found.pdf photo.jpg
  sipmark trace page-1.png page-2.png --together --report evidence.html
  sipmark trace corner.jpg --source book.pdf
"""
_HEADINGS = ("Status", "Number", "Recipient", "Methods", "False match", "File")
_REPORT_STAMP = "\n<!-- Written by sipmark trace. -->\n"


def register(app: typer.Typer) -> None:
    app.command(epilog=_EXAMPLES)(trace)


def trace(
    files: Annotated[list[str], typer.Argument(metavar="FILE", hidden=True)],
    together: Annotated[
        bool, typer.Option("--together", help="Trace the files as parts of one leak.")
    ] = False,
    source: Annotated[
        list[str] | None,
        typer.Option(metavar="S", help="Search only this master: its file, name or folder."),
    ] = None,
    report: Annotated[
        Path | None, typer.Option(metavar="FILE.html", help="Write the evidence for one leak.")
    ] = None,
    password_file: options.PasswordFile = None,
    concurrency: options.Concurrency = None,
    as_json: options.AsJson = False,
) -> None:
    """Name the copies that found PDFs or pictures came from.

    A FILE may be a folder, too. The chance of naming the wrong copy is under one in a billion.
    """
    settings = options.for_command(password_file=password_file, concurrency=concurrency)
    found = _found_files(files)
    leaks = [found] if together else [[file] for file in found]
    if report:
        _check_report(report, len(leaks))

    from sipmark.installation.catalogue import LedgerCatalogue
    from sipmark.installation.extraction import extract
    from sipmark.installation.system import System
    from sipmark_scheduler.operations.trace import trace_each

    system = System.open(settings)
    masters = _masters(system, source) if source else None
    catalogue = LedgerCatalogue(system.ledger, system.keyring, system.store)
    system.ledger.close()

    def one(leak: Sequence[str]) -> "Extraction":
        passwords = settings.passwords()
        return extract(catalogue, leak, masters=masters, passwords=passwords, report=bool(report))

    reports: list[str] = []

    def rows() -> Iterator[output.Row]:
        with output.progress("Tracing", as_json) as advance:
            for done, verdict in enumerate(trace_each(leaks, one, settings), 1):
                advance(done, len(leaks))
                reports.extend(filter(None, [verdict.report]))
                fields = {"status": verdict.status, "reason": verdict.reason}
                for file in leaks[done - 1]:
                    yield {"file": file, **fields, "matches": verdict.matches}

    counts: Counter[str] = Counter()
    output.show(output.counted(rows(), counts), as_json, _HEADINGS, _lines)
    if report and reports:
        _write_report(report, reports[0])
    raise typer.Exit(0 if set(counts) == {"traced"} else 1)


def _lines(row: output.Row) -> Iterator[tuple[object, ...]]:
    for match in row["matches"]:
        bound = f"< {max(match['false_match'] * 1.05, 1e-99):.1e}"  # rounded up
        file = f"{row['file']}: a copy of {match['source']}"
        yield row["status"], match["number"], match["recipient"], match["methods"], bound, file
    if not row["matches"]:
        yield row["status"], None, None, None, None, f"{row['file']}: {row['reason']}"


def _found_files(given: Sequence[str]) -> list[str]:
    from sipmark.storage import places
    from sipmark_scheduler.operations.mark.sources import FOUND_SUFFIXES, walk

    found = [
        file.place for one in given for file in walk(places.locate(one), suffixes=FOUND_SUFFIXES)
    ]
    if not found:
        raise UsageError(f"There is no PDF or picture in {', '.join(given)}", "Name at least one.")
    return found


def _masters(system: "System", sources: Sequence[str]) -> set[str]:
    from sipmark.ledger.provenance import copies
    from sipmark_scheduler.operations.lookup import source_condition

    masters: set[str] = set()
    with system.ledger.read() as db:
        for source in sources:
            if not (
                found := copies.masters_of(db, copies.matching(**source_condition(db, source)))
            ):
                remedy = "`sipmark lookup` shows each copy's source."
                raise UsageError(f"No copy was made from {source}", remedy)
            masters |= found
    return masters


def _check_report(report: Path, leaks: int) -> None:
    if leaks > 1:
        raise UsageError("A report covers one leak", "Name one file, or add --together.")
    if os.path.lexists(report) and not (
        report.is_file() and report.read_bytes().endswith(_REPORT_STAMP.encode())
    ):
        raise UsageError(f"{report} exists, and is not sipmark's report", "Choose another name.")


def _write_report(report: Path, html: str) -> None:
    from sipmark.storage import disk

    try:
        disk.write(report.absolute(), (html + _REPORT_STAMP).encode(errors="replace"))
    except OSError as error:
        cause = f"Cannot write {report}: {error.strerror}"
        raise SipmarkError(cause, "Choose another place for the report.") from error
    output.remark(f"The evidence is in {report}.")
