"""Order copies and traces from another service. It needs only Redis, and loads no PDF library."""

import asyncio
import json
import os
import secrets
import time
from collections.abc import Coroutine, Mapping, Sequence
from typing import Any, Generic, Literal, NotRequired, Self, TypedDict, TypeVar, cast

from redis import Redis
from redis.asyncio import Redis as AsyncRedis

from sipmark.errors import UnavailableError, UsageError
from sipmark.jobs.broker import BrokerUrl, outages

__all__ = ["AsyncClient", "AsyncPending", "Client", "CopyAnswer", "Match", "Pending", "TraceAnswer"]

REQUESTS = "sipmark:requests"
RESULTS = "sipmark:results"
MOST_KEY_BYTES = 2000  # as for all text that the ledger indexes

_PAGE = 500  # answers read at once, so that a long stream comes in parts
_LISTEN_SECONDS = 1  # of one blocking read, well within the connection's timeout
_ASK_AGAIN_SECONDS = 30  # before a request is first sent again; chosen by judgement


class CopyAnswer(TypedDict):
    """A rejected request has only the first three fields."""

    key: str
    status: Literal["marked", "refused", "failed"]
    reason: str | None
    number: NotRequired[int | None]
    source: NotRequired[str]
    output: NotRequired[str | None]
    recipient: NotRequired[str | None]
    identifier: NotRequired[str | None]
    columns: NotRequired[dict[str, str]]
    methods: NotRequired[list[str]]
    sha256: NotRequired[str | None]
    stamp: NotRequired[str | None]


class Match(TypedDict):
    number: int
    recipient: str | None
    identifier: str | None
    columns: NotRequired[dict[str, str]]
    source: str
    methods: list[str]
    false_match: float
    transferable: NotRequired[bool]  # it rests only on marks that can be moved between pages


class Title(TypedDict):
    title: str
    identifier: str | None
    master: str
    pages: list[int]
    found_as: Literal["copy", "master", "unmarked", "unclear"]


class TraceAnswer(TypedDict):
    """A rejected request has only the first three fields."""

    key: str
    status: Literal["traced", "inconclusive", "unmarked", "error", "refused", "failed"]
    reason: str | None
    file: NotRequired[str]
    matches: NotRequired[list[Match]]
    titles: NotRequired[list[Title]]


Answer = TypeVar("Answer", CopyAnswer, TraceAnswer)
SentCopy = TypeVar("SentCopy")
SentTrace = TypeVar("SentTrace")


def is_key(key: object) -> bool:
    if not isinstance(key, str) or not key.strip() or "\0" in key:
        return False
    encoded = key.encode(errors="replace")
    return encoded.decode() == key and len(encoded) <= MOST_KEY_BYTES


class _Exchange(Generic[Answer]):
    """A request and the search for its answer, but for the talking to Redis."""

    def __init__(self, request: dict[str, Any]) -> None:
        self.key: str = request["key"]
        self._request = json.dumps(request)
        self._answer: Answer | None = None
        self._after = b"0"  # the latest entry of the answers that cannot be ours

    def _add_sending(self, pipeline: Any) -> None:
        pipeline.xrevrange(RESULTS, count=1)
        pipeline.xadd(REQUESTS, {"json": self._request})

    def _note_sent(self, replies: list[Any]) -> None:
        latest, _ = replies
        self._after = latest[0][0] if latest else b"0"

    def _find_answer(self, read: Any) -> bool:
        """Whether more answers may be waiting to be read."""
        entries = read[0][1] if read else []
        for entry, fields in entries:
            self._after = entry
            try:
                if (answer := json.loads(fields[b"json"]))["key"] == self.key:
                    self._answer = cast(Answer, answer)
                    break
            except (ValueError, LookupError, TypeError, RecursionError):
                continue  # anyone can write to the stream
        return len(entries) == _PAGE


class _Wait:
    """The timing of one call of `wait`."""

    def __init__(self, key: str, timeout: float | None) -> None:
        self._key, self._interval = key, _ASK_AGAIN_SECONDS
        self._deadline = time.monotonic() + (float("inf") if timeout is None else timeout)
        self._ask_at = time.monotonic() + self._interval

    @property
    def listen_seconds(self) -> float:
        return min(_LISTEN_SECONDS, max(0.001, self._deadline - time.monotonic()))

    @property
    def should_ask_again(self) -> bool:
        """Redis may have lost the request or its answer, and asking twice is harmless."""
        return time.monotonic() >= self._ask_at

    def note_asked(self) -> None:
        self._interval = min(2 * self._interval, 600)
        self._ask_at = time.monotonic() + self._interval

    def note_outage(self) -> None:
        self._ask_at = 0

    def check_deadline(self) -> None:
        if time.monotonic() >= self._deadline:
            raise TimeoutError(f"There is no answer to {self._key} yet")


class Pending(_Exchange[Answer]):
    """A request that has been sent."""

    def __init__(self, redis: Redis, request: dict[str, Any]) -> None:
        super().__init__(request)
        self._redis = redis

    def wait(self, timeout: float | None = None) -> Answer:
        """The answer, through any outage. After TimeoutError it may be waited for again."""
        wait = _Wait(self.key, timeout)
        while self._answer is None:
            try:
                if wait.should_ask_again:
                    self._send()
                    wait.note_asked()
                with outages():
                    block = round(wait.listen_seconds * 1000)
                    read = self._redis.xread({RESULTS: self._after}, _PAGE, block)
            except UnavailableError:
                wait.note_outage()
                read = None
                time.sleep(wait.listen_seconds)
            if not self._find_answer(read) and self._answer is None:
                wait.check_deadline()
        return self._answer

    def _send(self) -> Self:
        with outages(), self._redis.pipeline() as together:
            self._add_sending(together)
            self._note_sent(together.execute())
        return self


class AsyncPending(_Exchange[Answer]):
    """`Pending` for asyncio."""

    def __init__(self, redis: AsyncRedis, request: dict[str, Any]) -> None:
        super().__init__(request)
        self._redis = redis

    async def wait(self, timeout: float | None = None) -> Answer:
        """After it is cancelled, too, it may be waited for again."""
        wait = _Wait(self.key, timeout)
        while self._answer is None:
            try:
                if wait.should_ask_again:
                    await self._send()
                    wait.note_asked()
                with outages():
                    block = round(wait.listen_seconds * 1000)
                    read = await self._redis.xread({RESULTS: self._after}, _PAGE, block)
            except UnavailableError:
                wait.note_outage()
                read = None
                await asyncio.sleep(wait.listen_seconds)
            if not self._find_answer(read) and self._answer is None:
                wait.check_deadline()
        return self._answer

    async def _send(self) -> Self:
        with outages():
            async with self._redis.pipeline() as together:
                self._add_sending(together)
                self._note_sent(await together.execute())
        return self


class _Requests(Generic[SentCopy, SentTrace]):
    """What both clients can ask for."""

    def _send(self, request: dict[str, Any]) -> object:
        raise NotImplementedError

    def embed(
        self,
        source: str | os.PathLike[str] | None = None,
        out: str | os.PathLike[str] | None = None,
        recipient: str | None = None,
        *,
        title: str | None = None,
        key: str | None = None,
        identifier: str | None = None,
        columns: Mapping[str, str] | None = None,
        number: int | None = None,
        methods: Sequence[str] | None = None,
        break_signatures: bool = False,
        keep_images: bool = False,
        stamp: str | None = None,
        stamp_pages: str | None = None,
        stamp_style: str | None = None,
    ) -> SentCopy:
        """Order a copy of one PDF, or of a `title` in the ledger, as `sipmark mark` makes it."""
        if out is None or (source is None) == (title is None):
            raise UsageError("An order needs `out`, and either `source` or `title`")
        request = _request("embed", source, key) | {
            "out": os.fspath(out),
            "recipient": recipient,
            "identifier": identifier,
            "number": number,
            "methods": None if methods is None else list(methods),
            "break_signatures": break_signatures,
        }
        # Schedulers of earlier releases refuse these fields, so they are sent only if used.
        later = {
            "title": title,
            "columns": dict(columns) if columns else None,
            "keep_images": keep_images or None,
            "stamp": stamp,
            "stamp_pages": stamp_pages,
            "stamp_style": stamp_style,
        }
        request |= {name: value for name, value in later.items() if value is not None}
        return cast(SentCopy, self._send(request))

    def extract(self, source: str | os.PathLike[str], *, key: str | None = None) -> SentTrace:
        """Ask whose copy a found PDF or picture is."""
        return cast(SentTrace, self._send(_request("extract", source, key)))


class Client(_Requests[Pending[CopyAnswer], Pending[TraceAnswer]]):
    """Paths are as the scheduler and the workers see them, and must lie in their SIPMARK_ROOTS.

    A request under a `key` that was used before gets the first answer. With Redis out of reach,
    sending raises UnavailableError.
    """

    def __init__(self, url: str) -> None:
        self._redis = BrokerUrl(url).client()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._redis.close()

    def _send(self, request: dict[str, Any]) -> object:
        return Pending(self._redis, request)._send()


class AsyncClient(
    _Requests[
        Coroutine[Any, Any, AsyncPending[CopyAnswer]],
        Coroutine[Any, Any, AsyncPending[TraceAnswer]],
    ]
):
    """`Client` for asyncio: `embed`, `extract`, `wait` and `close` are awaited."""

    def __init__(self, url: str) -> None:
        self._redis = BrokerUrl(url).async_client()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def close(self) -> None:
        await self._redis.aclose()

    aclose = close  # the name that `contextlib.aclosing` uses

    def _send(self, request: dict[str, Any]) -> object:
        return AsyncPending(self._redis, request)._send()


def _request(action: str, source: str | os.PathLike[str] | None, key: str | None) -> dict[str, Any]:
    key = secrets.token_hex(16) if key is None else key
    if not is_key(key):
        raise UsageError("The key is not usable", f"Give text of 1 to {MOST_KEY_BYTES} bytes.")
    return {"key": key, "action": action} | (
        {} if source is None else {"source": os.fspath(source)}
    )
