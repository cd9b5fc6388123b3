"""`sipmark checkpoint` and `verify`."""

import typer

from sipmark_scheduler.cli import options, output

_CHECKPOINT_EXAMPLES = """\b
Example:
  sipmark checkpoint > checkpoint.txt
"""


def register(app: typer.Typer) -> None:
    app.command(epilog=_CHECKPOINT_EXAMPLES)(checkpoint)


def checkpoint(as_json: options.AsJson = False) -> None:
    """Print a short signed digest of all copies' records.

    Give it to someone else to keep. It later shows that a record is older than a leak.
    """
    from sipmark_scheduler.operations.keys import checkpoint_of

    made = checkpoint_of(options.open_system(with_key=True))
    if as_json:
        output.show([made], as_json, (), lambda _: iter(()))
    else:
        print(made["checkpoint"])
