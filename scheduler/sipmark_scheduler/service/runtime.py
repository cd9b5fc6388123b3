"""All that must run for jobs to get done, as one context manager."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from typing import TYPE_CHECKING

from sipmark.app.settings import Settings
from sipmark.errors import UnavailableError
from sipmark.jobs.retry import retry_outages
from sipmark_scheduler.service.servers import Embedded

if TYPE_CHECKING:
    from sipmark.jobs.broker import Broker
    from sipmark_scheduler.operations.jobs import Service
    from sipmark_scheduler.service.dispatcher import Dispatcher

_HOLD_SECONDS = 15
_MERGE_IDLE_SECONDS = 1.0
_MERGE_PAUSE_SECONDS = 0.05  # lets SQLite's other writers have a turn


@contextmanager
def running(
    settings: Settings, *, workers: bool = True, wait_seconds: float = 0
) -> Iterator["Stack"]:
    """Open the system and reach its broker. With none configured, start one, and workers too.

    No job moves until `Stack.dispatch` is called. A caller that only records jobs may do without
    embedded workers. Servers that are out of reach are waited for, for `wait_seconds`.
    """
    with ExitStack() as undo:
        embedded = None
        if not settings.broker_url:
            embedded = undo.enter_context(Embedded(settings, with_worker=workers))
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
    def __init__(self, service: "Service", broker: "Broker", embedded: Embedded | None) -> None:
        self.service, self.system, self.broker = service, service.system, broker
        self.stopping = threading.Event()
        # For how long a command's own batch is kept from other commands' embedded workers.
        self.hold = _HOLD_SECONDS if embedded and embedded.with_worker else 0
        self._embedded = embedded
        self._threads: list[threading.Thread] = []
        self._failure: Exception | None = None
        self._news = threading.Event()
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
            self.start("dispatch", partial(self._dispatcher.run, self.stopping, self._maintain))
            self.start("index", self._merge_index)
        else:
            self._dispatcher.batch = batch
            self.broker.announce()

    def start(self, name: str, work: Callable[[], None]) -> None:
        """Run something in a thread until `stopping` is set. If it fails, the stack stops."""

        def guarded() -> None:
            try:
                work()
            except Exception as error:
                self._fail(error)

        self._threads.append(threading.Thread(target=guarded, name=name, daemon=True))
        self._threads[-1].start()

    def wait(self, seconds: float) -> None:
        """Sleep until jobs may have finished. Raises whatever has stopped the stack."""
        self._news.wait(seconds)
        self._news.clear()
        if self._failure:
            raise self._failure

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
        self.stopping.set()
        self.broker.announce()
        deadline = time.monotonic() + 5
        for thread in self._threads:
            thread.join(max(0, deadline - time.monotonic()))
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

    def _merge_index(self) -> None:
        """Here and not in the scheduler, as an installation need not have one."""
        from sipmark.ledger import page_index

        pause = _MERGE_IDLE_SECONDS
        while not self.stopping.wait(pause):
            pause = _MERGE_IDLE_SECONDS
            with suppress(UnavailableError):  # the dispatcher reports it
                if page_index.merge_some(self.system.ledger):
                    pause = _MERGE_PAUSE_SECONDS

    def _fail(self, error: Exception) -> None:
        self._failure = self._failure or error
        self.stopping.set()
        self._news.set()

    def _maintain(self) -> None:
        if self._embedded is None or self.stopping.is_set():
            return
        try:
            self._embedded.restart_dead()
        except UnavailableError as error:
            self._fail(error)
        if self._batch is not None and time.monotonic() - self._held_at > self.hold / 3:
            self.service.hold(self._batch, self.hold)
            self._held_at = time.monotonic()
