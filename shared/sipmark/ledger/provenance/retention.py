"""Whose a copy is, whether the store keeps its file, and whether audits still look for it.

A copy that was ordered over HTTP has a token, and the store is its only place. Its file may go,
as the same copy can be made again from its master.
"""

from collections.abc import Sequence
from datetime import datetime
from typing import Any

from sqlalchemy import Connection, Select, and_, insert, or_, select, update

from sipmark.jobs.contracts import OPEN, Kind, Priority
from sipmark.ledger.models.provenance import Copy
from sipmark.ledger.models.queue import Job
from sipmark.ledger.values import now

_KEPT = or_(Copy.token_id.is_(None), Copy.kept_since.is_not(None))
AUDITED = and_(_KEPT, Copy.retired_at.is_(None))


def assign(db: Connection, jobs: Sequence[int], token_id: int, *, kept: bool) -> None:
    """Record who ordered the copies of these jobs."""
    theirs = Copy.id.in_(select(Job.copy_id).where(Job.id.in_(jobs)))
    since = now() if kept else None
    db.execute(update(Copy).where(theirs).values(token_id=token_id, kept_since=since))


def owner(db: Connection, number: int) -> int | None:
    """The token that ordered a copy, if one did."""
    return db.scalar(select(Copy.token_id).where(Copy.number == number))


def is_kept(db: Connection, number: int) -> bool:
    """Whether its file is meant to be at its place."""
    return bool(db.scalar(select(_KEPT).where(Copy.number == number)))


def set_kept(db: Connection, number: int) -> None:
    db.execute(update(Copy).where(Copy.number == number).values(kept_since=now()))


def kept_before(db: Connection, moment: datetime, most: int) -> Sequence[Any]:
    """The number and place of copies that have been in the store since before then."""
    made = Copy.sha256.is_not(None), Copy.output.is_not(None)
    old = select(Copy.number, Copy.output).where(Copy.kept_since < moment, *made)
    return db.execute(old.order_by(Copy.kept_since).limit(most)).all()


def set_discarded(db: Connection, numbers: Sequence[int], kept_before: datetime) -> None:
    """But for those that have been made again since."""
    gone = Copy.number.in_(numbers), Copy.kept_since < kept_before
    db.execute(update(Copy).where(*gone).values(kept_since=None))


def order_remake(db: Connection, number: int) -> int:
    """The job that makes a copy's file again. Needs `alone="orders"`."""
    copy = db.execute(select(Copy.id, Copy.master_id).where(Copy.number == number)).one()
    remakes = select(Job.id, Job.status).where(Job.copy_id == copy.id, Job.kind == Kind.REMAKE)
    latest = db.execute(remakes.order_by(Job.id.desc()).limit(1)).first()
    if latest and latest.status in OPEN:
        return int(latest.id)
    job = insert(Job).values(kind=Kind.REMAKE, priority=Priority.ORDER.value)
    job = job.values(copy_id=copy.id, master_id=copy.master_id)
    return db.execute(job.returning(Job.id)).scalar_one()


def retire(db: Connection, narrowed: Select[*tuple[Any, ...]], *, retired: bool) -> int:
    """Take some of `copies.query` out of audits, or put them back. Says how many changed."""
    chosen = Copy.id.in_(select(narrowed.subquery().c.id)), Copy.sha256.is_not(None)
    other = Copy.retired_at.is_(None) if retired else Copy.retired_at.is_not(None)
    changed = update(Copy).where(*chosen, other).values(retired_at=now() if retired else None)
    return db.execute(changed).rowcount


def of_batch(narrowed: Select[*tuple[Any, ...]], batch: int) -> Select[*tuple[Any, ...]]:
    """Those of `copies.query` that a batch ordered."""
    jobs = Job.__table__.alias()
    ordered = jobs.c.batch_id == (batch if 0 < batch < 2**63 else 0), jobs.c.kind == Kind.EMBED
    return narrowed.where(Copy.id.in_(select(jobs.c.copy_id).where(*ordered)))
