"""Audit a stored master and its layouts, and restore them if asked to."""

import time
from contextlib import suppress
from dataclasses import replace

from sipmark.app.catalogue import LedgerHistory
from sipmark.errors import SipmarkError, UnavailableError
from sipmark.jobs.kinds import Audited, JobMaster, MasterAudit, Outcome
from sipmark.ledger import audit_runs, inheritance
from sipmark.ledger.queue.leases import Lease
from sipmark.records import Status
from sipmark.storage import places
from sipmark.tracing.inherited.search import search_master
from sipmark_worker.context import WorkerContext
from sipmark_worker.jobs.audit_copy import keep_replaced, unrepaired
from sipmark_worker.jobs.embed import digest_at


def run(context: WorkerContext, lease: Lease[MasterAudit]) -> Outcome[Audited]:
    master = lease.request.master
    if lease.batch:
        audit_runs.add_altered_records(
            context.system.ledger, context.system.keyring, lease.batch, master.id
        )
    store = context.system.store
    digest = digest_at(store.master(master.sha256))
    damaged_layouts = [
        format for format in master.formats if not context.layouts.is_sound(master.sha256, format)
    ]
    finding: Outcome[Audited]
    if digest is None:
        finding = Outcome(Status.MISSING, "The store cannot give this master.")
    elif digest != master.sha256:
        finding = Outcome(Status.DAMAGED, "The stored master's bytes have changed.")
    elif damaged_layouts:
        finding = Outcome(Status.DAMAGED, "The master's layout is missing or damaged.")
    else:
        _search_master(context, master.sha256)
        return Outcome(Status.INTACT)
    if not lease.request.repair:
        return finding
    try:
        if digest != master.sha256:
            _restore_master(context, master, damaged=digest is not None)
        for format in damaged_layouts:
            context.stencils.restore_layout(master, format)
    except (SipmarkError, OSError) as error:
        return unrepaired(finding, error)
    return replace(finding, result=Audited(repaired=True))


def _search_master(context: WorkerContext, master: str) -> None:
    """Look for other masters' pages in it now, so that no trace has to wait for that."""
    with context.system.ledger.read() as db:
        if not inheritance.awaits_search(db, master):
            return
    deadline = time.monotonic() + context.system.settings.render_budget
    history = LedgerHistory(context.catalogue)
    # Another master's lost file is a finding of its own, and the next audit goes on from here.
    with suppress(UnavailableError):
        search_master(master, context.catalogue, history, context.passwords, deadline)


def _restore_master(context: WorkerContext, master: JobMaster, *, damaged: bool) -> None:
    if digest_at(master.source) != master.sha256:
        remedy = "Restore the store from a backup, or mark the same file again."
        raise SipmarkError(f"{master.source} no longer has its bytes", remedy)
    stored = context.system.store.master(master.sha256)
    if damaged:
        keep_replaced(context, stored, "masters")
    with places.local_file(master.source) as file:
        places.put(file, stored, replace=True)
