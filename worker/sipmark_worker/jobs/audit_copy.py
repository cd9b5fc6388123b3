"""Audit an issued copy, and make it again or accept its changes if asked to."""

from dataclasses import replace
from pathlib import Path

from sipmark.app.catalogue import LedgerHistory
from sipmark.errors import RefusedError, SipmarkError, UnavailableError
from sipmark.jobs.kinds import Audited, CopyAudit, JobCopy, Outcome
from sipmark.ledger import copies, seals
from sipmark.ledger.queue.leases import Lease
from sipmark.pdf.open.refusals import PasswordNeededError
from sipmark.pdf.open.viewing import view_pdf
from sipmark.records import Status
from sipmark.storage import places
from sipmark.tracing.pipeline import trace
from sipmark_worker.context import WorkerContext
from sipmark_worker.jobs.embed import drafted, lacking_in, publish_over
from sipmark_worker.layouts import DamagedLayoutError

_OWN_MARK = "Its bytes have changed, but it carries its own mark."
_CHOICE = (
    "If you signed or encrypted it, `sipmark audit --accept` records it as good. "
    "A repair would take the signature and the password off again."
)


def run(context: WorkerContext, lease: Lease[CopyAudit]) -> Outcome[Audited]:
    copy = lease.request.copy
    with context.system.ledger.read() as db:
        if fault := seals.fault(db, context.system.keyring, copy.number):
            return Outcome(Status.ALTERED, fault)
    try:
        with places.local_file(copy.output) as file:
            finding = _examine(context, lease.request, file)
            # Nobody can tell whether it is to be accepted, and a repair would unlock it.
            if lease.request.accept and _is_locked(context, file, finding):
                return finding
    except (FileNotFoundError, NotADirectoryError):
        if _is_made_on_demand(context, copy):
            return Outcome(Status.INTACT, "It is not stored, and is made again for a download.")
        finding = Outcome(Status.MISSING, "There is no file at its place.")
    except OSError as error:
        finding = Outcome(Status.UNREADABLE, f"Cannot read it: {error.strerror}.")
    if finding.status == Status.INTACT or finding.made or not lease.request.repair:
        return finding
    try:
        return _make_again(context, lease.asking(copy), finding)
    except UnavailableError:
        raise
    except (SipmarkError, OSError) as error:
        return unrepaired(finding, error)


def _is_made_on_demand(context: WorkerContext, copy: JobCopy) -> bool:
    """Unless copies are to be kept for good, a download makes up for one that is gone."""
    with context.system.ledger.read() as db:
        ordered = copies.owner(db, copy.number) is not None
        kept = copies.is_kept(db, copy.number)
    return ordered and (not kept or context.system.settings.keep_days is not None)


def _is_locked(context: WorkerContext, file: Path, finding: Outcome[Audited]) -> bool:
    if finding.status != Status.UNREADABLE:
        return False
    try:
        with view_pdf(file, context.passwords):
            return False
    except RefusedError as error:
        return isinstance(error, PasswordNeededError)


def _examine(context: WorkerContext, asked: CopyAudit, file: Path) -> Outcome[Audited]:
    copy, sha256 = asked.copy, places.sha256(file)
    if copy.made and sha256 in copy.hashes:
        return _read_back(context, copy, file, sha256, copy.made.methods)
    verdict = trace(
        [file], context.catalogue, passwords=context.passwords,
        render_seconds=context.system.settings.render_budget,
        history=LedgerHistory(context.catalogue),
    )  # fmt: skip
    # A mark that names nobody is still there. Only one that its own master has is no change.
    leads = {lead.number for lead in verdict.leads if copy.master.sha256 not in lead.carriers}
    carried = leads | {match.number for match in verdict.matches}
    if others := sorted(carried - {copy.number}):
        reason = f"It carries the mark of copy {', '.join(map(str, others))}."
        return Outcome(Status.SWAPPED, reason, Audited(carries=tuple(others)))
    # A mark that was set aside for any other reason may have been moved onto other pages.
    inherited = any(lead.number == copy.number and lead.carriers for lead in verdict.leads)
    if carried and not (verdict.matches or inherited):
        return Outcome(
            Status.REWRITTEN, "Its bytes have changed, and only part of its mark is left."
        )
    if carried and asked.accept and copy.made and places.sha256(file) == sha256:
        note = _note_of_reading(context, copy, sha256, copy.made.methods)
        accepted = Audited(accepted=True, made=replace(copy.made, sha256=sha256), read_back=note)
        return Outcome(Status.REWRITTEN, f"{_OWN_MARK} It is now recorded as good.", accepted)
    if carried:
        return Outcome(Status.REWRITTEN, _OWN_MARK if asked.repair else f"{_OWN_MARK} {_CHOICE}")
    if verdict.status == "error":
        return Outcome(Status.UNREADABLE, verdict.reason)
    return Outcome(Status.STRIPPED, "Its bytes have changed, and no mark can be read.")


def _read_back(
    context: WorkerContext, copy: JobCopy, file: Path, sha256: str, methods: tuple[str, ...]
) -> Outcome[Audited]:
    """The hash shows only that the file is as it was written, and its writer may have erred.

    The same bytes would read the same again, so the copy's row keeps a note of a good reading.
    """
    try:
        note = _note_of_reading(context, copy, sha256, methods)
    except UnavailableError:  # `doctor` says more
        return Outcome(Status.INTACT, "Same bytes. Its mark was not read, as its key is missing.")
    if note == copy.read_back:
        return Outcome(Status.INTACT)
    try:
        lacking = lacking_in(context, file, copy, methods)
    except PasswordNeededError:
        return Outcome(Status.INTACT, "Same bytes. Its mark was not read, for want of a password.")
    except (DamagedLayoutError, UnavailableError):  # the master's own finding says more
        return Outcome(Status.INTACT, "Same bytes. Its mark was not read, as the store is damaged.")
    except RefusedError as error:
        return Outcome(Status.UNREADABLE, str(error))
    if lacking:
        reason = f"It is as it was written, but lacks its {' and '.join(lacking)} mark."
        return Outcome(Status.STRIPPED, reason)
    return Outcome(Status.INTACT, result=Audited(read_back=note))


def _note_of_reading(
    context: WorkerContext, copy: JobCopy, sha256: str, methods: tuple[str, ...]
) -> bytes:
    about = f"read back {sha256} {copy.master.sha256} {copy.format_version} {','.join(methods)}"
    return context.system.keyring.get(copy.key_id).draw(about, copy.number, 16)


def _make_again(
    context: WorkerContext, lease: Lease[JobCopy], finding: Outcome[Audited]
) -> Outcome[Audited]:
    copy, kept = lease.request, None
    with drafted(context, lease) as (draft, made):
        if not places.move_in(draft, copy.output, replace=False):
            kept = keep_replaced(context, copy.output, str(copy.number))
            publish_over(context, lease, draft)
    result = replace(finding.result or Audited(), repaired=True, kept=kept, made=made)
    return replace(finding, result=result)


def keep_replaced(context: WorkerContext, place: str, owner: str) -> str:
    """What a repair replaces may be evidence."""
    with places.local_file(place) as file, file.open("rb") as content:
        return context.system.store.add(f"replaced/{owner}", content, ".pdf")


def unrepaired(finding: Outcome[Audited], error: Exception) -> Outcome[Audited]:
    cause = f"{error.strerror}." if isinstance(error, OSError) else error
    return replace(finding, reason=f"{finding.reason} It could not be repaired: {cause}")
