"""`sipmark titles` and `retire`."""

import json
from collections.abc import Iterator
from itertools import chain
from typing import TYPE_CHECKING, Annotated

import typer

from sipmark.errors import UsageError
from sipmark_scheduler.cli import options, output

if TYPE_CHECKING:
    from sipmark.ledger.titles import Naming, Title

_EXAMPLES = """\b
Examples:
  sipmark titles
  sipmark titles --search tides --json
  sipmark titles set tides.pdf --name "Reading the Tides" --identifier 978-0-00-000000-2
"""
_RETIRE_EXAMPLES = """\b
Examples:
  sipmark retire --batch 12
  sipmark retire --recipient reader-1 --undo
"""
_HEADINGS = ("Title", "Identifier", "Status", "Editions", "Copies", "Leaks", "Source")

group = typer.Typer(epilog=_EXAMPLES)


def register(app: typer.Typer) -> None:
    app.add_typer(group, name="titles")
    app.command(epilog=_RETIRE_EXAMPLES)(retire)


@group.callback(invoke_without_command=True)
def titles(
    context: typer.Context,
    search: Annotated[
        str | None, typer.Option(metavar="TEXT", help="An identifier, or part of a name or path.")
    ] = None,
    as_json: options.AsJson = False,
) -> None:
    """List the titles, with their editions, copies and leaks."""
    if context.invoked_subcommand:
        return
    from sipmark_scheduler.operations.titles import every_title

    found = every_title(options.open_system().ledger, search)
    if first := next(found, None):
        output.show(chain([first], found), as_json, _HEADINGS, _line)
    elif search:
        output.remark("No title matches.")
        raise typer.Exit(1)
    else:
        output.remark("There is no title yet. `sipmark mark` and the console add them.")


@group.command("set", epilog=_EXAMPLES)
def set_title(
    title: Annotated[
        str,
        typer.Argument(metavar="TITLE", help="Its id or identifier, or part of its name or path."),
    ],
    name: Annotated[str | None, typer.Option(metavar="TEXT", help="Its new name.")] = None,
    identifier: Annotated[
        str | None, typer.Option(metavar="ID", help='Such as an ISBN, or "" for none.')
    ] = None,
    as_json: options.AsJson = False,
) -> None:
    """Set the name or identifier of a title and all its editions."""
    from sipmark.ledger.tokens import OPERATOR
    from sipmark_scheduler.operations.titles import change, one_title

    if name is None and identifier is None:
        raise UsageError("There is nothing to set", "Give --name or --identifier.")
    details: Naming = {} if name is None else {"title": name}
    if identifier is not None:
        details["identifier"] = identifier or None
    ledger = options.open_system().ledger
    change(ledger, OPERATOR, master := one_title(ledger, title).id, details)
    output.show([one_title(ledger, master)], as_json, _HEADINGS, _line)


def retire(
    number: Annotated[int | None, typer.Option(metavar="N", help="The copy's number.")] = None,
    batch: Annotated[int | None, typer.Option(metavar="N", help="A batch that made it.")] = None,
    recipient: Annotated[str | None, typer.Option(metavar="R", help="Its recipient.")] = None,
    source: Annotated[
        str | None, typer.Option(metavar="S", help="Its master's file, name or folder.")
    ] = None,
    identifier: Annotated[str | None, typer.Option(metavar="ID", help="Its identifier.")] = None,
    undo: Annotated[bool, typer.Option("--undo", help="Audit them again.")] = False,
    as_json: options.AsJson = False,
) -> None:
    """Take delivered copies out of audits. They still trace.

    A copy must match every option that you give. Its file is left alone, and may then be moved
    or deleted.
    """
    from sipmark_scheduler.operations import copies as retiring

    count = retiring.retire(
        options.open_system().ledger,
        retired=not undo,
        batch=batch,
        source=source,
        number=number,
        recipient=recipient,
        identifier=identifier,
    )
    if as_json:
        print(json.dumps({"retired": not undo, "copies": count}))
    copies = "1 copy" if count == 1 else f"{count:,} copies"
    output.remark(f"Audits will {'again check' if undo else 'pass over'} {copies}.")


def _line(title: "Title") -> Iterator[tuple[object, ...]]:
    counts = len(title.editions), title.copies, title.leaks
    yield title.title, title.identifier, title.status, *counts, title.source
