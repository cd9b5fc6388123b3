"""All that must run for jobs to get done, as one context manager."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING

from sipmark.errors import UnavailableError
from sipmark.settings import Settings
from sipmark_scheduler.embedded import Embedded

if TYPE_CHECKING:
    from sipmark.jobs.broker import Broker
    from sipmark_scheduler.service import Service

_HOLD_SECONDS = 15


@contextmanager
def running(settings: Settings, *, workers: bool = True) -> Iterator["Stack"]:
    """Open the system and reach its broker. With none configured, start one, and workers too.

    No job moves until `Stack.dispatch` is called. A caller that only records jobs may do without
    embedded workers.
    """
    with ExitStack() as undo:
        embedded = None
        if not settings.broker_url:
            embedded = undo.enter_context(Embedded(settings, with_worker=workers))
        # Only now, so that the worker loads its libraries while this process loads these.
        from sipmark.jobs.broker import Broker
        from sipmark.system import System
        from sipmark_scheduler.service import Service

        system = System.open(settings)
        undo.callback(system.ledger.close)
        if embedded:
            embedded.wait_for_broker()
        broker = Broker(embedded.broker_url if embedded else str(settings.broker_url))
        broker.ping()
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
        self._reviving = threading.Lock()
        self._held_at: dict[int, float] = {}

    def dispatch(self, batch: int | None = None) -> None:
        """From now on, send the jobs of this batch to the workers; with no batch, all jobs."""
        from sipmark_scheduler.dispatch import Dispatcher

        dispatcher = Dispatcher(self.system, self.broker, batch, self._news.set)
        self.start("dispatch", lambda: dispatcher.run(self.stopping, lambda: self._tend(batch)))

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

    def _fail(self, error: Exception) -> None:
        self._failure = self._failure or error
        self.stopping.set()
        self._news.set()

    def _tend(self, batch: int | None) -> None:
        if self._embedded is None or self.stopping.is_set():
            return
        try:
            with self._reviving:
                self._embedded.revive()
        except UnavailableError as error:
            self._fail(error)
        if batch is not None and time.monotonic() - self._held_at.get(batch, 0) > self.hold / 3:
            self.service.hold(batch, self.hold)
            self._held_at[batch] = time.monotonic()
