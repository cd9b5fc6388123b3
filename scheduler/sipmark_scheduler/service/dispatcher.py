"""Feeding Redis from the ledger, and queueing again what Redis or a worker lost.

Any number of dispatchers may run at once: the ledger settles who sends what.
"""

import time
from collections.abc import Callable
from contextlib import suppress

from redis.client import PubSub

from sipmark.app.system import System, recover
from sipmark.errors import UnavailableError
from sipmark.jobs.broker import NEWS, Broker
from sipmark.jobs.kinds import Priority
from sipmark.ledger.queue import dispatching
from sipmark_scheduler.service.supervisor import Rounds

_NO_RESPONSE = (
    "Its worker stopped responding at each attempt. Check the document and the workers' logs."
)
# With its queue empty, a job unclaimed for this long counts as lost, long before its lease ends.
_LOST_SECONDS = 3
_LEAST_PAUSE = 0.015  # between feeds in a burst of news, so that the ledger is left to the workers


class Dispatcher:
    """Sends the jobs of one batch, or with no batch those of everyone."""

    def __init__(
        self,
        system: System,
        broker: Broker,
        batch: int | None,
        on_news: Callable[[], None] = lambda: None,
    ) -> None:
        self._system, self._broker, self.batch = system, broker, batch
        self._interval = min(0.5, system.settings.lease_seconds / 4)
        self._listening: PubSub | None = None
        self._on_news = on_news  # called whenever jobs may have finished

    def rounds(self, at_each_sweep: Callable[[], None]) -> Rounds:
        sweep_at = 0.0
        try:
            while True:
                if time.monotonic() >= sweep_at:
                    sweep_at = time.monotonic() + self._interval
                    at_each_sweep()
                    self.sweep()
                self.feed()
                self._await_news()
                yield 0
        finally:
            self._stop_listening()

    def feed(self) -> None:
        """Fill Redis up to the window. Each priority has its own, so an order always finds room."""
        ledger, window = self._system.ledger, self._system.settings.window
        with ledger.read() as db:
            due = dispatching.priorities_due(db, self.batch)
        backlog = self._broker.backlog() if due else {}
        for priority in due:
            if backlog[priority] <= window // 2:
                self._send(priority, window - backlog[priority])

    def sweep(self) -> None:
        """Queue again the jobs whose lease ran out, and those whose message never arrived."""
        ledger, lease = self._system.ledger, self._system.settings.lease_seconds
        with ledger.read() as db:
            lapsed = dispatching.lapsed(db)
        recover(self._system, lapsed, _NO_RESPONSE, lapsed=True)
        backlog = self._broker.backlog()
        patience = {p: lease if backlog[p] else min(lease, _LOST_SECONDS) for p in Priority}
        with ledger.read() as db:
            overdue = dispatching.overdue(db, patience, self.batch)
        if overdue:
            with ledger.write() as db:
                dispatching.put_back(db, overdue)

    def _send(self, priority: Priority, room: int) -> None:
        with self._system.ledger.write(durable=False) as db:  # undone, they are sent again
            bundles = dispatching.take(db, priority, room, self.batch)
        # If this fails they are overdue in a moment, like any message that Redis lost.
        self._broker.send(bundles, priority)

    def _await_news(self) -> None:
        earliest = time.monotonic() + _LEAST_PAUSE
        with self._broker.reaching() as client:
            if self._listening is None:
                self._listening = client.pubsub()
                self._listening.subscribe(NEWS)
            if self._listening.get_message(timeout=self._interval):
                self._on_news()
                # A burst of messages is handled together, but an order after a lull does not wait.
                time.sleep(max(0, earliest - time.monotonic()))
                while self._listening.get_message(timeout=0):
                    self._on_news()

    def _stop_listening(self) -> None:
        if self._listening is not None:
            with suppress(UnavailableError), self._broker.reaching():
                self._listening.close()
            self._listening = None
