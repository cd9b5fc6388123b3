"""Redis, used only to wake processes: job ids go to workers, and notifications come back."""

import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cached_property
from typing import TYPE_CHECKING

import redis
from redis.backoff import NoBackoff
from redis.retry import Retry

from sipmark.errors import UnavailableError, UsageError
from sipmark.jobs.contracts import Priority

if TYPE_CHECKING:
    from celery import Celery

QUEUE = "sipmark-jobs"  # with no colon, which parts it from the priority
NEWS = "sipmark:news"
TASK = "sipmark.run_jobs"


def celery_app(url: str) -> "Celery":
    """A Celery application with the settings that both ends of the queue must share."""
    from celery import Celery

    if url.startswith("redis+socket://"):
        url = re.sub(r"(?<=[?&])db=", "virtual_host=", url)
    elif url.startswith("rediss://") and "ssl_cert_reqs=" not in url:
        url += f"{'&' if '?' in url else '?'}ssl_cert_reqs=required"  # Celery would check nothing
    app = Celery("sipmark", set_as_current=False, fixups=[])
    app.conf.update(
        # CELERY_BROKER_URL, set for some other program, would win over plain `broker_url`.
        broker_read_url=url,
        broker_write_url=url,
        accept_content=["json"],
        task_serializer="json",
        task_default_queue=QUEUE,
        task_ignore_result=True,
        task_publish_retry=False,
        broker_transport_options={"sep": ":", "socket_connect_timeout": 5, "socket_timeout": 30},
    )
    return app


class Broker:
    def __init__(self, url: str) -> None:
        self.url = url
        try:
            self.redis = redis.Redis.from_url(
                url.replace("redis+socket://", "unix://", 1).replace("virtual_host=", "db="),
                socket_connect_timeout=5,
                socket_timeout=30,
                retry=Retry(NoBackoff(), 1),
            )
        except ValueError:
            remedy = "Write it like redis://host:6379/0."
            raise UsageError("SIPMARK_BROKER_URL cannot be understood", remedy) from None

    @cached_property
    def _celery(self) -> "Celery":
        app = celery_app(self.url)
        app.conf.broker_transport_options["max_retries"] = 0  # callers have their own back-off
        return app

    @contextmanager
    def reaching(self) -> Iterator[redis.Redis]:
        """The client, with its failures turned into UnavailableError."""
        try:
            yield self.redis
        except (redis.RedisError, OSError) as error:
            raise _unavailable(error) from error

    def ping(self) -> None:
        with self.reaching() as client:
            client.ping()

    def backlog(self) -> dict[Priority, int]:
        """How many messages wait in Redis."""
        with self.reaching() as client, client.pipeline(transaction=False) as pipe:
            for priority in Priority:
                pipe.llen(f"{QUEUE}:{priority.value}" if priority else QUEUE)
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
                        priority=priority.value,
                        producer=producer,
                        ignore_result=True,
                    )
        except KombuError as error:
            raise _unavailable(error) from error

    def announce(self) -> None:
        """Tell whoever listens that the ledger's jobs changed. They also look unasked."""
        with suppress(UnavailableError), self.reaching() as client:
            client.publish(NEWS, "")


def _unavailable(error: Exception) -> UnavailableError:
    return UnavailableError(
        f"Cannot reach the broker: {error}", "Check that Redis runs at SIPMARK_BROKER_URL."
    )
