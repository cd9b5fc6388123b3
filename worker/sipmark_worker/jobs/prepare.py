"""Prepare an uploaded master ahead of its first copy, or discard one that is refused."""

from contextlib import suppress
from dataclasses import replace

from sipmark.errors import MarkedMasterError, RefusedError
from sipmark.jobs.kinds import JobMaster, Outcome, Result
from sipmark.ledger import masters
from sipmark.ledger.queue import leases
from sipmark.ledger.queue.leases import Lease
from sipmark.marking import MarkPolicy
from sipmark.records import Status
from sipmark.storage import disk, places
from sipmark_worker.context import WorkerContext


def run(context: WorkerContext, lease: Lease[JobMaster]) -> Outcome[Result]:
    master, plain = lease.request, MarkPolicy(passwords=context.passwords)
    usual = replace(plain, break_signatures=True)  # whether to break one is for each order to say
    try:
        with context.system.ledger.read() as db:
            if number := masters.number_of_copy(db, master.sha256):
                raise MarkedMasterError(f"It is itself copy {number}", "Mark its master instead.")
        context.stencils.get(lease, master, usual)
    except RefusedError as error:
        _discard(context, lease, error)
        raise
    _prepare_for_stamps(context, lease, usual)
    try:  # what a plain order would be told, such as that the master is signed
        remarks = context.stencils.get(lease, master, plain).remarks
    except RefusedError as error:
        remarks = str(error)
    return Outcome(Status.READY, remarks)


def _prepare_for_stamps(context: WorkerContext, lease: Lease[JobMaster], usual: MarkPolicy) -> None:
    """Stamps need a stencil of their own. The next order is likely to be like the latest."""
    with context.system.ledger.read() as db:
        pages, style = masters.latest_stamp(db)
    if pages:
        with suppress(RefusedError):  # an order that asks for these pages is told why
            stamped = replace(usual, stamp_pages=pages, stamp_style=style)
            context.stencils.get(lease, lease.request, stamped)


def _discard(context: WorkerContext, lease: Lease[JobMaster], error: RefusedError) -> None:
    master, store = lease.request, context.system.store
    with context.system.ledger.write(alone="orders") as db:
        held = leases.still_held(db, [lease])
        if held and masters.refuse(db, master.id, error):
            places.remove(place := store.master(master.sha256))
            disk.discard(store.cache / places.name(place))
