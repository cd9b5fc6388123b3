"""`sipmark doctor`."""

from collections import Counter
from collections.abc import Iterator
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from sipmark.errors import UnavailableError
from sipmark_scheduler.cli import options, output

_EXAMPLES = """\b
Examples:
  sipmark doctor
  sipmark doctor --role worker --json
  sipmark doctor --notify
  sipmark doctor --checkpoint checkpoint.txt
"""


class Role(StrEnum):
    WORKER = "worker"
    SCHEDULER = "scheduler"


def register(app: typer.Typer) -> None:
    app.command(epilog=_EXAMPLES)(doctor)


def doctor(
    role: Annotated[
        Role | None, typer.Option(help="Check only what this process on this host needs.")
    ] = None,
    checkpoint: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="An earlier checkpoint, which the ledger must extend."),
    ] = None,
    notify: Annotated[
        bool, typer.Option("--notify", help="Send a trial message to SIPMARK_NOTIFY_URLS.")
    ] = False,
    as_json: options.AsJson = False,
) -> None:
    """Check the installation, and say how to fix each problem.

    The exit status is 3 if a check failed, and 0 if there are only warnings.
    """
    from sipmark_scheduler.operations.evidence import checkpoint_in
    from sipmark_scheduler.service.doctor import run_checks, trial_message

    counts: Counter[str] = Counter()
    results = run_checks(
        options.for_command, role, checkpoint_in(checkpoint) if checkpoint else None
    )
    if notify:
        results = iter([*results, ("trial message", trial_message())])
    checks = output.counted(({"check": name, **one._asdict()} for name, one in results), counts)
    output.show(checks, as_json, ("Status", "Check", "Detail"), _lines)
    raise typer.Exit(UnavailableError.exit_code if counts["failed"] else 0)


def _lines(check: output.Row) -> Iterator[tuple[object, ...]]:
    yield check["status"], check["check"], check["detail"]
    if check["remedy"]:
        yield None, None, check["remedy"]
