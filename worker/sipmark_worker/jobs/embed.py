"""Embed jobs: write the copy beside its place, read it back, and only then give it its name."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path

from sipmark.codec.key import Key
from sipmark.errors import RefusedError, SipmarkError, UnavailableError
from sipmark.formats.omissions import Omissions, OmissionsSeal
from sipmark.jobs.kinds import JobCopy, Made, Outcome
from sipmark.ledger import copies
from sipmark.ledger.queue import leases
from sipmark.ledger.queue.leases import Lease
from sipmark.marking.reading_back import lacking_methods
from sipmark.records import Status
from sipmark.stamping.line import typeset
from sipmark.storage import disk, places
from sipmark.storage.places import discard_drafts, draft_of
from sipmark.tracing.catalogue import IssuedCopy
from sipmark_worker.context import WorkerContext

log = logging.getLogger(__name__)


def run(context: WorkerContext, lease: Lease[JobCopy]) -> Outcome[Made]:
    if _is_kept(context, lease.request):
        return put_in_place(context, lease)
    with drafted(context, lease) as (_, made):
        return Outcome(Status.MARKED, result=made)


def _is_kept(context: WorkerContext, copy: JobCopy) -> bool:
    """False for a copy in the store that is made anew for each download, or whose time is up."""
    if not context.system.store.is_copy_place(copy.output):
        return True
    with context.system.ledger.read() as db:
        return copies.is_kept(db, copy.number)


def put_in_place(context: WorkerContext, lease: Lease[JobCopy]) -> Outcome[Made]:
    copy = lease.request
    if copy.made and copy.made.methods and (found := digest_at(copy.output)) in copy.hashes:
        return Outcome(Status.MARKED, result=replace(copy.made, sha256=str(found)))
    with drafted(context, lease) as (draft, made):
        if not places.move_in(draft, copy.output, replace=False):
            made = _meet_occupant(context, lease, draft, made)
    return Outcome(Status.MARKED, result=made)


def digest_at(place: str) -> str | None:
    with suppress(OSError):
        return places.sha256(place)
    return None


@contextmanager
def drafted(context: WorkerContext, lease: Lease[JobCopy]) -> Iterator[tuple[Path, Made]]:
    """The finished copy under a hidden name, which is gone at the end of the block."""
    system, copy = context.system, lease.request
    stamp = typeset(copy.stamp) if copy.stamp else None
    policy = context.stencils.policy_for(copy, stamp)
    stencil, key = context.stencils.get(lease, copy.master, policy), system.keyring.get(copy.key_id)
    context.layouts.seal(copy.master.sha256, copy.format)
    discard_drafts(copy.output, lease.job, lease.claim - 1, system.store.cache)
    draft = draft_of(copy.output, lease.job, lease.claim, system.store.cache)
    context.unsynced |= disk.make_folder(draft.parent)
    try:
        try:
            sha256 = stencil.write_copy(key, copy.number, draft, stamp)
        except SipmarkError:
            context.stencils.discard(copy.master, policy)
            raise
        omissions = _sealed_omissions(copy, key, stencil.omissions)
        yield draft, _as_recorded(lease, Made(sha256, stencil.methods, stencil.remarks, omissions))
    finally:
        disk.discard(draft)
    if stamp and system.store.is_copy_place(copy.output):
        _remove_if_stamp_was_erased(context, copy, sha256)


def _sealed_omissions(copy: JobCopy, key: Key, own: Omissions) -> str | None:
    """They must hold for every file of the copy. A changed order must not get its own sealed."""
    seal = OmissionsSeal(key, copy.number, copy.master.sha256, copy.format_version)
    known = seal.read(copy.omissions)
    ordered = Omissions.of_order(copy.format, copy.wanted.methods, copy.wanted.keep_images)
    return seal.write(known | own if known | ordered == known else known)


def _as_recorded(lease: Lease[JobCopy], made: Made) -> Made:
    """A remake keeps the list of methods, which has to hold for every file of the copy."""
    copy = lease.request
    if not (copy.made and copy.made.methods):
        return made
    if lacking := [name for name in copy.made.methods if name not in made.methods]:
        raise SipmarkError(
            f"Made again, the copy would lack its {' and '.join(lacking)} mark",
            "Restore its file from a backup, or order a new copy.",
        )
    if made.sha256 not in copy.hashes:
        fields = {"job": lease.job, "sha256": made.sha256, "earlier_sha256": copy.made.sha256}
        log.warning(
            "Copy %d was made again with the same marks, in other bytes", copy.number, extra=fields
        )
    return replace(made, methods=copy.made.methods)


def _remove_if_stamp_was_erased(context: WorkerContext, copy: JobCopy, sha256: str) -> None:
    """`forget` removes the file too, but it may have come before the file did."""
    with context.system.ledger.write() as db:
        if copies.locked_stamp(db, copy.id) == copy.stamp:
            return
    if digest_at(copy.output) == sha256:
        places.remove(copy.output)
    raise UnavailableError("A name was erased from its stamp while the copy was being made")


def publish_over(context: WorkerContext, lease: Lease[JobCopy], draft: Path) -> None:
    """Replace what is there. A worker that has lost its lease must not, as it may be stale."""
    with context.system.ledger.write() as db:
        if not leases.still_held(db, [lease]):
            raise SipmarkError("The job has passed to another worker")
    places.move_in(draft, lease.request.output, replace=True)


def _meet_occupant(context: WorkerContext, lease: Lease[JobCopy], draft: Path, made: Made) -> Made:
    """Gives the file of the copy that is at its place in the end."""
    copy = lease.request
    occupant = digest_at(copy.output)
    if occupant and occupant in (made.sha256, *copy.hashes):
        return replace(made, sha256=occupant)  # another attempt got this far
    with context.system.ledger.read() as db:
        rival = copies.edition_ordered_by(db, occupant, copy.id) if occupant else None
    if rival and rival < lease.job:
        publish_over(context, lease, draft)
    elif rival:
        cause = f"An edition that was ordered later is at {copy.output}"
        raise RefusedError(cause, "Mark this one again to put it back.")
    elif copy.made:
        raise RefusedError(
            f"{copy.output} has changed since sipmark wrote it",
            "`sipmark audit --accept` keeps a copy that you signed or encrypted. "
            "`sipmark audit --repair` makes it again without those, and saves what it replaces.",
        )
    elif _is_earlier_attempt(context, copy, draft, made):
        publish_over(context, lease, draft)
    else:
        raise RefusedError(
            f"{copy.output} exists, and is not this copy", "Move it away, or choose another --out."
        )
    return made


def _is_earlier_attempt(context: WorkerContext, copy: JobCopy, draft: Path, made: Made) -> bool:
    """Whether the file has this job's mark, in the other bytes that another release may make.

    It must have the draft's size too, as a file that someone has edited still has its mark.
    """
    with suppress(OSError, RefusedError), places.local_file(copy.output) as file:
        same_size = file.stat().st_size == draft.stat().st_size
        return same_size and not lacking_in(context, file, copy, made.methods)
    return False


def lacking_in(
    context: WorkerContext, file: Path, copy: JobCopy, methods: tuple[str, ...]
) -> list[str]:
    """Those of the methods by which the file does not carry the copy's mark."""
    master, key = copy.master.sha256, context.system.keyring.get(copy.key_id)
    issued = IssuedCopy(copy.number, master, copy.key_id, copy.format, methods)
    layout = context.layouts.get(master, copy.format)
    master_file = context.catalogue.master_file
    return lacking_methods(file, issued, key, layout, master_file, context.passwords)
