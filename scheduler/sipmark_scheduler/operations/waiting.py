"""Waiting for single jobs. Workers announce what they finish, so nobody has to poll."""

import threading
from collections import defaultdict
from collections.abc import Generator, Iterator
from concurrent.futures import Future, wait
from contextlib import closing, contextmanager

from sipmark.jobs.broker import NEWS, Broker
from sipmark.ledger.database import Ledger
from sipmark.ledger.queue import results

_UNASKED_SECONDS = 0.5  # an announcement can be lost


class JobWatcher:
    """One background task, and one query for each announcement, however many are waiting."""

    def __init__(self, ledger: Ledger, broker: Broker, stopping: threading.Event) -> None:
        self._ledger, self._broker, self._stopping = ledger, broker, stopping
        self._waiting: dict[int, set[Future[None]]] = defaultdict(set)
        self._lock = threading.Lock()

    @contextmanager
    def watching(self, job: int) -> Iterator[Future[None]]:
        """A future that ends when the job does, or the server. It may have ended already."""
        ended: Future[None] = Future()
        ended.set_running_or_notify_cancel()
        with self._lock:
            self._waiting[job].add(ended)
        try:
            yield ended
        finally:
            with self._lock:
                self._waiting[job].discard(ended)
                if not self._waiting[job]:
                    del self._waiting[job]

    def is_settled(self, job: int) -> bool:
        """Ask this once within `watching`, as the job's announcement may have come before."""
        with self._ledger.read() as db:
            return self._stopping.is_set() or bool(results.done_among(db, [job]))

    def wait(self, job: int, seconds: float) -> None:
        with self.watching(job) as ended:
            if not self.is_settled(job):
                wait([ended], seconds)

    def rounds(self) -> Generator[float, None, None]:
        self._wake_done()  # each new try starts here, so jobs are seen to end while Redis is away
        with self._broker.reaching() as client, closing(client.pubsub()) as news:
            news.subscribe(NEWS)
            while True:
                news.get_message(timeout=_UNASKED_SECONDS)
                while news.get_message(timeout=0):
                    pass
                self._wake_done()
                yield 0

    def wake_all(self) -> None:
        """For when the server stops."""
        with self._lock:
            jobs = list(self._waiting)
        self._wake(jobs)

    def _wake_done(self) -> None:
        with self._lock:
            jobs = list(self._waiting)
        if jobs:
            with self._ledger.read() as db:
                self._wake(results.done_among(db, jobs))

    def _wake(self, jobs: list[int]) -> None:
        with self._lock:
            ended = [future for job in jobs for future in self._waiting.get(job, ())]
        for future in ended:
            if not future.done():
                future.set_result(None)
