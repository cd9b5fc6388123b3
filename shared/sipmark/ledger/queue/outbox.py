"""The webhooks that are owed. Any number of senders may share them: the ledger settles who sends.

Workers know nothing of this. Each receiver has a delivery for every single job and every audit,
and a job's delivery falls due when the job is done.
"""

from typing import Any, NamedTuple

from sqlalchemy import (
    ColumnElement,
    Connection,
    Select,
    and_,
    delete,
    func,
    insert,
    literal,
    null,
    or_,
    select,
    update,
)

from sipmark.jobs.kinds import KINDS
from sipmark.ledger.database import Clock
from sipmark.ledger.models.audits import Audit
from sipmark.ledger.models.queue import Delivery, Job, Receiver
from sipmark.records import OPEN, Status

JOB, AUDIT = "job", "audit"


class DueWebhook(NamedTuple):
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


def register(db: Connection, receiver: str) -> None:
    """A new receiver gets only what happens from now on. Needs `alone="outbox"`."""
    if db.scalar(select(Receiver.digest).where(Receiver.digest == receiver)) is None:
        last = db.scalar(select(func.max(Job.id))) or 0
        db.execute(insert(Receiver).values(digest=receiver, last_job_id=last))
        _add(db, receiver, AUDIT, _new_audits(receiver), due=False)


def is_behind(db: Connection, receiver: str) -> bool:
    unnoticed = or_(_new_jobs(receiver).exists(), _new_audits(receiver).exists())
    return bool(db.scalar(select(unnoticed)))


def catch_up(db: Connection, receiver: str) -> None:
    """Add a delivery for each job and audit that has none. Needs `alone="outbox"`."""
    # Single jobs are recorded one at a time, so none can turn up later below the last id.
    if last := db.scalar(_new_jobs(receiver).order_by(Job.id.desc()).limit(1)):
        _add(db, receiver, JOB, _new_jobs(receiver).where(Job.id <= last))
        db.execute(update(Receiver).where(Receiver.digest == receiver).values(last_job_id=last))
    _add(db, receiver, AUDIT, _new_audits(receiver))


def due(db: Connection, receiver: str, most: int) -> list[DueWebhook]:
    """Those that have waited longest, so that one which is never accepted holds up no other."""
    key = Delivery.receiver, Delivery.subject, Delivery.subject_id
    ready = select(*key, Delivery.tries, Job.claims, Job.status).outerjoin(Job, _JOB_OF)
    ready = ready.where(Delivery.receiver == receiver, Delivery.due_at <= Clock(), _READY)
    rows = db.execute(ready.order_by(Delivery.due_at, Delivery.subject_id).limit(most))
    return [DueWebhook._make(row) for row in rows]


def claim(db: Connection, webhook: DueWebhook, seconds: float) -> bool:
    """Reserve it for this many seconds. False if another sender was first."""
    untaken = update(Delivery).where(_at_try(webhook, webhook.tries))
    return bool(
        db.execute(untaken.values(tries=webhook.tries + 1, due_at=Clock() + seconds)).rowcount
    )


def postpone(db: Connection, webhook: DueWebhook, seconds: float) -> None:
    db.execute(update(Delivery).where(_claimed(webhook)).values(due_at=Clock() + seconds))


def set_delivered(db: Connection, webhook: DueWebhook) -> None:
    if webhook.subject == AUDIT:
        db.execute(update(Delivery).where(_claimed(webhook)).values(due_at=None))
    elif webhook.status == Status.FAILED:
        rearmed = {"due_at": Clock(), "told_claims": webhook.claims}
        db.execute(update(Delivery).where(_claimed(webhook)).values(rearmed))
    else:
        db.execute(delete(Delivery).where(_claimed(webhook)))


def owed(db: Connection, receivers: list[str]) -> int:
    pending = Delivery.receiver.in_(receivers), Delivery.due_at.is_not(None), _READY
    counted = select(func.count()).select_from(Delivery).outerjoin(Job, _JOB_OF)
    return db.execute(counted.where(*pending)).scalar_one()


def _claimed(webhook: DueWebhook) -> ColumnElement[bool]:
    return _at_try(webhook, webhook.tries + 1)


def _at_try(webhook: DueWebhook, tries: int) -> ColumnElement[bool]:
    return and_(
        Delivery.receiver == webhook.receiver,
        Delivery.subject == webhook.subject,
        Delivery.subject_id == webhook.subject_id,
        Delivery.tries == tries,
    )


def _new_jobs(receiver: str) -> Select[int]:
    last = select(Receiver.last_job_id).where(Receiver.digest == receiver).scalar_subquery()
    reported = [name for name, kind in KINDS.items() if kind.has_webhook]
    asked_for = Job.batch_id.is_(None), Job.kind.in_(reported)
    return select(Job.id).where(*asked_for, Job.id > last)


def _new_audits(receiver: str) -> Select[int]:
    its = Delivery.receiver == receiver, Delivery.subject == AUDIT, Delivery.subject_id == Audit.id
    return select(Audit.id).where(~select(Delivery.subject_id).where(*its).exists())


def _add(db: Connection, receiver: str, subject: str, ids: Select[int], due: bool = True) -> None:
    due_at: Any = Clock() if due else null()
    rows = ids.add_columns(literal(receiver), literal(subject), due_at, literal(0))
    names = ["subject_id", "receiver", "subject", "due_at", "tries"]
    db.execute(insert(Delivery).from_select(names, rows))
