"""`sipmark trace`."""

from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

import typer

from sipmark.errors import SipmarkError
from sipmark.records import TRANSFERABLE, FoundAs
from sipmark_scheduler.cli import options, output

_EXAMPLES = """\b
Examples:
  sipmark trace found.pdf photo.jpg
  sipmark trace page-1.png page-2.png --together --report report.html
  sipmark trace found.pdf --evidence case.zip
  sipmark trace corner.jpg --source book.pdf
"""
_HEADINGS = ("Status", "Number", "Recipient", "Methods", "False match", "File")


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
        Path | None, typer.Option(metavar="FILE.html", help="Write a report on one leak.")
    ] = None,
    evidence: Annotated[
        Path | None,
        typer.Option(metavar="CASE.zip", help="Write an archive that anyone can `verify`."),
    ] = None,
    render_seconds: Annotated[
        float | None,
        typer.Option(metavar="N", min=0, help="Time for a leak's pages that are pictures."),
    ] = None,
    password_file: options.PasswordFile = None,
    concurrency: options.Concurrency = None,
    as_json: options.AsJson = False,
) -> None:
    """Name the copies that found PDFs or pictures came from.

    A FILE may be a folder, an e-mail, or a ZIP, CBZ or TAR archive, too.
    The chance of naming the wrong copy is under one in a billion.
    """
    from sipmark.app.traces import TraceResult, findings_json
    from sipmark_scheduler.operations import traces as tracing

    settings = options.for_command(password_file=password_file, concurrency=concurrency)
    if render_seconds is not None:
        settings = settings.with_render_seconds(render_seconds)
    found = tracing.found_files(files)
    leaks = [found] if together else [[file] for file in found]
    if report:
        tracing.check_report(report, len(leaks))
    if evidence:
        from sipmark_scheduler.operations.evidence import check_target

        check_target(evidence, len(leaks))
    verdicts = tracing.trace_leaks(
        settings, leaks, source or (), report=bool(report), evidence=evidence
    )
    statuses: set[str] = set()
    kept: list[TraceResult] = []

    def rows() -> Iterator[output.Row]:
        with output.progress("Tracing", as_json) as advance:
            for done, verdict in enumerate(verdicts, 1):
                advance(done, len(leaks))
                kept[:] = [verdict]
                statuses.add(verdict.status)
                for file in leaks[done - 1]:
                    own = verdict.files.get(file, verdict)
                    yield {
                        "file": file,
                        "status": own.status,
                        "reason": own.reason,
                    } | findings_json(own)

    output.show(rows(), as_json, _HEADINGS, _lines)
    if report and kept[0].report:
        tracing.write_report(report, kept[0].report)
        output.remark(f"The report is in {report}.")
    if evidence:
        if fault := kept[0].evidence_fault:
            raise SipmarkError(fault)
        written = f"The evidence is in {evidence}."
        output.remark(
            written if kept[0].has_evidence else "Nobody is named, so there is no evidence."
        )
    raise typer.Exit(0 if statuses == {"traced"} else 1)


def _lines(row: output.Row) -> Iterator[tuple[object, ...]]:
    for match in row["matches"]:
        bound = output.bound(match["false_match"])
        file = f"{row['file']}: a copy of {match['source']}"
        recipient = output.recipient_of(match)
        yield row["status"], match["number"], recipient, match["methods"], bound, file
        if match["transferable"]:
            yield "transferable", match["number"], None, None, None, TRANSFERABLE
    if row["reason"]:
        status = None if row["matches"] else row["status"]
        yield status, None, None, None, None, f"{row['file']}: {row['reason']}"
    for title in row["titles"]:
        name = title["title"] + (f" ({title['identifier']})" if title["identifier"] else "")
        pages = f"{len(title['pages']):,} of {row['pages']:,} pages"
        about = f"{row['file']}: {name}, on {pages}: {FoundAs(title['found_as']).meaning}"
        yield "title", None, None, None, None, about
    for lead in row["leads"]:
        if lead["reason"] not in (row["reason"] or ""):
            yield "set aside", lead["number"], None, None, None, f"{row['file']}: {lead['reason']}"
