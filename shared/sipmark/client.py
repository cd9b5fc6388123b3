"""Order copies and traces from another service. It needs only Redis, and loads no PDF library."""

import json
import os
import secrets
import time
from collections.abc import Sequence
from typing import Any, Generic, Literal, NotRequired, Self, TypedDict, TypeVar, cast

from sipmark.errors import UnavailableError, UsageError
from sipmark.jobs.broker import Broker

__all__ = ["Client", "CopyAnswer", "Match", "Pending", "TraceAnswer"]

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


def is_key(key: object) -> bool:
    if not isinstance(key, str) or not key.strip() or "\0" in key:
        return False
    encoded = key.encode(errors="replace")
    return encoded.decode() == key and len(encoded) <= MOST_KEY_BYTES


class Pending(Generic[Answer]):
    """A request that has been sent."""

    def __init__(self, broker: Broker, request: dict[str, Any]) -> None:
        self.key: str = request["key"]
        self._broker, self._request = broker, json.dumps(request)
        self._answer: Answer | None = None
        self._send()

    def wait(self, timeout: float | None = None) -> Answer:
        """The answer, through any outage. After TimeoutError it may be waited for again."""
        deadline = time.monotonic() + (float("inf") if timeout is None else timeout)
        interval = _ASK_AGAIN_SECONDS
        ask_at = time.monotonic() + interval
        while self._answer is None:
            listen = min(_LISTEN_SECONDS, max(0.001, deadline - time.monotonic()))
            try:
                # Redis may have lost the request or its answer, and asking twice is harmless.
                if time.monotonic() >= ask_at:
                    self._send()
                    interval = min(2 * interval, 600)
                    ask_at = time.monotonic() + interval
                unread = self._listen(listen)
            except UnavailableError:
                ask_at, unread = 0, False
                time.sleep(listen)
            if self._answer is None and not unread and time.monotonic() >= deadline:
                raise TimeoutError(f"There is no answer to {self.key} yet")
        return self._answer

    def _send(self) -> None:
        with self._broker.reaching() as redis, redis.pipeline() as together:
            together.xrevrange(RESULTS, count=1)
            together.xadd(REQUESTS, {"json": self._request})
            latest, _ = together.execute()
        self._after = latest[0][0] if latest else b"0"

    def _listen(self, seconds: float) -> bool:
        """Whether more answers may be waiting to be read."""
        with self._broker.reaching() as redis:
            read: Any = redis.xread({RESULTS: self._after}, _PAGE, round(seconds * 1000))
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


class Client:
    """Paths are as the scheduler and the workers see them, and must lie in their SIPMARK_ROOTS.

    A request under a `key` that was used before gets the first answer. With Redis out of reach,
    sending raises UnavailableError.
    """

    def __init__(self, url: str) -> None:
        self._broker = Broker(url)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._broker.redis.close()

    def embed(
        self,
        source: str | os.PathLike[str],
        out: str | os.PathLike[str],
        recipient: str | None = None,
        *,
        key: str | None = None,
        identifier: str | None = None,
        number: int | None = None,
        methods: Sequence[str] | None = None,
        break_signatures: bool = False,
        keep_images: bool = False,
        stamp: str | None = None,
        stamp_pages: str | None = None,
        stamp_style: str | None = None,
    ) -> Pending[CopyAnswer]:
        """Order a copy of one PDF, as `sipmark mark` makes it."""
        request = _request("embed", source, key) | {
            "out": os.fspath(out),
            "recipient": recipient,
            "identifier": identifier,
            "number": number,
            "methods": None if methods is None else list(methods),
            "break_signatures": break_signatures,
        }
        # A scheduler of release 0.1.0 refuses these fields, so they are sent only when they count.
        later = {
            "keep_images": keep_images or None,
            "stamp": stamp,
            "stamp_pages": stamp_pages,
            "stamp_style": stamp_style,
        }
        request |= {name: value for name, value in later.items() if value is not None}
        return Pending(self._broker, request)

    def extract(
        self, source: str | os.PathLike[str], *, key: str | None = None
    ) -> Pending[TraceAnswer]:
        """Ask whose copy a found PDF or picture is."""
        return Pending(self._broker, _request("extract", source, key))


def _request(action: str, source: str | os.PathLike[str], key: str | None) -> dict[str, Any]:
    key = secrets.token_hex(16) if key is None else key
    if not is_key(key):
        raise UsageError("The key is not usable", f"Give text of 1 to {MOST_KEY_BYTES} bytes.")
    return {"key": key, "action": action, "source": os.fspath(source)}
