"""What a `mark` command asks for: checked in full first, then recorded a few orders at a time."""

import time
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice
from pathlib import Path

from sipmark.errors import UsageError
from sipmark.jobs.contracts import Priority
from sipmark.jobs.retry import retry_outages
from sipmark.ledger.database import Ledger
from sipmark.ledger.provenance import orders
from sipmark.ledger.provenance.orders import Order
from sipmark.ledger.queue import batches
from sipmark.storage import places
from sipmark_scheduler.operations.mark.order_validation import check_text
from sipmark_scheduler.operations.mark.orders import CopyRequest
from sipmark_scheduler.operations.mark.sources import Source, identity, walk

Plan = Iterator[tuple[Source, Sequence[CopyRequest]]]

# A batch of up to this many copies counts as an order, and overtakes catalogues.
_MOST_IN_AN_ORDER = 8
_CHUNK = 500
_CHUNK_SECONDS = 0.2


def for_sources(
    sources: Sequence[str], copy_requests: Sequence[CopyRequest], out: str, home: str
) -> Plan:
    """Every requested copy of every PDF among the sources."""
    roots = list(dict.fromkeys(map(places.locate, sources)))
    for root in roots:
        if not places.exists(root):
            raise UsageError(f"There is no {root}", "Name a PDF, or a folder of them.")
        if identity(root) == out:
            raise UsageError(
                f"{root} is both a source and --out, so copies would be taken for masters",
                "Choose another --out; a folder inside the source will do.",
            )

    def files() -> Iterator[Source]:
        return (source for root in roots for source in walk(root, skip=(out, home)))

    if not (first := list(islice(files(), 2))):
        raise UsageError(f"There is no PDF in {', '.join(roots)}", "Name a folder that has some.")
    if copy_requests[0].number is not None and len(first) * len(copy_requests) > 1:
        raise UsageError(
            "--number can be given to one copy only",
            "Name one PDF and at most one recipient, or list the numbers in a --manifest.",
        )
    return ((source, copy_requests) for source in files())


def for_manifest(manifest: Path, common: CopyRequest) -> Plan:
    """The rows of a manifest. As with files named on the command line, a copy keeps its name."""
    from sipmark_scheduler.lists import read_manifest

    by_source = defaultdict(list)
    for row in read_manifest(manifest):
        try:
            check_text(recipient=row.recipient, identifier=row.identifier)
            place = places.locate(row.source)
            if places.is_folder(place):
                raise UsageError(f"{place} is a folder", "Give each PDF a row of its own.")
        except UsageError as error:
            raise UsageError(f"{manifest}, row {row.row}: {error.cause}", error.remedy) from None
        own = row.recipient, row.number, row.methods or common.methods, row.identifier
        by_source[place].append(CopyRequest(*own, keep_images=common.keep_images))
    return (
        (Source(place, (places.name(place),)), copy_requests)
        for place, copy_requests in by_source.items()
    )


def recipient_names(named: Sequence[str] | None, file: Path | None) -> list[str | None]:
    """Each name once. With none, there is one copy with no recipient."""
    names = list(named or ())
    if file:
        from sipmark_scheduler.lists import read_recipients

        names += read_recipients(file)
    for name in names:
        check_text(recipient=name)
    return [*dict.fromkeys(names)] or [None]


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
