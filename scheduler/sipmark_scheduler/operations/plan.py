"""What a `mark` command asks for: checked in full first, then recorded a few orders at a time."""

import logging
import re
import time
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache
from itertools import chain, islice
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from sipmark.app.system import System
from sipmark.errors import UsageError
from sipmark.jobs.kinds import Priority
from sipmark.jobs.retry import retry_outages
from sipmark.ledger import masters, orders, titles
from sipmark.ledger.database import Ledger
from sipmark.ledger.orders import Order
from sipmark.ledger.queue import batches
from sipmark.records import CopyRequest, Listing, addresses_in
from sipmark.stamping import wording
from sipmark.storage import places
from sipmark_scheduler.operations.orders import check_text, checked, orders_for
from sipmark_scheduler.operations.sources import (
    PassedOver,
    Source,
    identity,
    roots_of,
    spelled_as_stored,
    walk,
)
from sipmark_scheduler.operations.titles import current_edition

if TYPE_CHECKING:
    from sipmark_scheduler.lists import Manifest, ManifestRow, RecipientList

log = logging.getLogger(__name__)

T = TypeVar("T")
Plan = Iterator[tuple[Source, Sequence[CopyRequest]]]

# A batch of up to this many copies counts as an order, and overtakes catalogues.
_MOST_IN_AN_ORDER = 8
# Orders are recorded this many at a time, or as many as were read in this long, so that workers
# start at once and no other writer waits long. Both were chosen by judgement.
_CHUNK = 500
_CHUNK_SECONDS = 0.2


def for_sources(
    sources: Sequence[str], copy_requests: Sequence[CopyRequest], out: str, home: str
) -> Plan:
    """Every requested copy of every PDF among the sources."""
    for root in (roots := roots_of(sources)):
        if identity(root) == out:
            raise UsageError(
                f"{root} is both a source and --out, so copies would be taken for masters",
                "Choose another --out; a folder inside the source will do.",
            )

    def files(passed_over: PassedOver) -> Iterator[Source]:
        for root in roots:
            yield from walk(root, skip=(out, home), passed_over=passed_over)

    def planned() -> Plan:
        passed_over = PassedOver()
        yield from ((source, copy_requests) for source in files(passed_over))
        _report(passed_over.remarks())

    if not (first := list(islice(files(unused := PassedOver()), 2))):
        _report(unused.remarks())
        raise UsageError(f"There is no PDF in {', '.join(roots)}", "Name a folder that has some.")
    _check_one_number(len(first), copy_requests)
    return planned()


def for_titles(
    ledger: Ledger, named: Sequence[str] | None, copy_requests: Sequence[CopyRequest]
) -> Plan:
    """Every requested copy of the current edition of these titles, or with None of all on offer."""
    if named is None:
        with ledger.read() as db:
            editions = titles.on_offer(db)
        if not editions:
            raise UsageError("No title is on offer", "`sipmark titles add` takes them in.")
    else:
        editions = list(dict.fromkeys(current_edition(ledger, text) for text in named))
    _check_one_number(len(editions), copy_requests)

    def source_of(edition: masters.Standing) -> Source:
        name = places.name(place := edition.master.source)
        return Source(
            place, (name if name.lower().endswith(".pdf") else f"{name}.pdf",), None, edition
        )

    return ((source_of(edition), copy_requests) for edition in editions)


def _check_one_number(files: int, copy_requests: Sequence[CopyRequest]) -> None:
    if copy_requests[0].number is not None and files * len(copy_requests) > 1:
        raise UsageError(
            "--number can be given to one copy only",
            "Name one PDF and at most one recipient, or list the numbers in a --manifest.",
        )


def for_manifest(manifest: Path, common: CopyRequest, column: str | None = None) -> Plan:
    """The rows of a manifest. As with files named on the command line, a copy keeps its name."""
    from sipmark_scheduler.lists import read_manifest

    read = read_manifest(manifest, column)
    _report(read.remarks)
    by_source, located = defaultdict(list), cache(spelled_as_stored)
    first_addresses: dict[str | None, set[str]] = {}
    for row in read.rows:
        try:
            if places.is_folder(place := located(places.locate(row.source))):
                raise UsageError(f"{place} is a folder", "Give each PDF a row of its own.")
            request = _manifest_request(read, row, common)
        except UsageError as error:
            raise UsageError(f"{manifest}, row {row.row}: {error.cause}", error.remedy) from None
        if row.recipient and (addresses := addresses_in(row.columns)):
            is_another = first_addresses.setdefault(row.recipient, addresses) != addresses
            request = _standing(request, needs_own_folder=is_another)
        by_source[place].append(request)
    return (
        (Source(place, (places.name(place),)), _with_close_namesakes(wanted))
        for place, wanted in by_source.items()
    )


def for_recipients(
    named: Sequence[str], file: Path | None, column: str | None, common: CopyRequest
) -> list[CopyRequest]:
    """A request for each recipient. With none, there is one copy with no recipient."""
    listed = []
    if file:
        from sipmark_scheduler.lists import read_recipients

        read = read_recipients(file, column)
        _report(read.remarks)
        listed = requests_for(read, common)
    # A name is the same however its accents were typed, and the list says more about it.
    names: dict[str, str | None] = {each.recipient or "": None for each in listed}
    for name in named:
        check_text(recipient=name)
        names.setdefault(unicodedata.normalize("NFC", name), name)
        if len(set(re.findall(r"[^\s,;<]+@[^\s,;>]+", name))) > 1:
            log.warning("%r is one recipient. Repeat --to to give each a copy.", name)
    others = [name for name in names.values() if name] if names else [None]
    return [checked(replace(common, recipient=name)) for name in others] + listed


def requests_for(read: "RecipientList", common: CopyRequest) -> list[CopyRequest]:
    """A checked request for each recipient of a list, with the options of `common`."""
    requests = (
        replace(
            common,
            recipient=person.name,
            identifier=person.identifier or common.identifier,
            columns=person.columns,
            listing=Listing(has_namesake=person.has_namesake),
        )
        for person in read.recipients
    )
    return _with_close_namesakes([_listed(request, read) for request in requests])


def _manifest_request(read: "Manifest", row: "ManifestRow", common: CopyRequest) -> CopyRequest:
    stamp = row.stamp or common.stamp
    request = replace(
        common,
        recipient=row.recipient,
        number=row.number,
        methods=row.methods or common.methods,
        identifier=row.identifier,
        columns=row.columns,
        keep_images=common.keep_images if row.keep_images is None else row.keep_images,
        stamp=stamp,
        stamp_pages=row.stamp_pages or common.stamp_pages if stamp else None,
        stamp_style=row.stamp_style or common.stamp_style if stamp else None,
        listing=Listing(has_namesake=row.has_namesake),
    )
    return _listed(request, read)


def _listed(request: CopyRequest, read: "Manifest | RecipientList") -> CopyRequest:
    """A stamp may call the recipient and the identifier by their headings in the list."""
    own = {read.column: "recipient", read.identifier_column: "identifier"}
    names = {wording.placeholder(heading): own.get(heading, heading) for heading in read.headings}
    stamp = request.stamp and wording.renamed(request.stamp, own_names(names))
    return checked(_standing(replace(request, stamp=stamp), placeholders=names))


def own_names(placeholders: Mapping[str, str]) -> dict[str, str]:
    """Those of a list's placeholders that stand for the recipient and the identifier."""
    return {
        each: name for each, name in placeholders.items() if name in ("recipient", "identifier")
    }


def _standing(request: CopyRequest, **in_its_list: Any) -> CopyRequest:
    return replace(request, listing=replace(request.listing or Listing(), **in_its_list))


def _with_close_namesakes(requests: list[CopyRequest]) -> list[CopyRequest]:
    keys = [(r.recipient, r.identifier, frozenset(addresses_in(r.columns))) for r in requests]
    counts = Counter(keys)
    return [
        _standing(request, has_close_namesake=True) if counts[key] > 1 else request
        for request, key in zip(requests, keys, strict=True)
    ]


def _report(remarks: Iterable[str]) -> None:
    for remark in remarks:
        log.warning("%s", remark)


def start_batch(ledger: Ledger, label: str, *, hold: float = 0, kind: str = "mark") -> int:
    """An empty batch, for `record_batch` to fill."""
    with ledger.write() as db:
        return batches.start(db, kind, label, hold=hold)


def orders_in(system: System, plan: Plan, out: str) -> Iterator[Order]:
    """Each master is stored only when its first order is asked for."""
    for source, wanted in plan:
        yield from orders_for(system, source, wanted, out)


def only_new(ledger: Ledger, wanted: Iterable[Order]) -> Iterator[Order]:
    """Without the editions that their recipients have, wherever those files are now."""
    for chunk in chunks(wanted):
        with ledger.read() as db:
            new = orders.not_yet_had(db, chunk)
        yield from new


def record_batch(system: System, batch: int, wanted: Iterable[Order]) -> Iterator[int]:
    """Give the number of jobs so far after each step. Stops if the batch is cancelled."""
    rest = iter(wanted)
    first = list(islice(rest, _MOST_IN_AN_ORDER + 1))
    priority = Priority.ORDER if len(first) <= _MOST_IN_AN_ORDER else Priority.CATALOGUE
    total = 0
    for chunk in chunks(chain(first, rest)):
        if not _record(system, batch, chunk, priority, total):
            return
        total += len(chunk)
        yield total


def _record(
    system: System, batch: int, chunk: list[Order], priority: Priority, before: int
) -> bool:
    tries = 0

    def attempt() -> bool:
        nonlocal tries
        tries += 1
        with system.ledger.write(alone="orders") as db:
            # The last try may have gone through, though its answer was lost.
            if tries == 1 or batches.size(db, batch) == before:
                orders.record(db, system.keyring, chunk, priority, batch)
            if cancelled := batches.is_cancelled(db, batch):
                # These jobs show that the batch was cut short, even if all before them are done.
                batches.call_off(db, [batch])
        return not cancelled

    return attempt() if system.ledger.is_sqlite else retry_outages(attempt)


def chunks(wanted: Iterable[T]) -> Iterator[list[T]]:
    chunk: list[T] = []
    deadline = time.monotonic() + _CHUNK_SECONDS
    for order in wanted:
        chunk.append(order)
        if len(chunk) == _CHUNK or time.monotonic() > deadline:
            yield chunk
            chunk, deadline = [], time.monotonic() + _CHUNK_SECONDS
    if chunk:
        yield chunk
