"""Waiting for a batch, through whatever happens to Redis, the ledger and the workers."""

import logging
import time
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from itertools import takewhile

from sipmark.errors import UnavailableError
from sipmark.installation.system import System
from sipmark.jobs.retry import retry_outages
from sipmark.ledger.queue import batches, results
from sipmark.ledger.queue.results import JobReport
from sipmark_scheduler.dispatch.dispatcher import Dispatcher
from sipmark_scheduler.embedded.stack import Stack

log = logging.getLogger(__name__)

_STALLED_SECONDS = 10


def listing(system: System, batch: int) -> Iterator[JobReport]:
    """A batch's jobs as they are now, read a page at a time."""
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
    after, moved_at, reported = 0, time.monotonic(), set[str | None]([None])

    def done_so_far() -> tuple[list[JobReport], int | None]:
        with stack.system.ledger.read() as db:
            first_open = results.first_open(db, batch)
            return results.of_batch(db, batch, after, first_open or 2**62), first_open

    while True:
        page, first_open = retry_outages(done_so_far)
        done = list(takewhile(lambda report: report.state == "done", page))  # unless just retried
        if done:
            yield from done
            after, moved_at = done[-1].id, time.monotonic()
        if len(done) == results.PAGE or len(done) < len(page):
            continue
        if first_open is None:
            return
        if time.monotonic() - moved_at > _STALLED_SECONDS:
            moved_at = time.monotonic()
            if (why := retry_outages(partial(_why_stalled, stack, first_open))) not in reported:
                reported.add(why)
                log.warning("%s", why)
        stack.wait(0.5)


def _why_stalled(stack: Stack, job: int) -> str | None:
    if stack.hold:
        return None  # its own workers share this terminal, and print their own warnings
    with stack.system.ledger.read() as db:
        if (report := results.of_job(db, job)) and report.state != "done":
            if outage := report.result["reason"]:
                return f"{outage} The workers keep trying."
            if not batches.open_jobs(db)["running"]:
                return "No worker is taking jobs. Is `sipmark worker` running?"
    return None
