"""Taking requests off one stream, and putting answers on the other.

A request leaves Redis only once the ledger has it. An answer is owed until Redis has taken it.
"""

import json
import logging
import secrets
from collections.abc import Mapping
from typing import Any

from pydantic import Field
from redis import Redis, ResponseError

from sipmark.app.process_limits import unexpected_error
from sipmark.app.settings import EnvironmentSettings
from sipmark.client import REQUESTS, RESULTS
from sipmark.errors import RefusedError, SipmarkError, UnavailableError
from sipmark.jobs.broker import Broker
from sipmark.ledger.database import Ledger
from sipmark.ledger.queue import requests as stream_requests
from sipmark.ledger.queue.requests import KeyConflictError
from sipmark.ledger.values import storable
from sipmark.records import Json, Status
from sipmark_scheduler.operations.jobs import Service
from sipmark_scheduler.streams import requests
from sipmark_scheduler.streams.requests import Roots

log = logging.getLogger(__name__)

GROUP = "sipmark"
# All schedulers read under one name, so those that stop leave no names behind in Redis.
CONSUMER = "scheduler"
_AT_ONCE = 16  # few, as those that a dead scheduler held wait for a lease's time
_LISTEN_MILLISECONDS = 500  # also how long a stop may have to wait for this task
# What Redis says before the first start, and after it has been emptied.
_NO_GROUP = ("NOGROUP", "UNBLOCKED", "WRONGTYPE")

Fields = Mapping[bytes, bytes]


def rename_non_stream(redis: Redis, stream: str) -> None:
    """Move aside a list or a string that someone has put under a stream's name."""
    if redis.type(stream) not in (b"stream", b"none"):
        redis.rename(stream, aside := f"{stream}:misplaced:{secrets.token_hex(4)}")
        log.warning("%s was not a stream, and has been renamed %s", stream, aside)


class Inbox:
    def __init__(self, service: Service, broker: Broker) -> None:
        self._service, self._broker = service, broker
        self._ledger, self._settings = service.system.ledger, service.system.settings
        self._roots = Roots(service.system)

    def take_some(self) -> None:
        """First those that have been left pending for a lease's time, then new ones."""
        with self._broker.reaching() as redis:
            try:
                entries = self._abandoned(redis) + self._fresh(redis)
            except ResponseError as error:
                if not any(sign in str(error) for sign in _NO_GROUP):
                    raise
                self._join(redis)
                return
        for entry, fields, deliveries in entries:
            if self._record(entry.decode(), fields, deliveries):
                with self._broker.reaching() as redis, redis.pipeline() as pipeline:
                    pipeline.xack(REQUESTS, GROUP, entry)
                    pipeline.xdel(REQUESTS, entry)
                    pipeline.execute()

    @staticmethod
    def _join(redis: Redis) -> None:
        rename_non_stream(redis, REQUESTS)
        try:
            redis.xgroup_create(REQUESTS, GROUP, id="0", mkstream=True)
        except ResponseError as error:
            if not str(error).startswith("BUSYGROUP"):
                raise

    def _abandoned(self, redis: Redis) -> list[tuple[bytes, Fields, int]]:
        idle = max(1, round(self._settings.lease_seconds * 1000))
        pending: Any = redis.xpending_range(REQUESTS, GROUP, "-", "+", _AT_ONCE, idle=idle)
        deliveries = {each["message_id"]: each["times_delivered"] + 1 for each in pending}
        if not deliveries:
            return []
        claimed: Any = redis.xclaim(REQUESTS, GROUP, CONSUMER, idle, list(deliveries))
        return [(entry, fields, deliveries[entry]) for entry, fields in claimed if entry]

    @staticmethod
    def _fresh(redis: Redis) -> list[tuple[bytes, Fields, int]]:
        read: Any = redis.xreadgroup(
            GROUP, CONSUMER, {REQUESTS: ">"}, _AT_ONCE, _LISTEN_MILLISECONDS
        )
        return [(entry, fields, 1) for entry, fields in read[0][1]] if read else []

    def _record(self, entry: str, fields: Fields, deliveries: int) -> bool:
        """False if it has to wait, as for a bucket that is out of reach. Others go on."""
        request: Json = {}
        key: str | None = None
        outcome: int | Json | None = None
        try:
            key = requests.key_of(request := requests.decode(fields))
        except RefusedError as error:
            # A number for a key is a likely mistake, and its sender will be looking for it.
            echo = request.get("key") if isinstance(request.get("key"), int) else None
            outcome = _error_answer(Status.REFUSED, error) | {"key": echo, "entry": entry}
        if key is not None:
            with self._ledger.read() as db:
                known, outcome = stream_requests.is_known(db, key), stream_requests.job_of(db, key)
            if not (known or outcome or (outcome := self._order(request, key, deliveries))):
                return False
        with self._ledger.write(alone=stream_requests.LOCK) as db:
            stream_requests.record(db, entry, key, outcome)
        job = outcome if isinstance(outcome, int) else None
        log.info("Request recorded", extra={"entry": entry, "job": job})
        return True

    def _order(self, request: Json, key: str, deliveries: int) -> int | Json | None:
        try:
            return requests.order(self._service, self._roots, request, stream_requests.job_key(key))
        except KeyConflictError as conflict:
            return conflict.job
        except UnavailableError as error:
            if deliveries > self._settings.outage_retries:
                return _error_answer(Status.FAILED, error)
            log.warning("%s The request will be tried again.", error)
            return None
        except SipmarkError as error:
            return _error_answer(Status.REFUSED, error)
        except OSError as error:
            return _error_answer(Status.REFUSED, f"Cannot use its paths: {error.strerror}.")
        except Exception as error:
            log.exception("A request met an unknown error")
            return _error_answer(Status.FAILED, unexpected_error(error))


def _error_answer(status: Status, reason: object) -> Json:
    return {"status": status.value, "reason": storable(str(reason))[:2500]}


class StreamSettings(EnvironmentSettings):
    answers_kept: int = Field(100_000, ge=1, le=10**9)


def answer_some(ledger: Ledger, broker: Broker, kept: int) -> bool:
    """False if none was ready."""
    with ledger.read() as db:
        ready = stream_requests.answerable(db)
    if not ready:
        return False
    with broker.reaching() as redis, redis.pipeline() as pipeline:
        rename_non_stream(redis, RESULTS)  # which also finds an outage before the ledger is locked
        # A crash between Redis and the commit sends an answer twice, and never loses one.
        with ledger.write(alone=stream_requests.LOCK) as db:
            for owed in stream_requests.owed_answers(db, ready):
                stream_requests.set_answered(db, owed)
                fields = json.dumps({"key": owed.key} | owed.answer)
                for _ in range(owed.times):
                    pipeline.xadd(RESULTS, {"json": fields}, maxlen=kept, approximate=False)
            pipeline.execute()
    return True
