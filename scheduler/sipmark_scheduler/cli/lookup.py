"""`sipmark lookup`."""

from collections.abc import Iterator
from itertools import chain
from typing import TYPE_CHECKING, Annotated

import typer

from sipmark_scheduler.cli import options, output

if TYPE_CHECKING:
    from sipmark.ledger.copies import CopyRecord

_EXAMPLES = """\b
Examples:
  sipmark lookup --number 4815162342
  sipmark lookup --recipient reader-1 --source book.pdf
  sipmark lookup --identifier order-1041 --json
  sipmark lookup --identifier 9780000000002 --recipient anna@example.org
"""
_HEADINGS = ("Status", "Number", "Recipient", "Identifier", "Marked (UTC)", "Source", "Output")


def register(app: typer.Typer) -> None:
    app.command(epilog=_EXAMPLES)(lookup)


def lookup(
    number: Annotated[int | None, typer.Option(metavar="N", help="The copy's number.")] = None,
    recipient: Annotated[
        str | None, typer.Option(metavar="R", help="Its recipient's name or e-mail address.")
    ] = None,
    source: Annotated[
        str | None, typer.Option(metavar="S", help="Its master's file, name or folder.")
    ] = None,
    identifier: Annotated[
        str | None, typer.Option(metavar="ID", help="Its title's ISBN, or its own identifier.")
    ] = None,
    as_json: options.AsJson = False,
) -> None:
    """Show the ledger's record of copies.

    A copy must match every option that you give. With no option, all copies are shown.
    """
    from sipmark_scheduler.operations.copies import find_copies

    ledger = options.open_system().ledger
    found = find_copies(ledger, source, number=number, recipient=recipient, identifier=identifier)
    if (first := next(found, None)) is None:
        output.remark("No copy matches.")
        raise typer.Exit(1)
    output.show(chain([first], found), as_json, _HEADINGS, _line)


def _line(copy: "CopyRecord") -> Iterator[tuple[object, ...]]:
    marked = copy.marked_at and f"{copy.marked_at:%Y-%m-%d %H:%M}"
    where = copy.output if copy.status in ("marked", "queued") else copy.reason
    if copy.replaced:
        where = f"{where} (since replaced by another edition)"
    who = copy.status, copy.number, output.recipient_of(copy.as_json()), copy.identifier
    yield *who, marked, copy.source, where
