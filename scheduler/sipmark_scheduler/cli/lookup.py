"""`sipmark lookup`."""

from collections import Counter
from collections.abc import Iterator
from typing import Annotated

import typer

from sipmark_scheduler.cli import options, output

_EXAMPLES = """\b
Examples:
  sipmark lookup --number 4815162342
  sipmark lookup --recipient reader-1 --source book.pdf
  sipmark lookup --identifier order-1041 --json
"""
_HEADINGS = ("Status", "Number", "Recipient", "Identifier", "Marked (UTC)", "Source", "Output")


def register(app: typer.Typer) -> None:
    app.command(epilog=_EXAMPLES)(lookup)


def lookup(
    number: Annotated[int | None, typer.Option(metavar="N", help="The copy's number.")] = None,
    recipient: Annotated[str | None, typer.Option(metavar="R", help="Its recipient.")] = None,
    source: Annotated[
        str | None, typer.Option(metavar="S", help="Its master's file, name or folder.")
    ] = None,
    identifier: Annotated[
        str | None, typer.Option(metavar="ID", help="The ISBN, DOI or order that it was given.")
    ] = None,
    as_json: options.AsJson = False,
) -> None:
    """Show the ledger's record of copies.

    A copy must match every option that you give. With no option, all copies are shown.
    """
    from sipmark_scheduler.operations.copies import find_copies

    ledger = options.open_system().ledger
    found = find_copies(ledger, source, number=number, recipient=recipient, identifier=identifier)
    counts: Counter[str] = Counter()
    output.show(output.counted(found, counts), as_json, _HEADINGS, _line)
    if not counts:
        output.remark("No copy matches.")
        raise typer.Exit(1)


def _line(copy: output.Row) -> Iterator[tuple[object, ...]]:
    marked = output.minute(copy["marked_at"])
    where = copy["output"] if copy["status"] in ("marked", "queued") else copy["reason"]
    if copy["replaced"]:
        where = f"{where} (since replaced by another edition)"
    who = copy["status"], copy["number"], output.recipient_of(copy), copy["identifier"]
    yield *who, marked, copy["source"], where
