"""All that must run for jobs to get done, as one context manager."""

import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from typing import TYPE_CHECKING

from sipmark.app.settings import Settings
from sipmark.errors import UnavailableError
from sipmark.jobs.retry import START_SECONDS, retry_outages
from sipmark_scheduler.service.servers import Embedded
from sipmark_scheduler.service.supervisor import Rounds, Supervisor, Task

if TYPE_CHECKING:
    from sipmark.jobs.broker import Broker
    from sipmark_scheduler.operations.jobs import Service
    from sipmark_scheduler.service.dispatcher import Dispatcher

_HOLD_SECONDS = 15  # renewed each third of this; the batch of a killed command is free after it
_MERGE_IDLE_SECONDS = 1.0  # also before the first merge, which spares short commands
_MERGE_PAUSE_SECONDS = 0.05  # lets SQLite's other writers have a turn


@contextmanager
def running(
    settings: Settings, *, workers: bool = True, service: bool = False
) -> Iterator["Stack"]:
    """Open the system and reach its broker. With none configured, start one, and workers too.

    No job moves until `Stack.dispatch` is called. A caller that only records jobs may do without
    embedded workers. A `service` waits a while for servers that are out of reach, and its workers
    keep room for orders.
    """
    wait_seconds = START_SECONDS if service else 0
    with ExitStack() as undo:
        embedded = None
        if not settings.broker_url:
            embedded = undo.enter_context(
                Embedded(settings, with_worker=workers, keeps_room=service)
            )
        # Only now, so that the worker loads its libraries while this process loads these.
        from sipmark.app.system import System
        from sipmark.jobs.broker import Broker
        from sipmark_scheduler.operations.jobs import Service

        system = System.open(settings, wait_seconds=wait_seconds)
        undo.callback(system.ledger.close)
        if embedded:
            embedded.wait_for_broker()
        broker = Broker(embedded.broker_url if embedded else str(settings.broker_url))
        retry_outages(broker.ping, wait_seconds)
        stack = Stack(Service(system, broker), broker, embedded)
        undo.callback(stack.close)
        yield stack


class Stack:
    """The system and its broker in use, with the background tasks of this process."""

    def __init__(self, service: "Service", broker: "Broker", embedded: Embedded | None) -> None:
        self.service, self.system, self.broker = service, service.system, broker
        self._news = threading.Event()
        self.supervisor = Supervisor(on_failure=self._news.set)
        # For how long a command's own batch is kept from other commands' embedded workers.
        self.hold = _HOLD_SECONDS if embedded and embedded.with_worker else 0
        self._embedded = embedded
        self._dispatcher: Dispatcher | None = None
        self._batch: int | None = None
        self._own_batches: list[int] = []
        self._held_at = 0.0

    def dispatch(self, batch: int | None = None) -> None:
        """From now on, send the jobs of this batch to the workers; with no batch, all jobs."""
        from sipmark_scheduler.service.dispatcher import Dispatcher

        self._batch, self._held_at = batch, time.monotonic()
        if batch is not None:
            self._own_batches.append(batch)
        if self._dispatcher is None:
            self._dispatcher = Dispatcher(self.system, self.broker, batch, self._news.set)
            self.supervisor.start(
                Task("dispatch", partial(self._dispatcher.rounds, self._maintain), vital=True),
                Task("index", self._merge_index, vital=True, quiet=True),
            )
        else:
            self._dispatcher.batch = batch
            self.broker.announce()

    def wait(self, seconds: float) -> None:
        """Sleep until jobs may have finished. Raises whatever has stopped the stack."""
        self._news.wait(seconds)
        self._news.clear()
        if self.supervisor.failure:
            raise self.supervisor.failure

    def run_until_interrupted(self) -> None:
        """On KeyboardInterrupt, embedded workers first finish the jobs that they have."""
        try:
            while True:
                self.wait(60)
        except KeyboardInterrupt:
            self.close()
            if self._embedded:
                self._embedded.drain()
            raise

    def close(self) -> None:
        self.supervisor.stopping.set()
        self.broker.announce()
        self.supervisor.join()
        if self.hold and self._batch is not None:
            with suppress(UnavailableError):  # the hold runs out by itself
                self.service.hold(self._batch, 0)
                self._discard_drafts()

    def _discard_drafts(self) -> None:
        """Another command may finish duplicates of our jobs while our worker still writes them."""
        from sipmark.ledger.queue import dispatching
        from sipmark.storage.places import discard_drafts

        if self._embedded:
            self._embedded.stop_worker()
        with self.system.ledger.read() as db:
            closed = dispatching.closed_after_a_claim(db, self._own_batches)
        for output, job, claims in closed:
            discard_drafts(output, job, claims, self.system.store.cache)

    def _merge_index(self) -> Rounds:
        """Here and not in the scheduler, as an installation need not have one."""
        from sipmark.ledger import page_index

        yield _MERGE_IDLE_SECONDS
        while True:
            merged = page_index.merge_some(self.system.ledger)
            yield _MERGE_PAUSE_SECONDS if merged else _MERGE_IDLE_SECONDS

    def _maintain(self) -> None:
        if self._embedded is None or self.supervisor.stopping.is_set():
            return
        try:
            self._embedded.restart_dead()
        except UnavailableError as error:
            self.supervisor.fail(error)
        if self._batch is not None and time.monotonic() - self._held_at > self.hold / 3:
            self.service.hold(self._batch, self.hold)
            self._held_at = time.monotonic()
