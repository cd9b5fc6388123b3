"""Embed jobs: write the copy beside its place, read it back, and only then give it its name."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from sipmark.errors import RefusedError, SipmarkError, UnavailableError
from sipmark.jobs.kinds import Made, Outcome, Status
from sipmark.ledger import copies
from sipmark.ledger.queue import leases
from sipmark.ledger.queue.leases import Lease
from sipmark.stamping.line import typeset
from sipmark.storage import disk, places
from sipmark.storage.places import discard_drafts, draft_of
from sipmark.tracing.catalogue import IssuedCopy
from sipmark_worker.context import WorkerContext


def embed(context: WorkerContext, lease: Lease) -> Outcome:
    if is_kept(context, lease):
        return put_in_place(context, lease)
    with drafted(context, lease) as (_, made):
        return Outcome(Status.MARKED, made=made)


def is_kept(context: WorkerContext, lease: Lease) -> bool:
    """False for a copy in the store that is made anew for each download, or whose time is up."""
    if not context.system.store.is_copy_place(lease.output):
        return True
    with context.system.ledger.read() as db:
        return copies.is_kept(db, lease.number)


def put_in_place(context: WorkerContext, lease: Lease) -> Outcome:
    if lease.sha256 and lease.methods and digest_at(lease.output) == lease.sha256:
        return Outcome(Status.MARKED, made=Made(lease.sha256, lease.methods, lease.left_out))
    with drafted(context, lease) as (draft, made):
        if not places.move_in(draft, lease.output, replace=False):
            _meet_occupant(context, lease, draft, made)
    return Outcome(Status.MARKED, made=made)


def digest_at(place: str) -> str | None:
    with suppress(OSError):
        return places.sha256(place)
    return None


@contextmanager
def drafted(context: WorkerContext, lease: Lease) -> Iterator[tuple[Path, Made]]:
    """The finished copy under a hidden name, which is gone at the end of the block."""
    system = context.system
    stamp = typeset(lease.stamp) if lease.stamp else None
    stencil, key = context.stencils.get(lease), system.keyring.get(lease.key_id)
    discard_drafts(lease.output, lease.job, lease.claim - 1, system.store.cache)
    draft = draft_of(lease.output, lease.job, lease.claim, system.store.cache)
    context.unsynced |= disk.make_folder(draft.parent)
    try:
        try:
            sha256 = stencil.write_copy(key, lease.number, draft, stamp)
        except SipmarkError:
            context.stencils.discard(lease)
            raise
        yield draft, Made(sha256, stencil.methods, stencil.remarks)
    finally:
        disk.discard(draft)
    if stamp and system.store.is_copy_place(lease.output):
        _remove_if_stamp_was_erased(context, lease, sha256)


def _remove_if_stamp_was_erased(context: WorkerContext, lease: Lease, sha256: str) -> None:
    """`forget` removes the file too, but it may have come before the file did."""
    with context.system.ledger.write() as db:
        if copies.locked_stamp(db, lease.copy_id) == lease.stamp:
            return
    if digest_at(lease.output) == sha256:
        places.remove(lease.output)
    raise UnavailableError("A name was erased from its stamp while the copy was being made")


def publish_over(context: WorkerContext, lease: Lease, draft: Path) -> None:
    """Replace what is there. A worker that has lost its lease must not, as it may be stale."""
    with context.system.ledger.write() as db:
        if not leases.still_held(db, [lease]):
            raise SipmarkError("The job has passed to another worker")
    places.move_in(draft, lease.output, replace=True)


def _meet_occupant(context: WorkerContext, lease: Lease, draft: Path, made: Made) -> None:
    occupant = digest_at(lease.output)
    if occupant == made.sha256:
        return  # an earlier attempt got this far
    with context.system.ledger.read() as db:
        rival = copies.edition_ordered_by(db, occupant, lease.copy_id) if occupant else None
    if rival and rival < lease.job:
        publish_over(context, lease, draft)
    elif rival:
        cause = f"An edition that was ordered later is at {lease.output}"
        raise RefusedError(cause, "Mark this one again to put it back.")
    elif lease.sha256:
        raise RefusedError(
            f"{lease.output} has changed since sipmark wrote it",
            "`sipmark audit --repair` makes it again, and keeps what it replaces.",
        )
    elif _is_earlier_attempt(context, lease, draft, made):
        publish_over(context, lease, draft)
    else:
        raise RefusedError(
            f"{lease.output} exists, and is not this copy", "Move it away, or choose another --out."
        )


def _is_earlier_attempt(context: WorkerContext, lease: Lease, draft: Path, made: Made) -> bool:
    """Whether the file has this job's mark, in the other bytes that another release may make.

    It must have the draft's size too, as a file that someone has edited still has its mark.
    """
    # Tracing is slow to load, and few jobs get here.
    from sipmark.tracing.pipeline import holds_mark

    copy = IssuedCopy(lease.number, lease.master, lease.key_id, lease.format, made.methods)
    with suppress(OSError, RefusedError), places.local_file(lease.output) as file:
        same_size = file.stat().st_size == draft.stat().st_size
        return same_size and holds_mark(file, copy, context.catalogue, context.passwords)
    return False
