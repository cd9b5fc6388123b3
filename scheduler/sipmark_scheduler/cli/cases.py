"""`sipmark cases`."""

import sys
from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated

import typer

from sipmark.errors import UsageError
from sipmark_scheduler.cli import options, output

if TYPE_CHECKING:
    from sipmark_scheduler.operations.cases import CaseSummary

_HEADINGS = ("Case", "Opened (UTC)", "State", "Status", "Title", "Recipient", "Found at")


def register(app: typer.Typer) -> None:
    app.command(epilog="\b\nExamples:\n  sipmark cases\n  sipmark cases --csv > leaks.csv")(cases)


def cases(
    as_csv: Annotated[
        bool, typer.Option("--csv", help="Print a table for spreadsheets, a row for each leak.")
    ] = False,
    as_json: options.AsJson = False,
) -> None:
    """List the cases: what audits have found, and what the service has traced."""
    from sipmark_scheduler.operations.cases import csv_chunks, every_summary

    if as_csv and as_json:
        raise UsageError("--csv and --json cannot be combined", "Choose one.")
    summaries = every_summary(options.open_system())
    if as_csv:
        sys.stdout.buffer.writelines(csv_chunks(summaries))
    elif as_json:
        output.show(summaries, True, _HEADINGS, _lines)
    elif lines := [line for summary in summaries for line in _lines(summary)]:
        output.table(_HEADINGS, lines)
    else:
        output.remark("There is no case yet. `sipmark audit --found FOLDER` opens them.")


def _lines(summary: "CaseSummary") -> Iterator[tuple[object, ...]]:
    case = summary.case
    about = case.id, f"{case.created_at:%Y-%m-%d %H:%M}", case.status, summary.verdict.status
    where = case.found_at or case.name
    for match, name in summary.named:
        whose = match.recipient or f"copy {match.number}"
        yield *about, name.title, whose + (" (transferable)" if match.transferable else ""), where
    if not summary.named:
        yield *about, "; ".join(name.title for name in summary.titles), None, where
