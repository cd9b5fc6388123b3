"""Jobs for the HTTP service: prepare an uploaded master, and make a copy again for a download."""

from contextlib import suppress
from dataclasses import replace

from sipmark.errors import MarkedMasterError, RefusedError
from sipmark.formats import CURRENT_FORMAT
from sipmark.jobs.kinds import Outcome, Status, refusal_of
from sipmark.ledger import copies, masters
from sipmark.ledger.queue import leases
from sipmark.ledger.queue.leases import Lease
from sipmark.storage import disk, places
from sipmark_worker.context import WorkerContext
from sipmark_worker.jobs.embed import put_in_place


def prepare_master(context: WorkerContext, lease: Lease) -> Outcome:
    # Whether to break a signature is for each order to say.
    usual = replace(
        lease, format_version=CURRENT_FORMAT.version, break_signatures=True, keep_images=False
    )
    try:
        with context.system.ledger.read() as db:
            if number := masters.number_of_copy(db, lease.master):
                raise MarkedMasterError(f"It is itself copy {number}", "Mark its master instead.")
        context.stencils.get(usual)
    except RefusedError as error:
        _withdraw(context, lease, refusal_of(error))
        raise
    _prepare_for_stamps(context, usual)
    try:  # what a plain order would be told, such as that the master is signed
        remarks = context.stencils.get(replace(usual, break_signatures=False)).remarks
    except RefusedError as error:
        remarks = str(error)
    return Outcome(Status.READY, remarks)


def _prepare_for_stamps(context: WorkerContext, usual: Lease) -> None:
    """Stamps need a stencil of their own. The next order is likely to be like the latest."""
    with context.system.ledger.read() as db:
        pages = masters.latest_stamp_pages(db)
    if pages:
        with suppress(RefusedError):  # an order that asks for these pages is told why
            context.stencils.get(replace(usual, stamp="any", stamp_pages=pages))


def _withdraw(context: WorkerContext, lease: Lease, refusal: Outcome) -> None:
    store = context.system.store
    with context.system.ledger.write(alone="orders") as db:
        held = leases.still_held(db, [lease])
        if held and masters.withdraw(db, lease.master_id, refusal.reason or "", refusal.result):
            places.remove(place := store.master(lease.master))
            disk.discard(store.cache / places.name(place))


def remake_copy(context: WorkerContext, lease: Lease) -> Outcome:
    """It keeps its number and format. Its time in the store starts anew."""
    with context.system.ledger.write() as db:
        copies.set_kept(db, lease.number)
    return put_in_place(context, lease)
