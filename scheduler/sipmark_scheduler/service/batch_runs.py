"""Running a batch to its end, through whatever happens to Redis, the ledger and the workers."""

import logging
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from itertools import takewhile

from sipmark.app.system import System
from sipmark.errors import UnavailableError
from sipmark.jobs.retry import retry_outages
from sipmark.ledger.orders import Order
from sipmark.ledger.queue import batches, results
from sipmark.ledger.queue.batches import BatchSummary
from sipmark.ledger.queue.results import JobReport
from sipmark_scheduler.operations import intake
from sipmark_scheduler.operations.plan import record_batch
from sipmark_scheduler.service.dispatcher import Dispatcher
from sipmark_scheduler.service.runtime import Stack

log = logging.getLogger(__name__)

_STALLED_SECONDS = 10
_NO_WORKER = "No worker is taking jobs. Is `sipmark worker` running?"
_OWN_WORKERS_IDLE = (
    "The command's own workers are taking no jobs. "
    "To see why, run it again with SIPMARK_LOG_LEVEL=debug."
)

Progress = Callable[[int, int], None]  # takes how many jobs are done, and how many there are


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
    patience = _STALLED_SECONDS * (2 if stack.hold else 1)  # its own workers have yet to start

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
        if time.monotonic() - moved_at > patience:
            moved_at = time.monotonic()
            if (why := retry_outages(partial(_why_stalled, stack, first_open))) not in reported:
                reported.add(why)
                log.warning("%s", why)
        stack.wait(0.5)


def _why_stalled(stack: Stack, job: int) -> str | None:
    with stack.system.ledger.read() as db:
        if (report := results.of_job(db, job)) and report.state != "done":
            if outage := report.result.reason:
                # A command's own workers share this terminal, and have said so.
                return None if stack.hold else f"{outage} The workers keep trying."
            if not batches.open_jobs(db)["running"]:
                return _OWN_WORKERS_IDLE if stack.hold else _NO_WORKER
    return None


def run_marking(
    stack: Stack,
    batch: int,
    wanted: Iterable[Order],
    progress: Progress,
    *,
    wait: bool,
) -> Iterator[JobReport]:
    """Record orders in the batch, and give the job of each."""
    if wait:
        stack.dispatch(batch)
    total = 0
    for total in record_batch(stack.system, batch, wanted):
        stack.service.announce()
        progress(0, total)
    for done, report in enumerate((follow if wait else leave)(stack, batch), 1):
        progress(done, total)
        yield report


def run_intake(
    stack: Stack, batch: int, offers: Sequence[intake.Offer], progress: Progress, *, wait: bool
) -> list[intake.Taken]:
    """Take files in, and give what became of each once all are prepared."""
    if wait:
        stack.dispatch(batch)
    taken: list[intake.Taken] = []
    done = 0
    for some in intake.take_in(stack.system, batch, offers):
        stack.service.announce()
        taken += some
        progress(done := done + sum(each.job is None for each in some), len(offers))
    outcomes = {}
    for report in (follow if wait else leave)(stack, batch):
        outcomes[report.id] = report.result
        progress(done + len(outcomes), len(offers))
    return intake.concluded(stack.system.ledger, taken, outcomes)


def run_recorded(stack: Stack, batch: int, progress: Progress) -> Iterator[JobReport]:
    """Run a batch whose jobs are all in the ledger, and give each job when it is done."""
    stack.dispatch(batch)
    with stack.system.ledger.read() as db:
        total = batches.size(db, batch)
    for done, report in enumerate(follow(stack, batch), 1):
        progress(done, total)
        yield report


def retry(
    stack: Stack, batch: int | None, on_queued: Callable[[int], None], *, wait: bool
) -> list[BatchSummary]:
    """Queue the failed jobs of one batch, or of all, and give those batches' summaries."""
    with stack.system.ledger.write() as db:
        affected = batches.with_failures(db) if batch is None else [batch]
        count = batches.retry(db, batch)
        for each in affected:
            batches.hold(db, each, stack.hold)
    stack.service.announce()
    on_queued(count)
    for each in affected if wait else ():
        stack.dispatch(each)
        for _ in follow(stack, each):
            pass
    with stack.system.ledger.read() as db:
        return [batches.summary(db, each) for each in affected]
