"""Purging a title: what it would cost, its job, and the step after which its copies name nobody.

No row of a master, a copy or a seal is deleted. Other titles' verdicts still need the master's
place in the ledger's sequence, and which of their pages it showed.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from sqlalchemy import Connection, Select, delete, func, insert, select, update

from sipmark.errors import RefusedError, WithdrawnError
from sipmark.jobs.kinds import KINDS, Kind, Refusal
from sipmark.ledger.database import Clock
from sipmark.ledger.masters import of_titles
from sipmark.ledger.models.provenance import Copy, LayoutRecord, Master
from sipmark.ledger.models.queue import Job
from sipmark.ledger.values import now
from sipmark.records import OPEN, Status

_UNFINISHED = (*OPEN, Status.FAILED, Status.CANCELLED)  # `retry` would queue the last two again


@dataclass(frozen=True)
class Issued:
    """The copies of a title that still trace."""

    copies: int
    recipients: int
    stored: int  # those that have no other place than the store


def issued(db: Connection, first: int) -> Issued:
    counts = select(func.count(), func.count(Copy.recipient.distinct()), func.count(Copy.token_id))
    live = Copy.sha256.is_not(None), Copy.purged_at.is_(None)
    return Issued(*db.execute(counts.where(Copy.master_id.in_(_editions(first)), *live)).one())


def order(db: Connection, first: int, batch: int) -> None:
    """It takes over from any earlier purge of the title. Needs `alone="orders"`."""
    _refuse(db, first, [Kind.PURGE], RefusedError("A later purge has taken over"))
    job = insert(Job).values(kind=Kind.PURGE, priority=KINDS[Kind.PURGE].priority.value)
    db.execute(job.values(master_id=first, batch_id=batch))


def call_off(db: Connection, first: int) -> None:
    """Before a title is offered again. Needs `alone="orders"`."""
    at_work = Job.status == Status.RUNNING, Job.due_at > Clock(), Job.kind == Kind.PURGE
    if db.scalar(select(Job.id).where(*at_work, Job.master_id == first).limit(1)):
        raise RefusedError("The title is being purged", "Try again when that has ended.")
    _refuse(db, first, [Kind.PURGE], RefusedError("The title is no longer withdrawn"))


def call_off_orders(db: Connection, first: int) -> None:
    """At a withdrawal, so that `retry` makes no copy. Orders that are under way are finished."""
    stopped = (Status.FAILED, Status.CANCELLED)
    _refuse(db, first, [Kind.EMBED], WithdrawnError("Its title was withdrawn"), stopped)


def has_neighbours(db: Connection, first: int) -> bool:
    """Whether another title has a copy, whose mark this one could have inherited."""
    others = Copy.master_id.not_in(_editions(first)), Copy.purged_at.is_(None)
    return db.scalar(select(Copy.id).where(*others, Copy.number.is_not(None)).limit(1)) is not None


def cut_off(db: Connection, first: int) -> None:
    """From here on nothing reads the title's files, which can then go. Needs `alone="orders"`."""
    audits = Job.kind.in_((Kind.AUDIT_COPY, Kind.AUDIT_MASTER)), Job.status.in_(_UNFINISHED)
    db.execute(delete(Job).where(*audits, Job.master_id.in_(_editions(first))))
    _refuse(
        db, first, [Kind.EMBED, Kind.REMAKE, Kind.PREPARE], WithdrawnError("Its title was purged")
    )
    editions = update(Master).where(of_titles([first]), Master.purged_at.is_(None))
    db.execute(editions.values(formats=None, job_id=None, purged_at=now()))
    db.execute(delete(LayoutRecord).where(LayoutRecord.master_id.in_(_editions(first))))
    # With no place, a copy is never taken for the one that a later order means.
    copies = update(Copy).where(Copy.master_id.in_(_editions(first)), Copy.purged_at.is_(None))
    db.execute(copies.values(purged_at=now(), place=None, kept_since=None))


def stored_copies(db: Connection, first: int, most: int) -> dict[int, str]:
    """The places, by id, of some purged copies that may still be in the store."""
    in_store = Copy.token_id.is_not(None), Copy.output.is_not(None), Copy.purged_at.is_not(None)
    found = select(Copy.id, Copy.output).where(Copy.master_id.in_(_editions(first)), *in_store)
    return {row.id: row.output for row in db.execute(found.limit(most))}


def set_removed(db: Connection, copies: Sequence[int]) -> None:
    db.execute(update(Copy).where(Copy.id.in_(copies)).values(output=None))


def _editions(first: int) -> Select[int]:
    return select(Master.id).where(of_titles([first])).correlate(None)


def _refuse(
    db: Connection,
    first: int,
    kinds: Sequence[Kind],
    error: RefusedError,
    statuses: Sequence[Status] = _UNFINISHED,
) -> None:
    """A job that was ever claimed gets one more claim, which says that it may have written."""
    jobs = Job.status.in_(statuses), Job.kind.in_(kinds), Job.master_id.in_(_editions(first))
    outcome = {"status": Status.REFUSED, "reason": str(error), "finished_at": now()}
    refused = update(Job).values(outcome).values(result=Refusal(error.kind).as_json())
    db.execute(refused.where(*jobs, Job.claims > 0).values(claims=Job.claims + 1))
    db.execute(refused.where(*jobs))
