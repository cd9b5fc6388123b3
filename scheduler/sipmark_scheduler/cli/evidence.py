"""The commands for proof: `sipmark checkpoint`, `verify`, and `key`."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from sipmark.app.logs import printable
from sipmark.records import TRANSFERABLE
from sipmark_scheduler.cli import options, output

if TYPE_CHECKING:
    from sipmark.app.system import System
    from sipmark.evidence.archive import Verified
    from sipmark_scheduler.operations.evidence import KeyReport, Verification

_CHECKPOINT_EXAMPLES = """\b
Example:
  sipmark checkpoint > checkpoint.txt
"""
_VERIFY_EXAMPLES = """\b
Examples:
  sipmark verify case.zip
  sipmark verify case.zip --signer SIGNER --checkpoint checkpoint.txt --master book.pdf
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
_KEY_HEADINGS = ("Key", "Use", "Since (UTC)", "Copies", "Signer", "File")


def register(app: typer.Typer) -> None:
    app.command(epilog=_CHECKPOINT_EXAMPLES)(checkpoint)
    app.command(epilog=_VERIFY_EXAMPLES)(verify)
    key = typer.Typer(no_args_is_help=True, rich_markup_mode=None, epilog=_KEY_EXAMPLES)
    key.command("list")(list_keys)
    key.command()(new)
    key.command()(rotate)
    key.command()(lost)
    key.command()(seal)
    app.add_typer(key, name="key", help="List the marking keys, or change to a new one.")


def checkpoint(
    accept: Annotated[
        bool,
        typer.Option("--accept", help="Write what is missing from the log into it, and go on."),
    ] = False,
    as_json: options.AsJson = False,
) -> None:
    """Print a short signed digest of all copies' records.

    Give it to someone else to keep. It later shows that a record is older than a leak. None is
    signed if a record was deleted or planted.
    """
    from sipmark.app.sealing import accept_faults, make_checkpoint

    system = options.open_system(with_key=True)
    for fault in accept_faults(system.ledger, system.keyring) if accept else ():
        output.remark(f"Accepted: {fault}")
    made = make_checkpoint(system.ledger, system.keyring)
    print(json.dumps(made.as_json()) if as_json else made)


def verify(
    case: Annotated[Path, typer.Argument(metavar="CASE.zip", hidden=True)],
    checkpoint: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="A file with a checkpoint that must have the record."),
    ] = None,
    signer: Annotated[
        str | None,
        typer.Option("--signer", metavar="SIGNER", help="The publisher's, from `key list`."),
    ] = None,
    master: Annotated[
        list[Path] | None,
        typer.Option(metavar="FILE", help="The whole master, to measure against. May be repeated."),
    ] = None,
    password_file: options.PasswordFile = None,
    as_json: options.AsJson = False,
) -> None:
    """Check an archive from `trace --evidence`: its signatures, and its marks by measuring again.

    It needs no home, ledger or key.
    """
    from sipmark_scheduler.operations.evidence import verify_case

    settings = options.for_command(password_file=password_file)
    result = verify_case(settings, case, checkpoint, signer, master or ())
    shown = None if as_json else result.shown
    if shown:
        print(_on_signer(shown))
    output.show([result], as_json, _VERIFY_HEADINGS, _verdict_lines)
    for line in _on_records(shown) if shown else ():
        print(printable(line))
    raise typer.Exit(0 if result.shown else 1)


def _on_signer(shown: "Verified") -> str:
    signer = (
        f"The signer is confirmed: {shown.signer}."
        if shown.signer_confirmed
        else f"The signer is not confirmed, so anybody may have made this archive: {shown.signer}."
    )
    return "\n  - ".join([f"{signer}\nTaken on trust:", *shown.on_trust]) + "\n"


def _on_records(shown: "Verified") -> Iterator[str]:
    for match in shown.matches:
        late = ", some time after the copy was issued" if match.sealed_late else ""
        kept = f" It is in the checkpoint of {match.checkpoint_at}." if match.checkpoint_at else ""
        yield f"The record of copy {match.number} was sealed at {match.sealed_at}{late}.{kept}"
        if match.transferable:
            yield f"Copy {match.number} is transferable. {TRANSFERABLE}"
    # A signer could put a well-known leak beside a page of their own making.
    for name, sha256 in shown.found.items():
        numbers = [f"copy {match.number}" for match in shown.matches if name in match.files]
        carries = f"carries {', '.join(numbers)}" if numbers else "is not shown to carry any copy"
        yield f"The file with SHA-256 {sha256} {carries}: {name}"


def _verdict_lines(result: "Verification") -> Iterator[tuple[object, ...]]:
    if (shown := result.shown) is None:
        yield "failed", None, None, None, None, f"{result.file}: {result.reason}"
        return
    for match in shown.matches:
        status = "transferable" if match.transferable else "verified"
        named = match.number, match.recipient, list(match.methods), output.bound(match.false_match)
        yield status if shown.signer_confirmed else "unconfirmed", *named, match.title


def list_keys(as_json: options.AsJson = False) -> None:
    """Show the keys, and how many copies need each. No secret is shown."""
    _show_keys(options.open_system(), as_json)


def new(as_json: options.AsJson = False) -> None:
    """Make a spare key, which marks nothing until you rotate to it."""
    from sipmark_scheduler.operations.evidence import spare_key

    system = options.open_system()
    key_id = spare_key(system)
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


def lost(
    key_id: Annotated[str, typer.Argument(metavar="ID", help="As `key list` shows it.")],
    as_json: options.AsJson = False,
) -> None:
    """Go on without a key whose file is in no home and no backup.

    Its copies no longer trace, and cannot be made again. If it was in use, a new key takes over.
    Name only a key that you know was yours, as the records under it are accepted as they stand.
    """
    from sipmark_scheduler.operations.evidence import give_up_key

    system = options.open_system()
    _show_keys(system, as_json, only=give_up_key(system, key_id))
    output.remark("This key marks from now on. Back its file up, and copy it to every home.")


def seal() -> None:
    """Seal every record that has no seal or was blanked, and so trust it as it stands.

    An upgrade does this once. Run it only after putting back an earlier release's ledger.
    """
    from sipmark.app.sealing import seal_old_records

    system = options.open_system(with_key=True)
    count = seal_old_records(system.ledger, system.keyring)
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
    yield key.id, key.use, since, f"{key.copies:,}", report.signer, report.file or "missing here"
