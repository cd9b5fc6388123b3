"""A worker's hold on jobs: claiming them, and handing in what came of them."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from sqlalchemy import Connection, and_, bindparam, case, delete, insert, select, update

from sipmark.formats import FORMATS, Format
from sipmark.jobs.kinds import Json, Outcome, Status
from sipmark.jobs.retry import back_off
from sipmark.ledger.database import Clock, Ledger
from sipmark.ledger.masters import formats_in
from sipmark.ledger.models.provenance import Copy, Master
from sipmark.ledger.models.queue import Batch, Job, Preparation
from sipmark.ledger.queue import batches
from sipmark.ledger.values import now


@dataclass(frozen=True)
class Lease:
    """A claimed job, with all that is needed to do it. `claim` is the fencing token."""

    job: int
    claim: int
    kind: str
    batch: int | None
    request: Json | None
    outages: int
    master_id: int
    master: str
    master_source: str
    master_formats: int | None
    copy_id: int
    number: int
    output: str
    place: str
    key_id: str
    format_version: int
    asked_methods: tuple[str, ...] | None
    break_signatures: bool
    sha256: str | None
    methods: tuple[str, ...] | None
    left_out: str | None
    keep_images: bool
    stamp: str | None
    stamp_pages: str | None

    @property
    def format(self) -> Format:
        """The copy's."""
        return FORMATS[self.format_version]

    @property
    def prepared_formats(self) -> tuple[Format, ...]:
        """The master's, when the job was claimed."""
        return formats_in(self.master_formats)


@dataclass(frozen=True)
class Turn:
    lease: Lease
    outcome: Outcome
    started_at: datetime
    seconds: float


_NAMED = Job.id.in_(bindparam("jobs", expanding=True))
# An earlier try at the same claim may have gone through, though its answer was lost.
_MINE = and_(Job.worker == bindparam("me"), Job.pid == bindparam("process"))
_CLAIM = (
    update(Job)
    .where(
        _NAMED,
        # Written with OR, this would lead SQLite through every queued job by their status.
        case(
            (Job.status == Status.QUEUED, Job.due_at <= Clock()),
            (Job.status == Status.RUNNING, _MINE),
            else_=Job.status == Status.SENT,
        ),
    )
    .values(status=Status.RUNNING, claims=Job.claims + 1, due_at=Clock() + bindparam("lease"))
    .values(worker=bindparam("me"), pid=bindparam("process"))
    .returning(Job.id)
)
_LEASES = (
    select(Job.id, Job.claims, Job.kind, Job.batch_id, Job.request, Job.outages, Job.master_id)
    .add_columns(Master.sha256, Master.source, Master.formats, Job.copy_id)
    .add_columns(Copy.number, Copy.output, Copy.place, Copy.key_id, Copy.format_version)
    .add_columns(
        Copy.asked_methods, Copy.break_signatures, Copy.sha256, Copy.methods, Copy.left_out
    )
    .add_columns(Copy.keep_images, Copy.stamp, Copy.stamp_pages)
    .outerjoin(Copy, Copy.id == Job.copy_id)
    .outerjoin(Master, Master.id == Job.master_id)
    .where(_NAMED)
    .order_by(Job.id)
)
_STANDING = select(Job.id, Job.claims, Job.status).where(_NAMED).order_by(Job.id).with_for_update()
_SETTLE = update(Job).where(Job.id == bindparam("job")).values(due_at=Clock() + bindparam("wait"))
_MADE = update(Copy).where(Copy.id == bindparam("copy"))
_OTHER_EDITIONS = select(Copy.id, Copy.place, Copy.replaced_at).where(
    Copy.place.in_(bindparam("places", expanding=True)), Copy.sha256.is_not(None)
)


def claim(
    db: Connection, jobs: Sequence[int], worker: str, pid: int, seconds: float
) -> list[Lease]:
    """Take those of the jobs that nobody has, so that a repeated message does nothing."""
    holder = {"jobs": jobs, "me": worker, "process": pid, "lease": seconds}
    won = db.scalars(_CLAIM, holder).all()
    return [Lease(*row) for row in db.execute(_LEASES, {"jobs": won})] if won else []


def still_held(db: Connection, leases: Sequence[Lease]) -> set[int]:
    """The jobs that have not passed to another worker. They stay so until the transaction ends."""
    rows = db.execute(_STANDING, {"jobs": [lease.job for lease in leases]})
    running = {job: claims for job, claims, status in rows if status == Status.RUNNING}
    return {lease.job for lease in leases if running.get(lease.job) == lease.claim}


def hand_back(db: Connection, leases: Sequence[Lease]) -> None:
    """Return jobs that were not started, at no cost to their attempts."""
    if leases:
        unstarted = update(Job).where(Job.id.in_(still_held(db, leases)))
        db.execute(unstarted.values(status=Status.QUEUED, due_at=0))
        call_off_cancelled(db, [lease.job for lease in leases])


def finish(db: Connection, turns: Sequence[Turn]) -> list[Turn]:
    """Record outcomes, and give those that counted.

    A worker presumed dead can wake up. Its claim is then an old one, and changes nothing.
    """
    held = still_held(db, [turn.lease for turn in turns])
    turns = [turn for turn in turns if turn.lease.job in held]
    if turns:
        db.execute(_SETTLE, [_settled(turn) for turn in turns])
    _record_copies(db, turns)
    call_off_cancelled(db, [t.lease.job for t in turns if t.outcome.status == Status.QUEUED])
    return turns


def call_off_cancelled(db: Connection, jobs: Sequence[int]) -> None:
    """Keep jobs that were running when their batch was cancelled from queueing again."""
    if jobs:
        cancelled = select(Batch.id).join(Job).where(Job.id.in_(jobs))
        batches.call_off(db, db.scalars(cancelled.where(Batch.cancelled_at.is_not(None))).all())


def _settled(turn: Turn) -> dict[str, Any]:
    outage = turn.outcome.status == Status.QUEUED
    return {
        "job": turn.lease.job,
        "status": turn.outcome.status,
        "reason": turn.outcome.reason,
        "result": turn.outcome.result,
        "outages": turn.lease.outages + outage,
        "wait": back_off(turn.lease.outages, first=1, most=60) if outage else 0.0,
        "started_at": turn.started_at,
        "finished_at": None if outage else now(),
        "seconds": turn.seconds,
    }


def _record_copies(db: Connection, turns: Sequence[Turn]) -> None:
    made = [(turn.lease, turn.outcome.made) for turn in turns if turn.outcome.made]
    if not made:
        return
    for first_time in (True, False):
        stamp = {"marked_at": now()} if first_time else {}
        rows = [
            {"copy": lease.copy_id, "replaced_at": None, **vars(copy), **stamp}
            for lease, copy in made
            if (lease.sha256 is None) == first_time
        ]
        if rows:
            db.execute(_MADE, rows)
    holders = {lease.place: lease.copy_id for lease, _ in made}
    editions = db.execute(_OTHER_EDITIONS, {"places": list(holders)})
    if older := [c.id for c in editions if c.id != holders[c.place] and not c.replaced_at]:
        db.execute(update(Copy).where(Copy.id.in_(older)).values(replaced_at=now()))


# MERGED Which job is preparing a stencil, so that workers on other machines wait for it.
def begin(ledger: Ledger, stencil: str, lease: Lease) -> bool:
    """False while another job is at it. One that has lost its lease no longer counts."""
    with ledger.read() as db:
        if _taken_by_another(db, stencil, lease):
            return False
    with ledger.write(alone="preparations") as db:
        if _taken_by_another(db, stencil, lease):
            return False
        db.execute(delete(Preparation).where(Preparation.stencil == stencil))
        db.execute(insert(Preparation).values(stencil=stencil, job=lease.job, claim=lease.claim))
    return True


def end(ledger: Ledger, stencil: str, lease: Lease) -> None:
    own = Preparation.job == lease.job, Preparation.claim == lease.claim
    with ledger.write() as db:
        db.execute(delete(Preparation).where(Preparation.stencil == stencil, *own))


def _taken_by_another(db: Connection, stencil: str, lease: Lease) -> bool:
    holder = select(Job.id).join(Preparation, Preparation.job == Job.id)
    at_work = Job.status == Status.RUNNING, Job.claims == Preparation.claim
    return db.scalar(holder.where(Preparation.stencil == stencil, *at_work)) not in (
        None,
        lease.job,
    )
