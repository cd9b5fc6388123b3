"""Waiting for a batch, through whatever happens to Redis, the ledger and the workers."""

import logging
import time
from collections.abc import Iterator
from contextlib import suppress

from sipmark.errors import UnavailableError
from sipmark.jobs.patience import patiently
from sipmark.ledger import batches, results
from sipmark.ledger.results import JobReport
from sipmark.system import System
from sipmark_scheduler.dispatch import Dispatcher
from sipmark_scheduler.stack import Stack

log = logging.getLogger(__name__)

_NO_WORKER_SECONDS = 10


def listing(system: System, batch: int) -> Iterator[JobReport]:
    """A batch's jobs as they stand, a page in memory at a time."""
    after = 0
    while True:
        with system.ledger.read() as db:
            page = results.of_batch(db, batch, after)
        if not page:
            return
        yield from page
        after = page[-1].id


def leave(stack: Stack, batch: int) -> Iterator[JobReport]:
    """Send a batch's first jobs to running workers, and list them all without waiting."""
    if stack.system.settings.broker_url:
        with suppress(UnavailableError):  # they are in the ledger, so a scheduler will
            Dispatcher(stack.system, stack.broker, batch).feed()
    return listing(stack.system, batch)


def follow(stack: Stack, batch: int) -> Iterator[JobReport]:
    """Each of a batch's jobs once it is done, in the order in which they were recorded."""
    ledger, after = stack.system.ledger, 0
    hint_at = None if stack.hold else time.monotonic() + _NO_WORKER_SECONDS

    def done_so_far() -> tuple[list[JobReport], bool]:
        with ledger.read() as db:
            first_open = results.first_open(db, batch)
            return results.of_batch(db, batch, after, first_open or 2**62), first_open is None

    def idle() -> bool:
        with ledger.read() as db:
            return batches.open_jobs(db)["running"] == 0

    while True:
        page, last = patiently(done_so_far)
        for report in page:
            if report.state != "done":  # retried this very moment
                last = False
                break
            after, hint_at = report.id, None
            yield report
        if len(page) == results.PAGE:
            continue
        if last:
            return
        if hint_at and time.monotonic() > hint_at:
            hint_at = None
            if patiently(idle):
                log.warning("No worker has taken a job yet. Is `sipmark worker` running?")
        stack.wait(0.5)
