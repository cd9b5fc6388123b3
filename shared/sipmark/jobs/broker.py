"""Redis, used only to wake processes: job ids go to workers, and notifications come back."""

import re
import ssl
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cached_property
from typing import TYPE_CHECKING, Any
from urllib.parse import quote

import redis
from redis.backoff import NoBackoff
from redis.connection import parse_url
from redis.exceptions import ClusterCrossSlotError, ClusterDownError, MovedError, NoPermissionError
from redis.retry import Retry

from sipmark.errors import UnavailableError, UsageError
from sipmark.jobs.kinds import Priority

if TYPE_CHECKING:
    import redis.asyncio
    from celery import Celery


QUEUE = "sipmark-jobs"
NEWS = "sipmark:news"
TASK = "sipmark.run_jobs"

_OF_CLUSTERS = (ClusterCrossSlotError, ClusterDownError, MovedError)
# Seconds. Without them, a Redis that stops answering would hold a process for ever.
_DEFAULTS = {"socket_connect_timeout": 5, "socket_timeout": 30}
_TRANSPORT_OPTIONS = (
    *_DEFAULTS,
    *("health_check_interval", "socket_keepalive", "retry_on_timeout", "client_name"),
)
_CERTIFICATE_CHECKS = {
    "required": ssl.CERT_REQUIRED,
    "optional": ssl.CERT_OPTIONAL,
    "none": ssl.CERT_NONE,
}


def celery_app(url: str) -> "Celery":
    """A Celery application with the settings that both ends of the queue must share."""
    from celery import Celery

    app = Celery("sipmark", set_as_current=False, fixups=[])
    app.conf.update(
        BrokerUrl(url).celery_settings(),
        accept_content=["json"],
        task_serializer="json",
        task_default_queue=QUEUE,
        task_ignore_result=True,
        task_publish_retry=False,
    )
    return app


@contextmanager
def outages() -> Iterator[None]:
    """Turns the failures of a Redis client into UnavailableError."""
    try:
        yield
    except (redis.RedisError, OSError) as error:
        raise _unavailable(error) from error


class Broker:
    def __init__(self, url: str) -> None:
        self.url = url
        self.redis = BrokerUrl(url).client()

    @cached_property
    def _celery(self) -> "Celery":
        app = celery_app(self.url)
        app.conf.broker_transport_options["max_retries"] = 0  # callers have their own back-off
        return app

    @contextmanager
    def reaching(self) -> Iterator[redis.Redis]:
        """The client, with its failures turned into UnavailableError."""
        with outages():
            yield self.redis

    def ping(self) -> None:
        """Check that Redis answers, and that it can serve all the queues in one command."""
        with self.reaching() as client:
            try:
                client.exists(*map(queue_of, Priority))
            except redis.ResponseError as error:
                if isinstance(error, _OF_CLUSTERS) or "cluster mode" in str(error):
                    raise UsageError(
                        "Redis is in cluster mode, which sipmark does not support",
                        "Set SIPMARK_BROKER_URL to a Redis with cluster mode off.",
                    ) from error
                raise

    def backlog(self) -> dict[Priority, int]:
        """How many messages wait in Redis."""
        with self.reaching() as client, client.pipeline(transaction=False) as pipe:
            for priority in Priority:
                pipe.llen(queue_of(priority))
            return dict(zip(Priority, pipe.execute(), strict=True))

    def send(self, bundles: Iterable[Sequence[int]], priority: Priority) -> None:
        """Send one Celery message for each bundle of job ids."""
        from kombu.exceptions import KombuError

        try:
            with self.reaching(), self._celery.producer_or_acquire() as producer:
                for bundle in bundles:
                    self._celery.send_task(
                        TASK,
                        [list(bundle)],
                        queue=queue_of(priority),
                        producer=producer,
                        ignore_result=True,
                    )
        except KombuError as error:
            raise _unavailable(error) from error

    def announce(self) -> None:
        """Tell whoever listens that the ledger's jobs changed. They also look unasked."""
        with suppress(UnavailableError), self.reaching() as client:
            client.publish(NEWS, "")


class BrokerUrl:
    """SIPMARK_BROKER_URL, read once for two clients.

    redis-py and Celery's kombu each have their own options and their own spelling of them. A URL
    may use either, and both clients are set up from what is read here.
    """

    def __init__(self, url: str) -> None:
        url = re.sub(r"(?<=[?&])virtual_host=", "db=", url.replace("redis+socket://", "unix://", 1))
        try:
            self._options: dict[str, Any] = _DEFAULTS | parse_url(url)  # type: ignore[no-untyped-call]
            if url.startswith("rediss://"):  # left to itself, Celery would check no certificate
                check = self._options.get("ssl_cert_reqs", "required").lower().removeprefix("cert_")
                self._options["ssl_cert_reqs"] = _CERTIFICATE_CHECKS[check]
        except (ValueError, KeyError):
            remedy = "Write it like redis://host:6379/0."
            raise UsageError("SIPMARK_BROKER_URL cannot be understood", remedy) from None
        if "path" in self._options:
            self._options.pop("socket_keepalive", None)  # means nothing to a local socket

    def client(self) -> redis.Redis:
        options: dict[str, Any] = {**self._options, "retry": Retry(NoBackoff(), 1)}
        pool = redis.ConnectionPool(**options)
        try:
            pool.connection_class(**pool.connection_kwargs)  # connects to nothing yet
        except (TypeError, redis.RedisError) as error:
            option = re.search(r"argument '(\w+)'", str(error))
            raise UsageError(
                f"SIPMARK_BROKER_URL has an unusable option: {option[1] if option else error}",
                "Remove it. Options that start with ssl_ need rediss://.",
            ) from None
        return redis.Redis.from_pool(pool)

    def async_client(self) -> "redis.asyncio.Redis":
        from redis import asyncio as aio
        from redis.asyncio.retry import Retry

        kind = self.client().connection_pool.connection_class  # which also checks the options
        # Each request that is waited for holds a connection, so the pool has no limit of its own.
        options: dict[str, Any] = {"max_connections": 2**31, **self._options}
        options |= {"connection_class": getattr(aio, kind.__name__), "retry": Retry(NoBackoff(), 1)}
        return aio.Redis.from_pool(aio.ConnectionPool(**options))

    def celery_settings(self) -> dict[str, Any]:
        options = self._options
        transport = {name: options[name] for name in _TRANSPORT_OPTIONS if name in options}
        tls = {name: value for name, value in options.items() if name.startswith("ssl_")}
        return {
            # CELERY_BROKER_URL, set for some other program, would win over plain `broker_url`.
            "broker_read_url": self._without_options(),
            "broker_write_url": self._without_options(),
            # Each priority is a queue of its own, so that a process can listen to just one.
            "broker_transport_options": {"priority_steps": [0], **transport},
            "broker_use_ssl": tls or False,
        }

    def _without_options(self) -> str:
        options, database = self._options, self._options.get("db", 0)
        user, password = (
            quote(options.get(name, ""), safe="") for name in ("username", "password")
        )
        login = f"{user}:{password}@" if user or password else ""
        if "path" in options:
            return f"redis+socket://{login}{quote(options['path'])}?virtual_host={database}"
        host = options.get("host", "localhost")
        address = f"[{host}]" if ":" in host else host
        return f"redis://{login}{address}:{options.get('port', 6379)}/{database}"


def queue_of(priority: Priority) -> str:
    return f"{QUEUE}:{priority.value}" if priority else QUEUE


def _unavailable(error: Exception) -> UnavailableError:
    if isinstance(error, NoPermissionError | redis.AuthenticationError):
        remedy = "Check the user and password in SIPMARK_BROKER_URL, and that user's ACL."
        return UnavailableError(f"The broker denies access: {error}", remedy)
    return UnavailableError(
        f"Cannot reach the broker: {error}", "Check that Redis runs at SIPMARK_BROKER_URL."
    )
