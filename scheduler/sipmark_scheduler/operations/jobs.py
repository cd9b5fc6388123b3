"""Single jobs and batches, as commands, routes and streams ask for them."""

import threading
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from typing import BinaryIO

from sipmark.app.system import System
from sipmark.errors import UsageError
from sipmark.jobs.broker import Broker
from sipmark.ledger import cases, copies
from sipmark.ledger.copies import CopyRecord
from sipmark.ledger.database import Connection, Ledger
from sipmark.ledger.queue import batches, requests, results
from sipmark.ledger.queue.batches import BatchSummary
from sipmark.ledger.queue.results import JobReport, JobResult
from sipmark.storage import places
from sipmark_scheduler.operations.orders import check_text

# How much an overview lists: what a person reads in a terminal, by judgement.
_LATEST = 20
_MOST_PROBLEMS = 100

NamedFiles = Sequence[tuple[str, BinaryIO]]  # as they were uploaded


class Service:
    """Each request is in the ledger when its method returns, whether or not Redis is up.

    A request that cannot be understood raises UsageError. One with a `key` that was seen before
    gets the first one's job, or `requests.KeyConflictError` if it asks for something else.
    """

    def __init__(self, system: System, broker: Broker | None = None) -> None:
        self.system = system
        self._broker = broker
        self._write_lock = threading.Lock() if system.ledger.is_sqlite else nullcontext()

    def trace(
        self,
        files: Sequence[str],
        *,
        name: str | None = None,
        masters: Collection[str] | None = None,
        report: bool = False,
        key: str | None = None,
    ) -> int:
        """Order an extract job for the files at these places, as one leak. Gives the job's id.

        `name` is what the result calls the file. With `report`, the result's "report" is the
        place of the evidence in the store.
        """
        check_text(key=key)
        located = [places.locate(file) for file in files]
        request = requests.extract_request(located, name or located[0], masters, report=report)
        return self.record_once(key, request, lambda db: cases.open_case(db, request))

    def job(self, job: int) -> JobReport | None:
        with self.system.ledger.read() as db:
            return results.of_job(db, job)

    def copy(self, number: int) -> CopyRecord:
        with self.system.ledger.read() as db:
            if copy := copies.by_number(db, number):
                return copy
        raise UsageError(f"There is no copy {number}", "Check the number.")

    def retry(self, batch: int) -> BatchSummary:
        """Queue a batch's failed and cancelled jobs again, and give its summary."""
        with self.system.ledger.write() as db:
            batches.retry(db, batch)
            summary = batches.summary(db, batch)
        self.announce()
        return summary

    @contextmanager
    def writing(self, alone: str | None = None) -> Iterator[Connection]:
        """For frequent writes. SQLite lets those who wait sleep, and newcomers pass them."""
        with self._write_lock, self.system.ledger.write(alone) as db:
            yield db

    def hold(self, batch: int, seconds: float) -> None:
        with self.system.ledger.write() as db:
            batches.hold(db, batch, seconds)

    def announce(self) -> None:
        """Wake the dispatchers. Without this they find new jobs within half a second."""
        if self._broker:
            self._broker.announce()

    def record_once(
        self, key: str | None, request: object, add: Callable[[Connection], int]
    ) -> int:
        with self.writing(alone="orders") as db:
            if job := requests.job_with_key(db, key, request):
                return job
            requests.set_key(db, job := add(db), key, request)
        self.announce()
        return job


@dataclass(frozen=True)
class Overview:
    batches: list[BatchSummary]
    problems: list[JobResult]
    open_jobs: dict[str, int]  # of any batch or none, by status


def overview(ledger: Ledger, batch: int | None) -> Overview:
    """The latest batches, or one with its problems."""
    with ledger.read() as db:
        if batch is None:
            return Overview(batches.recent(db, _LATEST), [], batches.open_jobs(db))
        summary = batches.summary(db, batch)
        problems = [job.result for job in results.problems(db, batch, _MOST_PROBLEMS)]
        return Overview([summary], problems, batches.open_jobs(db))


def cancel(ledger: Ledger, batch: int) -> tuple[int, BatchSummary]:
    """Gives the number of cancelled jobs, and the batch's summary."""
    with ledger.write(alone="orders") as db:
        return batches.cancel(db, batch), batches.summary(db, batch)
