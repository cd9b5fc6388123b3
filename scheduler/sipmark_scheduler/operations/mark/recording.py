"""Recording a batch's orders a few at a time, so that work starts at once and memory stays flat."""

import time
from collections.abc import Iterable, Iterator
from itertools import chain, islice

from sipmark.jobs.contracts import Priority
from sipmark.jobs.retry import retry_outages
from sipmark.ledger.database import Ledger
from sipmark.ledger.provenance import orders
from sipmark.ledger.provenance.orders import Order
from sipmark.ledger.queue import batches

# A batch of up to this many copies counts as an order, and overtakes catalogues.
_MOST_IN_AN_ORDER = 8
_CHUNK = 500
_CHUNK_SECONDS = 0.2


def start_batch(ledger: Ledger, label: str, *, hold: float = 0) -> int:
    """An empty batch, for `record_batch` to fill."""
    with ledger.write() as db:
        return batches.start(db, "mark", label, hold=hold)


def record_batch(ledger: Ledger, batch: int, wanted: Iterable[Order]) -> Iterator[int]:
    """Give the number of jobs so far after each step. Stops if the batch is cancelled."""
    rest = iter(wanted)
    first = list(islice(rest, _MOST_IN_AN_ORDER + 1))
    priority = Priority.ORDER if len(first) <= _MOST_IN_AN_ORDER else Priority.CATALOGUE
    total = 0
    for chunk in _chunks(chain(first, rest)):
        if not _record(ledger, batch, chunk, priority, total):
            return
        total += len(chunk)
        yield total


def _record(
    ledger: Ledger, batch: int, chunk: list[Order], priority: Priority, before: int
) -> bool:
    tries = 0

    def attempt() -> bool:
        nonlocal tries
        tries += 1
        with ledger.write(alone="orders") as db:
            # The last try may have gone through, though its answer was lost.
            if tries == 1 or batches.size(db, batch) == before:
                orders.record(db, chunk, priority, batch)
            if cancelled := batches.is_cancelled(db, batch):
                # These jobs show that the batch was cut short, even if all before them are done.
                batches.call_off(db, [batch])
        return not cancelled

    return attempt() if ledger.is_sqlite else retry_outages(attempt)


def _chunks(wanted: Iterable[Order]) -> Iterator[list[Order]]:
    chunk: list[Order] = []
    deadline = time.monotonic() + _CHUNK_SECONDS
    for order in wanted:
        chunk.append(order)
        if len(chunk) == _CHUNK or time.monotonic() > deadline:
            yield chunk
            chunk, deadline = [], time.monotonic() + _CHUNK_SECONDS
    if chunk:
        yield chunk
