"""Running a command's batch to its end: marking, an audit, or a retry."""

from collections.abc import Callable, Iterator

from sipmark.jobs.contracts import Json
from sipmark.ledger.queue import batches
from sipmark.ledger.queue.results import JobReport
from sipmark_scheduler.dispatch.waiting import follow, leave
from sipmark_scheduler.embedded.stack import Stack
from sipmark_scheduler.operations.mark.orders import orders_for
from sipmark_scheduler.operations.mark.plan import Plan
from sipmark_scheduler.operations.mark.recording import record_batch

Progress = Callable[[int, int], None]  # takes how many jobs are done, and how many there are


def run_marking(
    stack: Stack,
    batch: int,
    plan: Plan,
    folder: str,
    progress: Progress,
    *,
    break_signatures: bool,
    wait: bool,
) -> Iterator[Json]:
    """Record a plan's orders in the batch, and give each copy's result."""
    orders = (
        order
        for source, requests in plan
        for order in orders_for(stack.system.store, source, requests, folder, break_signatures)
    )
    if wait:
        stack.dispatch(batch)
    total = 0
    for total in record_batch(stack.system.ledger, batch, orders):
        stack.service.announce()
        progress(0, total)
    for done, report in enumerate((follow if wait else leave)(stack, batch), 1):
        progress(done, total)
        yield {**report.result, "batch": batch}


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
) -> list[Json]:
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
