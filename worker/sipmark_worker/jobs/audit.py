"""Audit jobs: check an issued copy or a stored master, and repair it if asked to."""

import time
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from zipfile import BadZipFile, ZipFile

from sipmark.app.catalogue import LedgerHistory
from sipmark.errors import RefusedError, SipmarkError, UnavailableError
from sipmark.jobs.kinds import Json, Outcome, Status
from sipmark.ledger import audit_runs, copies, inheritance, seals
from sipmark.ledger.queue.leases import Lease
from sipmark.storage import places
from sipmark.tracing.catalogue import IssuedCopy
from sipmark.tracing.master_search import search_master
from sipmark.tracing.pipeline import holds_mark, trace
from sipmark_worker.context import WorkerContext
from sipmark_worker.jobs.embed import digest_at, drafted, publish_over


def audit_copy(context: WorkerContext, lease: Lease) -> Outcome:
    with context.system.ledger.read() as db:
        if fault := seals.fault(db, context.system.keyring, lease.number):
            return Outcome(Status.ALTERED, fault)
    try:
        with places.local_file(lease.output) as file:
            finding = _examine(context, lease, file)
    except (FileNotFoundError, NotADirectoryError):
        if _is_made_on_demand(context, lease):
            return Outcome(Status.INTACT, "It is not stored, and is made again for a download.")
        finding = Outcome(Status.MISSING, "There is no file at its place.")
    except OSError as error:
        finding = Outcome(Status.UNREADABLE, f"Cannot read it: {error.strerror}.")
    if finding.status == Status.INTACT or not lease.request:
        return finding
    try:
        return _make_again(context, lease, finding)
    except UnavailableError:
        raise
    except (SipmarkError, OSError) as error:
        return _unrepaired(finding, error)


def _is_made_on_demand(context: WorkerContext, lease: Lease) -> bool:
    """Unless copies are to be kept for good, a download makes up for one that is gone."""
    with context.system.ledger.read() as db:
        ordered = copies.owner(db, lease.number) is not None
        kept = copies.is_kept(db, lease.number)
    return ordered and (not kept or context.system.settings.keep_days is not None)


def _examine(context: WorkerContext, lease: Lease, file: Path) -> Outcome:
    if places.sha256(file) == lease.sha256:
        copy = IssuedCopy(
            lease.number, lease.master, lease.key_id, lease.format, lease.methods or ()
        )
        try:
            if holds_mark(file, copy, context.catalogue, context.passwords):
                return Outcome(Status.INTACT)
        except RefusedError:
            return Outcome(
                Status.INTACT, "Same bytes. Its mark was not read, for want of a password."
            )
    verdict = trace(
        [file], context.catalogue, passwords=context.passwords,
        render_seconds=context.system.settings.render_budget,
        history=LedgerHistory(context.catalogue),
    )  # fmt: skip
    # A mark that names nobody is still there. Only one that its own master has is no change.
    leads = {lead.number for lead in verdict.leads if lease.master not in lead.carriers}
    carried = leads | {match.number for match in verdict.matches}
    if others := sorted(carried - {lease.number}):
        reason = f"It carries the mark of copy {', '.join(map(str, others))}."
        return Outcome(Status.SWAPPED, reason, {"carries": others})
    if carried:
        return Outcome(Status.REWRITTEN, "Its bytes have changed, but it carries its own mark.")
    if verdict.status == "error":
        return Outcome(Status.UNREADABLE, verdict.reason)
    return Outcome(Status.STRIPPED, "Its bytes have changed, and no mark can be read.")


def _make_again(context: WorkerContext, lease: Lease, finding: Outcome) -> Outcome:
    result: Json = (finding.result or {}) | {"repaired": True}
    with drafted(context, lease) as (draft, made):
        if not places.move_in(draft, lease.output, replace=False):
            result["kept"] = _keep(context, lease.output, str(lease.number))
            publish_over(context, lease, draft)
    return replace(finding, result=result, made=made)


def _keep(context: WorkerContext, place: str, owner: str) -> str:
    """What a repair replaces may be evidence."""
    with places.local_file(place) as file, file.open("rb") as content:
        return context.system.store.add(f"replaced/{owner}", content, ".pdf")


def _unrepaired(finding: Outcome, error: Exception) -> Outcome:
    cause = f"{error.strerror}." if isinstance(error, OSError) else error
    return replace(finding, reason=f"{finding.reason} It could not be repaired: {cause}")


def audit_master(context: WorkerContext, lease: Lease) -> Outcome:
    if lease.batch:
        audit_runs.add_altered_records(
            context.system.ledger, context.system.keyring, lease.batch, lease.master_id
        )
    store = context.system.store
    digest = digest_at(store.master(lease.master))
    damaged_layouts = [
        format
        for format in lease.prepared_formats
        if not _is_sound_archive(store.layout(lease.master, format))
    ]
    if digest is None:
        finding = Outcome(Status.MISSING, "The store cannot give this master.")
    elif digest != lease.master:
        finding = Outcome(Status.DAMAGED, "The stored master's bytes have changed.")
    elif damaged_layouts:
        finding = Outcome(Status.DAMAGED, "The master's layout is missing or damaged.")
    else:
        _search_master(context, lease.master)
        return Outcome(Status.INTACT)
    if not lease.request:
        return finding
    try:
        if digest != lease.master:
            _restore_master(context, lease, damaged=digest is not None)
        for format in damaged_layouts:
            context.stencils.restore_layout(lease, format)
    except (SipmarkError, OSError) as error:
        return _unrepaired(finding, error)
    return replace(finding, result={"repaired": True})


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


def _is_sound_archive(place: str) -> bool:
    try:
        with places.local_file(place) as file, ZipFile(file) as archive:
            return archive.testzip() is None
    except (OSError, BadZipFile, EOFError, ValueError, RuntimeError):
        return False


def _restore_master(context: WorkerContext, lease: Lease, *, damaged: bool) -> None:
    if digest_at(lease.master_source) != lease.master:
        remedy = "Restore the store from a backup, or mark the same file again."
        raise SipmarkError(f"{lease.master_source} no longer has its bytes", remedy)
    stored = context.system.store.master(lease.master)
    if damaged:
        _keep(context, stored, "masters")
    with places.local_file(lease.master_source) as file:
        places.put(file, stored, replace=True)
