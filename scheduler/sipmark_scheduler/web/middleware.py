"""What every request passes before any route sees it, or any of its body is read.

Its caller is identified, and held to its rate. A route is closed unless it is listed here, and
takes a small body unless it asks for more.
"""

import hmac
import logging
import math
import threading
import time
from collections import defaultdict, deque
from collections.abc import Callable
from dataclasses import dataclass
from time import monotonic

from starlette.concurrency import run_in_threadpool
from starlette.datastructures import MutableHeaders
from starlette.requests import Request
from starlette.responses import Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from sipmark.ledger import tokens
from sipmark.ledger.database import Ledger
from sipmark.ledger.tokens import OPERATOR, Caller
from sipmark_scheduler.operations.delivery import DOWNLOADS
from sipmark_scheduler.web.errors import HttpError

log = logging.getLogger(__name__)

COOKIE = "sipmark_sign_in"
SIGN_IN = "/sign-in"
SMALL_BODY = 64 << 10  # room for any order or form, and cheap to hold for every connection
_MINUTE = 60
_PUBLIC_PATHS = ("/healthz", SIGN_IN)
_SECURITY_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cross-Origin-Opener-Policy": "same-origin",
    "Cache-Control": "no-store",
}


@dataclass
class RequestState:
    """What the middleware knows of a request. It is `request.state.sipmark`."""

    caller: Caller | None = None
    cookie: str | None = None  # if that is how the caller is known
    is_head: bool = False  # routes see such a request as GET
    most_bytes: int = SMALL_BODY
    limit: str = f"{SMALL_BODY >> 10} KB"

    def check_size(self, size: int) -> None:
        if size > self.most_bytes:
            raise self.too_large()

    def too_large(self) -> HttpError:
        return HttpError(413, f"The request is larger than the limit of {self.limit}", "Send less.")


def state_of(request: Request) -> RequestState:
    state: RequestState = request.state.sipmark
    return state


def is_api(request: Request) -> bool:
    path: str = request.scope["path"]
    return path.startswith("/v1/") or path in ("/healthz", "/metrics", "/openapi.json")


class Credentials:
    """What identifies a caller: a token, or a sign-in cookie.

    Nothing is remembered between requests, so a revoked token is refused at the very next.
    """

    def __init__(self, ledger: Ledger, operator_token: str) -> None:
        self._ledger = ledger
        self._operator = tokens.digest_of(operator_token)

    def of_token(self, secret: str) -> Caller | None:
        if hmac.compare_digest(tokens.digest_of(secret), self._operator):
            return OPERATOR
        with self._ledger.read() as db:
            return tokens.with_secret(db, secret)

    def of_cookie(self, cookie: str) -> Caller | None:
        with self._ledger.read() as db:
            return tokens.signed_in(db, self._digests(cookie))

    def sign_in(self, caller: Caller, seconds: float) -> str:
        """Gives the cookie."""
        cookie = tokens.new_secret()
        plain, operators = self._digests(cookie)
        with self._ledger.write() as db:
            tokens.sign_in(db, caller, operators if caller == OPERATOR else plain, seconds)
        return cookie

    def sign_out(self, cookie: str) -> None:
        with self._ledger.write() as db:
            tokens.sign_out(db, self._digests(cookie))

    def _digests(self, cookie: str) -> tuple[str, str]:
        # The operator's depends on SIPMARK_API_TOKEN, so changing that signs the operator out.
        return tokens.digest_of(f"token {cookie}"), tokens.digest_of(f"{self._operator} {cookie}")


def form_token(cookie: str) -> str:
    """What the console's forms carry. Another site may send the cookie, but cannot read it."""
    return tokens.digest_of(f"form {cookie}")


class SecurityMiddleware:
    def __init__(
        self,
        app: ASGIApp,
        credentials: Credentials,
        on_error: Callable[[Request, Exception], Response],
    ) -> None:
        self._app, self._credentials, self._on_error = app, credentials, on_error
        self._rates = RateLimiter()

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if is_head := scope["method"] == "HEAD":
            scope = {**scope, "method": "GET"}  # the server keeps its own, and so sends no body
        request, started = Request(scope), time.perf_counter()
        state = request.state.sipmark = RequestState(is_head=is_head)
        received = status = 0

        async def receive_within_limit() -> Message:
            nonlocal received
            declared = request.headers.get("content-length", "")
            state.check_size(int(declared) if declared.isdecimal() else 0)
            message = await receive()
            received += len(message.get("body", b""))
            state.check_size(received)
            return message

        async def send_with_headers(message: Message) -> None:
            nonlocal status
            if message["type"] == "http.response.start":
                status, headers = message["status"], MutableHeaders(scope=message)
                for name, value in _SECURITY_HEADERS.items():
                    headers.setdefault(name, value)
            await send(message)

        try:
            if scope["path"] not in _PUBLIC_PATHS and not scope["path"].startswith(DOWNLOADS):
                self._rates.admit(await run_in_threadpool(self._authenticate, request, state))
            await self._app(scope, receive_within_limit, send_with_headers)
        except Exception as error:
            if status:
                raise
            await self._on_error(request, error)(scope, receive, send_with_headers)
        _log(request, status, time.perf_counter() - started)

    def _authenticate(self, request: Request, state: RequestState) -> Caller:
        remedy = "Send `Authorization: Bearer TOKEN`."
        if header := request.headers.get("authorization"):
            scheme, _, secret = header.partition(" ")
            if scheme.lower() == "bearer":
                state.caller = self._credentials.of_token(secret.strip())
                if state.caller is None:
                    raise HttpError(401, "The token is wrong, or has been revoked", remedy)
                return state.caller
        # The API changes nothing for a cookie, which a browser might send on another site's behalf.
        cookie = request.cookies.get(COOKIE)
        if cookie and (request.method == "GET" or not is_api(request)):
            state.caller, state.cookie = self._credentials.of_cookie(cookie), cookie
        if state.caller is None:
            raise HttpError(401, "The request has no token", remedy)
        return state.caller


class RateLimiter:
    """Holds each token to its rate, in any sixty seconds. Refused requests do not count.

    Every server counts for itself.
    """

    def __init__(self) -> None:
        self._admitted: dict[int, deque[float]] = defaultdict(deque)  # times, by token
        self._lock = threading.Lock()

    def admit(self, caller: Caller) -> None:
        if caller.rate is None:
            return
        with self._lock:
            now, times = monotonic(), self._admitted[caller.id]
            while times and times[0] <= now - _MINUTE:
                times.popleft()
            if len(times) < caller.rate:
                times.append(now)
                return
            seconds = math.ceil(times[-caller.rate] + _MINUTE - now)
        cause = f"This token has used up its rate of {caller.rate:,} a minute"
        raise HttpError(429, cause, f"Try again in {seconds} s.", {"Retry-After": str(seconds)})


def _log(request: Request, status: int, seconds: float) -> None:
    # The route's pattern, because a path or a query may hold a name or a link's signature.
    route, caller = getattr(request.scope.get("route"), "path", None), state_of(request).caller
    fields = {"method": request.method, "route": route, "status": status}
    level = logging.DEBUG if request.method == "GET" and status < 400 else logging.INFO
    who = caller and caller.name
    log.log(level, "Request", extra=fields | {"caller": who, "ms": round(seconds * 1000)})
