"""Purge a withdrawn title. Each step can be done twice, so a job that was killed starts over."""

import time
from collections.abc import Sequence
from contextlib import suppress

from sipmark.app.catalogue import LedgerHistory
from sipmark.app.system import System
from sipmark.errors import RefusedError, SipmarkError, UnavailableError
from sipmark.formats import FORMATS
from sipmark.jobs.kinds import JobMaster, Outcome, Result
from sipmark.ledger import page_index, purging, titles
from sipmark.ledger.masters import Standing
from sipmark.ledger.queue import leases
from sipmark.ledger.queue.leases import Lease
from sipmark.records import Status
from sipmark.storage import disk, places
from sipmark_worker.context import WorkerContext

_AT_ONCE = 200  # stored copies: few enough that the ledger's write stays short


def run(context: WorkerContext, lease: Lease[JobMaster]) -> Outcome[Result]:
    system, first = context.system, lease.request
    with system.ledger.read() as db:
        editions = titles.editions_of(db, first.sha256)
        has_neighbours = purging.has_neighbours(db, first.id)
    if has_neighbours:
        _record_shared_pages(context, editions)
    with system.ledger.write(alone="orders") as db:
        if not leases.still_held(db, [lease]):
            raise SipmarkError("The job has passed to another worker")
        if titles.editions_of(db, first.sha256) != editions:
            raise UnavailableError("The title changed while it was searched")
        purging.cut_off(db, first.id)
    for edition in editions:
        _remove_files(system, edition.master.sha256)
    _remove_stored_copies(system, first.id)
    page_index.remove(system.ledger, [edition.id for edition in editions])
    return Outcome(Status.PURGED)


def _record_shared_pages(context: WorkerContext, editions: Sequence[Standing]) -> None:
    from sipmark.tracing.inherited.purging import record_shared_pages  # slow to load

    deadline = time.monotonic() + context.system.settings.job_seconds / 2
    hashes, history = [each.master.sha256 for each in editions], LedgerHistory(context.catalogue)
    for master in (edition.master for edition in editions if edition.prepared):
        about = master.sha256, hashes, context.catalogue, history
        if record_shared_pages(*about, context.passwords, deadline):
            continue
        cause = f"Nothing was freed: {master.source} must be searched for other titles' pages first"
        if time.monotonic() > deadline:
            raise UnavailableError(cause, "The next try goes on where this one stopped.")
        remedy = "It cannot be opened. Give its password, or run `sipmark audit --repair`."
        raise RefusedError(cause, remedy)


def _remove_files(system: System, sha256: str) -> None:
    store = system.store
    shared = (place for *_, place in places.dated_files(store.place("stencils")))
    stencils = [place for place in shared if places.name(place).startswith(sha256)]
    for place in (
        store.master(sha256),
        *(store.layout(sha256, f) for f in FORMATS.values()),
        *stencils,
    ):
        with suppress(FileNotFoundError):
            places.remove(place)
    for cached in store.cache.glob(f"{sha256}*"):
        disk.discard(cached)


def _remove_stored_copies(system: System, first: int) -> None:
    """The files go first, so that none is left that the ledger does not know of."""
    while True:
        with system.ledger.read() as db:
            stored = purging.stored_copies(db, first, _AT_ONCE)
        if not stored:
            return
        for place in filter(system.store.is_copy_place, stored.values()):
            with suppress(FileNotFoundError):
                places.remove(place)
        with system.ledger.write() as db:
            purging.set_removed(db, list(stored))
