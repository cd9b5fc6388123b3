"""`sipmark checkpoint` and `verify`."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

import typer

from sipmark_scheduler.cli import options, output

_CHECKPOINT_EXAMPLES = """\b
Example:
  sipmark checkpoint > checkpoint.txt
"""
_VERIFY_EXAMPLES = """\b
Examples:
  sipmark verify case.zip
  sipmark verify case.zip --checkpoint checkpoint.txt
"""
_HEADINGS = ("Status", "Number", "Recipient", "Methods", "False match", "Title")


def register(app: typer.Typer) -> None:
    app.command(epilog=_CHECKPOINT_EXAMPLES)(checkpoint)
    app.command(epilog=_VERIFY_EXAMPLES)(verify)


def checkpoint(as_json: options.AsJson = False) -> None:
    """Print a short signed digest of all copies' records.

    Give it to someone else to keep. It later shows that a record is older than a leak.
    """
    from sipmark_scheduler.operations.evidence import checkpoint_of

    made = checkpoint_of(options.open_system(with_key=True))
    if as_json:
        print(json.dumps(made))
    else:
        print(made["checkpoint"])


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

    row = verify_case(options.for_command(password_file=password_file), case, checkpoint)
    output.show([row], as_json, _HEADINGS, _lines)
    for match in () if as_json else row["matches"]:
        late = ", some time after the copy was issued" if match["sealed_late"] else ""
        sealed = f"was sealed at {match['sealed_at']}{late}, by the signer {match['signer']}"
        output.remark(f"The record of copy {match['number']} {sealed}.")
        output.remark(
            f"It is in the checkpoint of {match['checkpoint_at']}."
            if match["checkpoint_at"]
            else "Only a checkpoint that was kept elsewhere can confirm that signer and time."
        )
    raise typer.Exit(0 if row["matches"] else 1)


def _lines(row: output.Row) -> Iterator[tuple[object, ...]]:
    for match in row["matches"]:
        named = match["number"], match["recipient"], match["methods"]
        yield row["status"], *named, output.bound(match["false_match"]), match["title"]
    if not row["matches"]:
        yield row["status"], None, None, None, None, f"{row['file']}: {row['reason']}"
