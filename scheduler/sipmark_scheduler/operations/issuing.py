"""Orders from other programs and the console. Each has a key, so asking twice is harmless."""

from collections.abc import Sequence

from sipmark.app.system import System
from sipmark.errors import RefusedError, UsageError
from sipmark.jobs.kinds import Priority
from sipmark.ledger import links, masters, orders, titles
from sipmark.ledger.copies import CopyRecord
from sipmark.ledger.database import Connection
from sipmark.ledger.orders import Order
from sipmark.ledger.queue import batches, requests, results
from sipmark.ledger.titles import Edition
from sipmark.ledger.tokens import OPERATOR, Caller
from sipmark.records import CopyRequest, Status
from sipmark.storage import places
from sipmark_scheduler.operations.jobs import Service
from sipmark_scheduler.operations.orders import check_text, checked, orders_for, output_folder
from sipmark_scheduler.operations.sources import Source
from sipmark_scheduler.operations.views import title_name

MOST_COPIES = 10_000  # of one batch, which is recorded whole or not at all
_CHUNK = 500  # orders in one statement, which has only so many parameters


def checked_with_columns(wanted: CopyRequest) -> CopyRequest:
    """A program's columns have not been through the list reader."""
    for heading, value in wanted.columns.items():
        check_text(heading=heading, **{"column's value": value.strip() or None})
    return checked(wanted)


def order_copy(
    service: Service,
    master: str,
    wanted: CopyRequest,
    *,
    caller: Caller = OPERATOR,
    key: str | None = None,
    link: links.Terms | None = None,
) -> int:
    """Order a new copy of a master, named by its id or its title's identifier. Gives the job."""
    check_text(key=key, master=master)
    wanted = checked_with_columns(wanted)
    request: list[object] = ["copy", master, wanted.recipient, wanted.methods, wanted.identifier]
    request += [*_options(wanted), *([vars(link)] if link else [])]

    def add(db: Connection) -> int:
        placed = _orders_in_store(service.system, db, caller, master, [wanted])
        [job] = orders.record(db, service.system.keyring, placed, Priority.ORDER)
        if (report := results.of_job(db, job)) and (number := report.result_as(CopyRecord).number):
            links.add(db, [number], caller.id, link or links.Terms(), of_order=True)
        return job

    return service.record_once(key, request, add)


def order_file(
    service: Service, source: str | Source, out: str, wanted: CopyRequest, *, key: str | None = None
) -> int:
    """Order what `sipmark mark SOURCE --out OUT` would, for one file or title. Gives the job."""
    check_text(key=key)
    system, wanted = service.system, checked_with_columns(wanted)
    named = ("recipient", "number", "methods", "identifier")
    given = source if isinstance(source, str) else source.place
    request = ["mark", given, out, {n: getattr(wanted, n) for n in named}, *_options(wanted)]
    with system.ledger.read() as db:  # the file may be gone by the time it is asked again
        if job := requests.job_with_key(db, key, request):
            return job
    file = single_file(places.locate(source)) if isinstance(source, str) else source
    placed = list(orders_for(system, file, [wanted], output_folder(out)))
    return service.record_once(
        key, request, lambda db: orders.record(db, system.keyring, placed, Priority.ORDER)[0]
    )


def single_file(place: str) -> Source:
    return Source(place, (places.name(place),))


def _options(wanted: CopyRequest) -> list[object]:
    """For a key's digest. Stored digests must still match, so later options count only if used."""
    later = [wanted.columns, wanted.keep_images, wanted.stamp, wanted.stamp_pages]
    later += [wanted.stamp_style] if wanted.stamp_style else []
    return [wanted.break_signatures, *(later if any(later) else ())]


def is_issuable(master: Edition) -> bool:
    is_offered = not (master.withdrawn or master.purged)
    return is_offered and master.status not in (Status.REFUSED, Status.FAILED)


def check_batch(chosen: Sequence[Edition], recipients: int) -> None:
    if not chosen:
        raise UsageError("No title is chosen", "Tick at least one.")
    if (copies := len(chosen) * recipients) > MOST_COPIES:
        cause = f"That is {copies:,} copies, and the limit is {MOST_COPIES:,} at once"
        raise UsageError(cause, "Split the list, or use `sipmark mark`.")
    if unready := next((master for master in chosen if not is_issuable(master)), None):
        state = "withdrawn" if unready.withdrawn else "not ready"
        raise RefusedError(f"{title_name(unready)} is {state}", "See why under Titles.")


def order_batch(
    service: Service,
    named: Sequence[str],
    wanted: Sequence[CopyRequest],
    *,
    caller: Caller,
    key: str,
) -> int:
    """`issue`, for titles that are named as in `order_copy`. Gives the batch."""
    wanted = [checked_with_columns(each) for each in wanted]
    request = [named, [[w.recipient, w.methods, w.identifier, *_options(w)] for w in wanted]]
    with service.system.ledger.read() as db:
        # Its titles may have been corrected or withdrawn by the time it is asked again.
        if batch := requests.batch_with_key(db, key, request):
            return batch
        chosen = {edition.id: edition for edition in (_edition(db, caller, t) for t in named)}
    return issue(service, [*chosen.values()], wanted, caller=caller, key=key, request=request)


def _edition(db: Connection, caller: Caller, named: str) -> Edition:
    check_text(title=named)
    sha256 = titles.to_order(db, caller, named)
    if not (sha256 and (title := titles.title_of(db, OPERATOR, sha256))):
        raise RefusedError(f"There is no title {named}", "Give its identifier, or a master's id.")
    return next(edition for edition in title.editions if edition.id == sha256)


def issue(
    service: Service,
    chosen: Sequence[Edition],
    wanted: Sequence[CopyRequest],
    *,
    caller: Caller,
    key: str,
    request: object = None,
) -> int:
    """A batch with each checked request's copy of each master.

    The same key gives the same batch, or KeyConflictError if it came with another `request`.
    """
    check_batch(chosen, len(wanted))
    others = f" and {len(chosen) - 1} more" if chosen[1:] else ""
    people = "1 recipient" if len(wanted) == 1 else f"{len(wanted):,} recipients"
    label = f"{title_name(chosen[0])}{others}, for {people}"
    with service.system.ledger.write(alone="orders") as db:
        if batch := requests.batch_with_key(db, key, request):
            return batch
        batch = batches.start(db, "mark", label, token_id=caller.id)
        requests.set_batch_key(db, batch, key, request)
        for master in chosen:
            for start in range(0, len(wanted), _CHUNK):
                chunk = wanted[start : start + _CHUNK]
                placed = _orders_in_store(service.system, db, caller, master.id, chunk)
                orders.record(db, service.system.keyring, placed, Priority.CATALOGUE, batch)
    service.announce()
    return batch


def _orders_in_store(
    system: System, db: Connection, caller: Caller, master: str, wanted: Sequence[CopyRequest]
) -> list[Order]:
    sha256 = titles.to_order(db, caller, master)
    if sha256 is None:
        raise RefusedError("There is no such master", "Upload it first.")
    (standing := masters.standings(db, [sha256])[sha256]).check_orderable()
    stored = standing.master
    # The file of a refused upload is gone, so its orders get its refusal.
    refused = masters.refusal(db, sha256)
    return [
        Order(
            stored.source,
            None if refused else stored,
            system.store.new_copy_place(),
            each,
            refusal=refused.reason if refused else None,
            refusal_kind=refused.kind if refused else None,
            token_id=caller.id,
            kept=system.settings.keep_days != 0,
        )
        for each in wanted
    ]
