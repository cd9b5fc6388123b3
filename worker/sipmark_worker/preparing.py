"""Whether a job may prepare its master here and now. If not, it goes back to the queue."""

import os
import socket
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass

from sipmark.errors import UnavailableError
from sipmark.jobs.kinds import JobMaster
from sipmark.ledger.database import Ledger
from sipmark.ledger.queue import preparations
from sipmark.ledger.queue.leases import Lease


class PostponedError(Exception):
    """The job has written nothing, and runs again once its master can be prepared, or has been."""


@dataclass(frozen=True)
class PreparationLock:
    """It only saves work: two jobs that prepare a master at once do no harm."""

    ledger: Ledger
    # If so, an order never prepares: it would hold up the orders behind it.
    keeps_room: bool = False
    on_jobs_woken: Callable[[], None] = lambda: None

    @contextmanager
    def held(self, master: JobMaster, lease: Lease[object]) -> Iterator[None]:
        if self.keeps_room and lease.is_order:
            raise PostponedError
        with self.ledger.write(alone="preparations", durable=False) as db:
            if not preparations.begin(db, master, lease, _has_died):
                raise PostponedError
        prepared = False
        try:
            yield
            prepared = True
        finally:
            with suppress(UnavailableError):  # it also ends with the job
                with self.ledger.write(alone="preparations", durable=False) as db:
                    woken = preparations.end(db, master, lease, prepared=prepared)
                if woken:
                    self.on_jobs_woken()


def _has_died(worker: str, pid: int) -> bool:
    """Known only on this machine, where it spares waiting out the lease of a killed command."""
    if worker.rpartition("-")[0] != socket.gethostname():
        return False
    try:
        os.getpgid(pid)
    except OSError as error:
        return isinstance(error, ProcessLookupError)
    return False
