"""`sipmark key`."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated

import typer

from sipmark.errors import UsageError
from sipmark_scheduler.cli import options, output

if TYPE_CHECKING:
    from sipmark.installation.system import System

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
    from sipmark.ledger.provenance import keys

    system = options.open_system(with_key=True)
    if to is not None and to not in system.keyring.ids():
        raise UsageError(f"There is no key {to!r} here", "`sipmark key list` shows the spare ones.")
    key_id = system.keyring.get(to).id if to else system.keyring.create().id
    with system.ledger.write(alone="keys") as db:
        if keys.current(db) != key_id:
            if key_id in keys.all_ids(db):
                raise UsageError(f"The key {key_id} was retired", "Rotate to a new one.")
            keys.make_current(db, key_id)
    _show(system, as_json, only=key_id)
    output.remark("Back this file up now, and keep the earlier ones: their copies need them.")


def _show(system: "System", as_json: bool, only: str | None = None) -> None:
    rows = [row for row in _keys(system) if only in (None, row["key"])]
    output.show(rows, as_json, _HEADINGS, _line)
    if not rows:
        output.remark("There is no key yet. The first `sipmark mark` makes one.")


def _keys(system: "System") -> Iterator[output.Row]:
    from sqlalchemy import func, select

    from sipmark.ledger.models.provenance import Copy, KeyRecord

    with system.ledger.read() as db:
        newest = select(KeyRecord).order_by(KeyRecord.created_at.desc())
        records = {record.id: record for record in db.execute(newest)}
        by_key = select(Copy.key_id, func.count(Copy.number)).group_by(Copy.key_id)
        copies = dict(db.execute(by_key).all())
    here = system.keyring.ids()
    for key_id in dict.fromkeys([*records, *here]):
        record = records.get(key_id)
        since = record and (record.retired_at or record.created_at).isoformat(timespec="seconds")
        yield {
            "key": key_id,
            "use": "spare" if record is None else "retired" if record.retired_at else "current",
            "since": since,
            "copies": copies.get(key_id, 0),
            "file": str(system.keyring.path(key_id)) if key_id in here else None,
        }


def _line(key: output.Row) -> Iterator[tuple[object, ...]]:
    since = output.minute(key["since"])
    yield key["key"], key["use"], since, f"{key['copies']:,}", key["file"] or "missing here"
