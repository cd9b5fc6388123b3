"""`sipmark serve`, `worker`, `scheduler` and `migrate`."""

import logging
import os
import re
import signal
from typing import TYPE_CHECKING, Annotated

import typer

from sipmark.errors import UsageError
from sipmark_scheduler.cli import options, output

if TYPE_CHECKING:
    from sipmark.app.settings import Settings
    from sipmark_scheduler.web.site import WebSettings

log = logging.getLogger(__name__)

_SERVICE = "SIPMARK_BROKER_URL=redis://localhost:6379/0 sipmark"


_SERVE_EXAMPLES = """\b
Examples:
  sipmark serve
  SIPMARK_API_TOKEN=$(cat token) sipmark serve --host 0.0.0.0 --port 8000
"""


def register(app: typer.Typer) -> None:
    app.command(epilog=_SERVE_EXAMPLES)(serve)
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
    from sipmark_scheduler.service.child_processes import WORKER

    settings = options.for_service(concurrency=concurrency, password_file=password_file)
    if settings.broker_url:
        os.execve(WORKER[0], WORKER, os.environ | settings.variables())
    _run_service(settings, periodic_tasks=False)


def scheduler() -> None:
    """Send jobs to workers, answer requests, and audit nightly.

    Several may run at once. With no SIPMARK_BROKER_URL it starts a broker and workers of its own.
    """
    _run_service(options.for_service(), periodic_tasks=True)


def _run_service(settings: "Settings", *, periodic_tasks: bool) -> None:
    from sipmark_scheduler.service.runtime import running

    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with running(settings, service=True) as stack:
            stack.dispatch()
            if periodic_tasks:
                from sipmark_scheduler.service import periodic

                stack.supervisor.start(*periodic.tasks(stack))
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
    from sipmark.app.system import System
    from sipmark.ledger import schema

    system = System.at(options.for_command())
    ledger = system.ledger
    with ledger.read() as db:
        if schema.is_earlier(to, schema.revision(db)) and not lose_data:
            cause = f"A downgrade to {to} deletes the data of later revisions"
            raise UsageError(cause, "Back up the ledger, then add --lose-data.")
    before, after = schema.migrate(ledger, to)
    if schema.is_earlier(after, before):
        from sipmark.app.sealing import hand_back

        hand_back(ledger, system.keyring, after)
    moved = {"ledger": ledger.name, "from": before, "to": after}
    output.show([moved], as_json, ("Ledger", "From", "To"), lambda row: [list(row.values())])


def serve(
    host: Annotated[str, typer.Option(metavar="ADDRESS", help="Where to listen.")] = "127.0.0.1",
    port: Annotated[
        int, typer.Option(metavar="N", min=0, max=65535, help="0 picks any free port.")
    ] = 8000,
    concurrency: options.Concurrency = None,
    password_file: options.PasswordFile = None,
) -> None:
    """Serve the HTTP API and the console.

    With no SIPMARK_API_TOKEN it makes a token for this run and shows it. With no
    SIPMARK_BROKER_URL it is its own scheduler, and starts a broker and workers too.
    """
    settings = options.for_service(concurrency=concurrency, password_file=password_file)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        from sipmark_scheduler.service.runtime import running
        from sipmark_scheduler.service.webhooks import WebhookSettings
        from sipmark_scheduler.web import app
        from sipmark_scheduler.web.site import WebSettings

        web, webhooks = WebSettings.load(), WebhookSettings.load()
        with (
            app.listen(host, port) as listener,
            running(settings, service=True) as stack,
        ):
            token = _operator_token(web)
            app.start(stack, listener, web, webhooks, token)
            print(_greeting(app.address_of(listener), web, token), flush=True)
            stack.run_until_interrupted()
    except KeyboardInterrupt:
        log.info("Stopped")


def _greeting(address: str, web: "WebSettings", token: str) -> str:
    shown = [] if web.api_token else [f"Token for this run: {token}"]
    anywhere = re.sub(r"//(0\.0\.0\.0|\[::\]):", "//localhost:", address)
    which = "the token in SIPMARK_API_TOKEN" if web.api_token else "that token"
    how = f"For the console, open {web.public_url or anywhere} and sign in with {which}."
    return "\n".join([f"Serving on {address}", *shown, how])


def _operator_token(web: "WebSettings") -> str:
    from sipmark.ledger.tokens import new_secret
    from sipmark_scheduler.service.webhooks import SHORTEST_SECRET

    if web.api_token is None:
        return new_secret()
    if len(web.api_token) < SHORTEST_SECRET:
        output.complain("SIPMARK_API_TOKEN is short enough to guess. Choose a long, random one.")
    return web.api_token.get_secret_value()
