"""Redis, used only to wake processes: job ids go to workers, and notifications come back."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cached_property
from typing import TYPE_CHECKING

import redis
from redis.exceptions import ClusterCrossSlotError, ClusterDownError, MovedError, NoPermissionError

from sipmark.errors import UnavailableError, UsageError
from sipmark.jobs.broker_url import BrokerUrl
from sipmark.jobs.contracts import Priority

if TYPE_CHECKING:
    from celery import Celery

QUEUE = "sipmark-jobs"  # with no colon, which parts it from the priority
NEWS = "sipmark:news"
TASK = "sipmark.run_jobs"

_OF_CLUSTERS = (ClusterCrossSlotError, ClusterDownError, MovedError)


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
        try:
            yield self.redis
        except (redis.RedisError, OSError) as error:
            raise _unavailable(error) from error

    def ping(self) -> None:
        """Check that Redis answers, and that it can serve all the queues in one command."""
        with self.reaching() as client:
            try:
                client.exists(*map(_queue, Priority))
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
                pipe.llen(_queue(priority))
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


def _queue(priority: Priority) -> str:
    return f"{QUEUE}:{priority.value}" if priority else QUEUE


def _unavailable(error: Exception) -> UnavailableError:
    if isinstance(error, NoPermissionError | redis.AuthenticationError):
        remedy = "Check the user and password in SIPMARK_BROKER_URL, and that user's ACL."
        return UnavailableError(f"The broker denies access: {error}", remedy)
    return UnavailableError(
        f"Cannot reach the broker: {error}", "Check that Redis runs at SIPMARK_BROKER_URL."
    )
