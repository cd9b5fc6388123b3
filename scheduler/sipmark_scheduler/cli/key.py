"""`sipmark key`."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated

import typer

from sipmark_scheduler.cli import options, output

if TYPE_CHECKING:
    from sipmark.app.system import System

_EXAMPLES = """\b
Examples:
  sipmark key list
  sipmark key rotate

\b
Where machines do not share one home:
  sipmark key new              then copy the file to every home
  sipmark key rotate --to ID
"""
_HEADINGS = ("Key", "Use", "Since (UTC)", "Copies", "File")


def register(app: typer.Typer) -> None:
    key = typer.Typer(no_args_is_help=True, rich_markup_mode=None, epilog=_EXAMPLES)
    key.command("list")(list_keys)
    key.command()(new)
    key.command()(rotate)
    key.command()(seal)
    app.add_typer(key, name="key", help="List the marking keys, or change to a new one.")


def list_keys(as_json: options.AsJson = False) -> None:
    """Show the keys, and how many copies need each. No secret is shown."""
    _show(options.open_system(), as_json)


def new(as_json: options.AsJson = False) -> None:
    """Make a spare key, which marks nothing until you rotate to it."""
    system = options.open_system(with_key=True)
    key_id = system.keyring.create().id
    _show(system, as_json, only=key_id)
    output.remark(f"Copy the file to every home, then run `sipmark key rotate --to {key_id}`.")


def rotate(
    to: Annotated[
        str | None, typer.Option(metavar="ID", help="A spare key; else a new one is made.")
    ] = None,
    as_json: options.AsJson = False,
) -> None:
    """Mark with another key from now on.

    Earlier copies still trace, as long as their keys' files are kept. Workers need no restart.
    """
    from sipmark_scheduler.operations.evidence import rotate_key

    system = options.open_system(with_key=True)
    key_id = rotate_key(system, to)
    _show(system, as_json, only=key_id)
    output.remark("Back this file up now, and keep the earlier ones: their copies need them.")


def seal() -> None:
    """Seal every record that has no seal, and so trust it as it stands.

    sipmark does this by itself, once. Run it only after restoring a ledger from before seals.
    """
    from sipmark.app.sealing import seal_old_records

    system = options.open_system(with_key=True)
    count = seal_old_records(system.ledger, system.keyring, again=True)
    output.remark(f"Sealed {output.plural(count, 'record')}.")


def _show(system: "System", as_json: bool, only: str | None = None) -> None:
    from sipmark_scheduler.operations.evidence import describe_keys

    rows = [row for row in describe_keys(system) if only in (None, row["key"])]
    output.show(rows, as_json, _HEADINGS, _line)
    if not rows:
        output.remark("There is no key yet. The first `sipmark mark` makes one.")


def _line(key: output.Row) -> Iterator[tuple[object, ...]]:
    since = output.minute(key["since"])
    yield key["key"], key["use"], since, f"{key['copies']:,}", key["file"] or "missing here"
