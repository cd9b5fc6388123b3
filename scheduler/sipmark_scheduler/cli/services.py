"""`sipmark worker`, `scheduler` and `migrate`."""

import logging
import os
import signal
from typing import TYPE_CHECKING, Annotated

import typer

from sipmark.errors import UsageError
from sipmark_scheduler.cli import options, output

if TYPE_CHECKING:
    from sipmark.runtime.settings import Settings

log = logging.getLogger(__name__)

_SERVICE = "SIPMARK_BROKER_URL=redis://localhost:6379/0 sipmark"


def register(app: typer.Typer) -> None:
    app.command(epilog=f"\b\nExample:\n  {_SERVICE} worker --concurrency 8")(worker)
    app.command(epilog=f"\b\nExample:\n  {_SERVICE} scheduler")(scheduler)
    app.command(epilog="\b\nExamples:\n  sipmark migrate\n  sipmark migrate --to 0001")(migrate)


def worker(
    concurrency: options.Concurrency = None, password_file: options.PasswordFile = None
) -> None:
    """Run jobs until stopped.

    SIGTERM or Ctrl-C lets the running jobs finish; a second signal stops them at once. With no
    SIPMARK_BROKER_URL it starts a broker of its own, and takes the jobs that wait in the ledger.
    """
    from sipmark_scheduler.embedded.child_processes import WORKER

    settings = options.for_service(concurrency=concurrency, password_file=password_file)
    if settings.broker_url:
        os.execve(WORKER[0], WORKER, os.environ | settings.variables())
    _serve(settings, with_periodic_tasks=False)


def scheduler() -> None:
    """Send jobs to the workers, answer requests, and run the nightly audit.

    Several may run at once. With no SIPMARK_BROKER_URL it starts a broker and workers of its own.
    """
    _serve(options.for_service(), with_periodic_tasks=True)


def _serve(settings: "Settings", *, with_periodic_tasks: bool) -> None:
    from sipmark.jobs.retry import START_SECONDS
    from sipmark_scheduler.embedded.stack import running

    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with running(settings, wait_seconds=START_SECONDS) as stack:
            stack.dispatch()
            if with_periodic_tasks:
                from sipmark_scheduler.dispatch.periodic import start_periodic_tasks

                start_periodic_tasks(stack)
                log.info("Scheduler started")
            stack.run_until_interrupted()
    except KeyboardInterrupt:
        log.info("Stopped")


def migrate(
    to: Annotated[
        str | None, typer.Option(metavar="REVISION", help="A revision or `base`. Default: latest.")
    ] = None,
    lose_data: Annotated[
        bool, typer.Option("--lose-data", help="Allow a downgrade, which drops tables.")
    ] = False,
    as_json: options.AsJson = False,
) -> None:
    """Bring the ledger's tables up to date.

    Every command does this when it starts. Downgrade only to return to an earlier release.
    """
    from sipmark.installation.system import System
    from sipmark.ledger import schema

    ledger = System.at(options.for_command()).ledger
    with ledger.read() as db:
        if schema.is_earlier(to, schema.revision(db)) and not lose_data:
            cause = f"A downgrade to {to} deletes the data of later revisions"
            raise UsageError(cause, "Back up the ledger, then add --lose-data.")
    before, after = schema.migrate(ledger, to)
    moved = {"ledger": ledger.name, "from": before, "to": after}
    output.show([moved], as_json, ("Ledger", "From", "To"), lambda row: [list(row.values())])
