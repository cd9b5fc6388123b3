"""The webhooks and notifications that are owed. The ledger settles which sender sends each.

Workers know nothing of this. A webhook's receiver has a delivery for every single job and every
audit, and a job's delivery falls due when the job is done.
"""

from typing import Any, NamedTuple

from sqlalchemy import (
    ColumnElement,
    Connection,
    Select,
    and_,
    delete,
    false,
    func,
    insert,
    literal,
    null,
    or_,
    select,
    update,
)

from sipmark.jobs.kinds import KINDS, Priority
from sipmark.ledger.database import Clock
from sipmark.ledger.models.audits import Audit
from sipmark.ledger.models.queue import Delivery, Job, Receiver
from sipmark.records import OPEN, Status

JOB, AUDIT = "job", "audit"
_DAY = 24 * 3600  # nothing is put off for so long, but by a clock that was ahead


class Subscription(NamedTuple):
    digest: str  # of the receiver's address
    only_news: bool = False  # no jobs, and only the audits that found something new


class DueDelivery(NamedTuple):
    receiver: str
    subject: str
    subject_id: int
    tries: int  # before this one
    claims: int | None  # these two are a job's
    status: str | None


_JOB_OF = and_(Delivery.subject == JOB, Job.id == Delivery.subject_id)
_READY = or_(
    Delivery.subject == AUDIT,
    and_(Job.status.not_in(OPEN), Job.claims.is_distinct_from(Delivery.told_claims)),
)


def register(db: Connection, receiver: Subscription) -> None:
    """A new receiver gets only what happens from now on. Needs `alone="outbox"`."""
    if db.scalar(select(Receiver.digest).where(Receiver.digest == receiver.digest)) is None:
        last = db.scalar(select(func.max(Job.id))) or 0
        db.execute(insert(Receiver).values(digest=receiver.digest, last_job_id=last))
        _add(db, receiver, AUDIT, _new_audits(receiver), due=False)


def is_behind(db: Connection, receiver: Subscription) -> bool:
    unnoticed = or_(_new_jobs(receiver).exists(), _new_audits(receiver).exists())
    return bool(db.scalar(select(unnoticed)))


def catch_up(db: Connection, receiver: Subscription) -> None:
    """Add a delivery for each job and audit that has none. Needs `alone="outbox"`."""
    # Single jobs are recorded one at a time, so none can turn up later below the last id.
    if last := db.scalar(_new_jobs(receiver).order_by(Job.id.desc()).limit(1)):
        _add(db, receiver, JOB, _new_jobs(receiver).where(Job.id <= last))
        own = update(Receiver).where(Receiver.digest == receiver.digest)
        db.execute(own.values(last_job_id=last))
    _add(db, receiver, AUDIT, _new_audits(receiver))


def due(db: Connection, receiver: str, most: int) -> list[DueDelivery]:
    """Those that have waited longest, so that one which is never accepted holds up no other."""
    key = Delivery.receiver, Delivery.subject, Delivery.subject_id
    ready = select(*key, Delivery.tries, Job.claims, Job.status).outerjoin(Job, _JOB_OF)
    is_due = or_(Delivery.due_at <= Clock(), Delivery.due_at > Clock() + _DAY)
    ready = ready.where(Delivery.receiver == receiver, is_due, _READY)
    rows = db.execute(ready.order_by(Delivery.due_at, Delivery.subject_id).limit(most))
    return [DueDelivery._make(row) for row in rows]


def claim(db: Connection, delivery: DueDelivery, seconds: float) -> bool:
    """Reserve it for this many seconds. False if another sender was first."""
    untaken = update(Delivery).where(_at_try(delivery, delivery.tries))
    return bool(
        db.execute(untaken.values(tries=delivery.tries + 1, due_at=Clock() + seconds)).rowcount
    )


def postpone(db: Connection, delivery: DueDelivery, seconds: float) -> None:
    db.execute(update(Delivery).where(_claimed(delivery)).values(due_at=Clock() + seconds))


def set_delivered(db: Connection, delivery: DueDelivery) -> None:
    if delivery.subject == AUDIT:
        db.execute(update(Delivery).where(_claimed(delivery)).values(due_at=None))
    elif delivery.status == Status.FAILED:
        rearmed = {"due_at": Clock(), "told_claims": delivery.claims}
        db.execute(update(Delivery).where(_claimed(delivery)).values(rearmed))
    else:
        db.execute(delete(Delivery).where(_claimed(delivery)))


def owed(db: Connection, receivers: list[str]) -> int:
    pending = Delivery.receiver.in_(receivers), Delivery.due_at.is_not(None), _READY
    counted = select(func.count()).select_from(Delivery).outerjoin(Job, _JOB_OF)
    return db.execute(counted.where(*pending)).scalar_one()


def _claimed(delivery: DueDelivery) -> ColumnElement[bool]:
    return _at_try(delivery, delivery.tries + 1)


def _at_try(delivery: DueDelivery, tries: int) -> ColumnElement[bool]:
    return and_(
        Delivery.receiver == delivery.receiver,
        Delivery.subject == delivery.subject,
        Delivery.subject_id == delivery.subject_id,
        Delivery.tries == tries,
    )


def _new_jobs(receiver: Subscription) -> Select[int]:
    if receiver.only_news:
        return select(Job.id).where(false())
    last = select(Receiver.last_job_id).where(Receiver.digest == receiver.digest).scalar_subquery()
    reported = [name for name, kind in KINDS.items() if kind.has_webhook]
    # The trace that opened an audit's case has no batch either, once that is dropped.
    asked_for = Job.batch_id.is_(None), Job.priority != Priority.AUDIT.value
    return select(Job.id).where(*asked_for, Job.kind.in_(reported), Job.id > last)


def _new_audits(receiver: Subscription) -> Select[int]:
    own = select(Delivery.subject_id).where(Delivery.receiver == receiver.digest)
    its = own.where(Delivery.subject == AUDIT, Delivery.subject_id == Audit.id)
    new = select(Audit.id).where(~its.exists())
    return new.where(Audit.has_news) if receiver.only_news else new


def _add(
    db: Connection, receiver: Subscription, subject: str, ids: Select[int], due: bool = True
) -> None:
    due_at: Any = Clock() if due else null()
    rows = ids.add_columns(literal(receiver.digest), literal(subject), due_at, literal(0))
    names = ["subject_id", "receiver", "subject", "due_at", "tries"]
    db.execute(insert(Delivery).from_select(names, rows))
