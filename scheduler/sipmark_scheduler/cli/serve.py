"""`sipmark serve`."""

import logging
import signal
from typing import TYPE_CHECKING, Annotated

import typer

from sipmark_scheduler.cli import options, output

if TYPE_CHECKING:
    from sipmark_scheduler.dispatch.webhooks import WebhookSettings
    from sipmark_scheduler.embedded.stack import Stack
    from sipmark_scheduler.web.settings import WebSettings

log = logging.getLogger(__name__)

_EXAMPLES = """\b
Examples:
  sipmark serve
  SIPMARK_API_TOKEN=$(cat token) sipmark serve --host 0.0.0.0 --port 8000
"""


def register(app: typer.Typer) -> None:
    app.command(epilog=_EXAMPLES)(serve)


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
        from sipmark_scheduler.dispatch.webhooks import WebhookSettings
        from sipmark_scheduler.embedded.stack import running
        from sipmark_scheduler.web import app
        from sipmark_scheduler.web.credentials import Credentials
        from sipmark_scheduler.web.settings import WebSettings
        from sipmark_scheduler.web.site import Site

        web, webhooks = WebSettings.load(), WebhookSettings.load()
        with app.listen(host, port) as listener, running(settings) as stack:
            token = _operator_token(web)
            site = Site(stack.service, web, webhooks, Credentials(stack.system.ledger, token))
            http = app.Server(app.build(site), stack.stopping)
            _start_work(stack, webhooks)
            stack.start("http", lambda: http.run([listener]))
            shown = "" if web.api_token else f"\nToken for this run: {token}"
            print(f"Serving on {app.address_of(listener)}{shown}", flush=True)
            stack.run_until_interrupted()
    except KeyboardInterrupt:
        log.info("Stopped")


def _operator_token(web: "WebSettings") -> str:
    from sipmark.ledger.access.tokens import new_secret
    from sipmark_scheduler.dispatch.webhooks import SHORTEST_SECRET

    if web.api_token is None:
        return new_secret()
    if len(web.api_token) < SHORTEST_SECRET:
        output.complain("SIPMARK_API_TOKEN is short enough to guess. Choose a long, random one.")
    return web.api_token.get_secret_value()


def _start_work(stack: "Stack", webhooks: "WebhookSettings") -> None:
    from sipmark_scheduler.dispatch.periodic import start_periodic_tasks
    from sipmark_scheduler.dispatch.webhooks import register_receivers, start_sending

    stack.dispatch()
    if stack.system.settings.broker_url:
        # Audits and streams are left to the scheduler, whose settings for them this may lack.
        start_sending(stack, webhooks)
    else:
        register_receivers(stack.system.ledger, webhooks)  # before the first order can come
        start_periodic_tasks(stack)
