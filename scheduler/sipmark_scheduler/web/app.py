"""The API and the console as one application, and the server that runs it."""

import asyncio
import socket
import threading
from contextlib import suppress
from importlib.metadata import version
from typing import cast

import uvicorn
from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse
from starlette.exceptions import HTTPException
from uvicorn.protocols.http.h11_impl import H11Protocol

from sipmark.errors import UsageError
from sipmark.records import Json
from sipmark_scheduler.operations.delivery import Delivery
from sipmark_scheduler.operations.waiting import JobWatcher
from sipmark_scheduler.service import periodic, webhooks
from sipmark_scheduler.service.mail_sender import MailSender
from sipmark_scheduler.service.runtime import Stack
from sipmark_scheduler.service.supervisor import STOP_SECONDS, Task
from sipmark_scheduler.service.webhooks import WebhookSettings
from sipmark_scheduler.web import api, console
from sipmark_scheduler.web.console import error_pages
from sipmark_scheduler.web.errors import as_http_error
from sipmark_scheduler.web.middleware import (
    Credentials,
    SecurityMiddleware,
    state_of,
)
from sipmark_scheduler.web.site import Site, WebSettings

_GRACE_SECONDS = STOP_SECONDS - 1  # for requests under way; the supervisor waits a little longer
_STALLED_SECONDS = 60  # until a client that takes nothing is dropped, as nginx does by default
_UNSENT_BYTES = 128 << 10  # that the kernel may hold for a connection; by judgement


class _Application(FastAPI):
    def openapi(self) -> Json:
        """With the token, which the middleware asks for and so no route declares."""
        schema = super().openapi()
        schema["components"]["securitySchemes"] = {"token": {"type": "http", "scheme": "bearer"}}
        return schema | {"security": [{"token": []}]}


def start(
    stack: Stack, listener: socket.socket, web: WebSettings, hooks: WebhookSettings, token: str
) -> None:
    """Serve HTTP, and run the jobs that it orders, as background tasks."""
    system, supervisor = stack.system, stack.supervisor
    watcher = JobWatcher(system.ledger, stack.broker, supervisor.stopping)
    delivery = Delivery(stack.service, watcher)
    site = Site(stack.service, web, hooks, Credentials(system.ledger, token), watcher, delivery)
    server = Server(build(site), supervisor.stopping)
    webhooks.register_receivers(system.ledger, hooks.webhook_urls)  # before the first order
    stack.dispatch()
    supervisor.start(
        Task("watcher", watcher.rounds, vital=True, quiet=True, at_end=watcher.wake_all),
        Task("discarding", delivery.discard_old, vital=True),
        # Audits and streams are left to a scheduler, whose settings for them this may lack.
        *(webhooks.tasks(system, hooks) if system.settings.broker_url else periodic.tasks(stack)),
        *(MailSender(system, delivery, site.mail).tasks() if site.mail.is_set else ()),
        Task("http", lambda: server.run([listener]), vital=True),
    )


def build(site: Site) -> FastAPI:
    app = _Application(
        title="sipmark",
        summary="Order marked copies of PDFs, and trace found ones.",
        version=version("sipmark"),
        docs_url=None,  # both would load their scripts from another host
        redoc_url=None,
        redirect_slashes=False,
        generate_unique_id_function=lambda route: route.name,
    )
    for kind in (HTTPException, RequestValidationError):  # the middleware catches all others
        app.add_exception_handler(kind, _error_response)
    app.state.site = site
    app.include_router(api.router)
    app.include_router(console.router, include_in_schema=False)
    app.add_middleware(SecurityMiddleware, credentials=site.credentials, on_error=_error_response)
    return app


def _error_response(request: Request, error: Exception) -> Response:
    """A failure as JSON for a program, and as a page for a person."""
    caller = state_of(request).caller
    failure = as_http_error(error, with_paths=caller is not None and caller.sees_paths)
    if error_pages.is_for_a_person(request):
        return error_pages.page_for(request, failure)
    return JSONResponse(failure.as_json(), failure.status_code, failure.headers)


def listen(host: str, port: int) -> socket.socket:
    try:
        family, *_, address = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
        listener = socket.create_server(address, family=family, backlog=2048)
    except (OSError, UnicodeError) as error:
        why = str(getattr(error, "strerror", None) or error).partition(" (while")[0]
        cause = f"Cannot listen on {host} port {port}: {why}"
        raise UsageError(cause, "Choose another --host or --port.") from None
    # asyncio sets this only on sockets of its own making. Without it an answer waits 40 ms.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    # With megabytes waiting there, a slow client would look like one that takes nothing.
    with suppress(AttributeError, OSError):  # not every system has this
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NOTSENT_LOWAT, _UNSENT_BYTES)
    return listener


def address_of(listener: socket.socket) -> str:
    host, port, *_ = listener.getsockname()
    return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"


class _Connection(H11Protocol):
    """It is dropped if its client stops reading, for which uvicorn has no limit."""

    _dropping: asyncio.TimerHandle | None = None

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        super().connection_made(cast(asyncio.Transport, transport))
        self.transport.set_write_buffer_limits(0)  # so that an answer's last bytes are timed too

    def pause_writing(self) -> None:
        super().pause_writing()
        self._dropping = self.loop.call_later(_STALLED_SECONDS, self.transport.abort)

    def resume_writing(self) -> None:
        super().resume_writing()
        if self._dropping:
            self._dropping.cancel()


class Server(uvicorn.Server):
    """To be run in a thread. It ends when `stopping` is set."""

    def __init__(self, app: FastAPI, stopping: threading.Event) -> None:
        config = uvicorn.Config(
            app,
            http=_Connection,
            ws="none",
            lifespan="off",
            log_config=None,
            access_log=False,  # it would show names and links; the middleware logs without them
            server_header=False,
            timeout_keep_alive=75,  # longer than proxies and clients hold a connection
            timeout_graceful_shutdown=_GRACE_SECONDS,
        )
        super().__init__(config)
        self._stopping = stopping

    async def on_tick(self, counter: int) -> bool:
        return await super().on_tick(counter) or self._stopping.is_set()
