"""The commands for proof: `sipmark checkpoint`, `verify`, and `key`."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from sipmark_scheduler.cli import options, output

if TYPE_CHECKING:
    from sipmark.app.system import System
    from sipmark_scheduler.operations.evidence import KeyReport, Verification

_CHECKPOINT_EXAMPLES = """\b
Example:
  sipmark checkpoint > checkpoint.txt
"""
_VERIFY_EXAMPLES = """\b
Examples:
  sipmark verify case.zip
  sipmark verify case.zip --checkpoint checkpoint.txt
"""
_VERIFY_HEADINGS = ("Status", "Number", "Recipient", "Methods", "False match", "Title")
_KEY_EXAMPLES = """\b
Examples:
  sipmark key list
  sipmark key rotate

\b
Where machines do not share one home:
  sipmark key new              then copy the file to every home
  sipmark key rotate --to ID
"""
_KEY_HEADINGS = ("Key", "Use", "Since (UTC)", "Copies", "File")


def register(app: typer.Typer) -> None:
    app.command(epilog=_CHECKPOINT_EXAMPLES)(checkpoint)
    app.command(epilog=_VERIFY_EXAMPLES)(verify)
    key = typer.Typer(no_args_is_help=True, rich_markup_mode=None, epilog=_KEY_EXAMPLES)
    key.command("list")(list_keys)
    key.command()(new)
    key.command()(rotate)
    key.command()(seal)
    app.add_typer(key, name="key", help="List the marking keys, or change to a new one.")


def checkpoint(as_json: options.AsJson = False) -> None:
    """Print a short signed digest of all copies' records.

    Give it to someone else to keep. It later shows that a record is older than a leak.
    """
    from sipmark.app.sealing import make_checkpoint

    system = options.open_system(with_key=True)
    made = make_checkpoint(system.ledger, system.keyring)
    print(json.dumps(made.as_json()) if as_json else made)


def verify(
    case: Annotated[Path, typer.Argument(metavar="CASE.zip", hidden=True)],
    checkpoint: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="A file with a checkpoint that must have the record."),
    ] = None,
    password_file: options.PasswordFile = None,
    as_json: options.AsJson = False,
) -> None:
    """Check an archive from `trace --evidence`: its signatures, and its marks by measuring again.

    It needs no home, ledger or key.
    """
    from sipmark_scheduler.operations.evidence import verify_case

    result = verify_case(options.for_command(password_file=password_file), case, checkpoint)
    output.show([result], as_json, _VERIFY_HEADINGS, _verdict_lines)
    for match in () if as_json else result.matches:
        late = ", some time after the copy was issued" if match.sealed_late else ""
        sealed = f"was sealed at {match.sealed_at}{late}, by the signer {match.signer}"
        output.remark(f"The record of copy {match.number} {sealed}.")
        output.remark(
            f"It is in the checkpoint of {match.checkpoint_at}."
            if match.checkpoint_at
            else "Only a checkpoint that was kept elsewhere can confirm that signer and time."
        )
    raise typer.Exit(0 if result.matches else 1)


def _verdict_lines(result: "Verification") -> Iterator[tuple[object, ...]]:
    for match in result.matches:
        named = match.number, match.recipient, list(match.methods)
        yield result.status, *named, output.bound(match.false_match), match.title
    if not result.matches:
        yield result.status, None, None, None, None, f"{result.file}: {result.reason}"


def list_keys(as_json: options.AsJson = False) -> None:
    """Show the keys, and how many copies need each. No secret is shown."""
    _show_keys(options.open_system(), as_json)


def new(as_json: options.AsJson = False) -> None:
    """Make a spare key, which marks nothing until you rotate to it."""
    system = options.open_system(with_key=True)
    key_id = system.keyring.create().id
    _show_keys(system, as_json, only=key_id)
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
    _show_keys(system, as_json, only=key_id)
    output.remark("Back this file up now, and keep the earlier ones: their copies need them.")


def seal() -> None:
    """Seal every record that has no seal, and so trust it as it stands.

    sipmark does this by itself, once. Run it only after restoring a ledger from before seals.
    """
    from sipmark.app.sealing import seal_old_records

    system = options.open_system(with_key=True)
    count = seal_old_records(system.ledger, system.keyring, again=True)
    output.remark(f"Sealed {output.plural(count, 'record')}.")


def _show_keys(system: "System", as_json: bool, only: str | None = None) -> None:
    from sipmark_scheduler.operations.evidence import describe_keys

    rows = [row for row in describe_keys(system) if only in (None, row.key.id)]
    output.show(rows, as_json, _KEY_HEADINGS, _key_lines)
    if not rows:
        output.remark("There is no key yet. The first `sipmark mark` makes one.")


def _key_lines(report: "KeyReport") -> Iterator[tuple[object, ...]]:
    key = report.key
    since = key.since and f"{key.since:%Y-%m-%d %H:%M}"
    yield key.id, key.use, since, f"{key.copies:,}", report.file or "missing here"
