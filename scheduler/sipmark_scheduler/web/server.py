"""Running the application beside the stack, so that both stop together."""

import socket
import threading

import uvicorn
from fastapi import FastAPI

from sipmark.errors import UsageError

_GRACE_SECONDS = 4  # a stack waits five for its threads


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
    return listener


def address_of(listener: socket.socket) -> str:
    host, port, *_ = listener.getsockname()
    return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"


class Server(uvicorn.Server):
    """To be run in a thread. It ends when `stopping` is set."""

    def __init__(self, app: FastAPI, stopping: threading.Event) -> None:
        config = uvicorn.Config(
            app,
            ws="none",
            lifespan="off",
            log_config=None,
            access_log=False,  # it would show names and links; the gate logs without them
            server_header=False,
            timeout_keep_alive=75,  # longer than proxies and clients hold a connection
            timeout_graceful_shutdown=_GRACE_SECONDS,
        )
        super().__init__(config)
        self._stopping = stopping

    async def on_tick(self, counter: int) -> bool:
        return await super().on_tick(counter) or self._stopping.is_set()
