"""Options that several commands share, and the settings that they start from."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

if TYPE_CHECKING:
    from sipmark.app.settings import Settings
    from sipmark.app.system import System

AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON object per line.")]
NoWait = Annotated[
    bool, typer.Option("--no-wait", help="Record the jobs and return. A scheduler runs them.")
]
PasswordFile = Annotated[
    Path | None,
    typer.Option(
        metavar="FILE",
        help="Passwords to try on locked PDFs, one per line. Or set SIPMARK_PASSWORD.",
    ),
]
Concurrency = Annotated[
    int | None,
    typer.Option(metavar="N", min=1, help="Worker processes. Default: one per core."),
]


def for_command(**overrides: Any) -> "Settings":
    """The settings of a command that a person waits for: quiet logs, and quick to give up."""
    from sipmark.app.settings import Settings

    given = Settings.load(**overrides)
    usual = {"log_level": "warning", "log_format": "text", "outage_retries": 2}
    unset = {name: value for name, value in usual.items() if name not in given.model_fields_set}
    return _logging(given.model_copy(update=unset))


def open_system(*, with_key: bool = False) -> "System":
    """The installation, for a command that needs no broker."""
    from sipmark.app.system import System

    return System.open(for_command(), with_key=with_key)


def for_service(**overrides: Any) -> "Settings":
    """The settings of a process that runs unattended."""
    from sipmark.app.settings import Settings

    return _logging(Settings.load(**overrides))


def _logging(settings: "Settings") -> "Settings":
    from sipmark.app.logs import start_logging

    start_logging(settings.log_level, settings.log_format)
    return settings.with_passwords_read()
