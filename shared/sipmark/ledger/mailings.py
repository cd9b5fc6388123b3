"""Which copies were sent by e-mail, and which are still owed. The ledger settles who sends each.

No address is kept here: it is read from the copy's sealed record when its message is sent.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from datetime import datetime
from enum import StrEnum

from sqlalchemy import ColumnElement, Connection, delete, insert, or_, select, update

from sipmark.ledger import links
from sipmark.ledger.database import Clock
from sipmark.ledger.models.access import MailedCopy, Mailing
from sipmark.ledger.models.provenance import Copy
from sipmark.ledger.values import now


class MailStatus(StrEnum):
    QUEUED = "queued"
    SENDING = "sending"
    SENT = "sent"
    REFUSED = "refused"  # for good, by the mail server or for want of an address
    FAILED = "failed"  # the refusal might pass, but it outlasted every try


_OWED = MailedCopy.status.in_((MailStatus.QUEUED, MailStatus.SENDING))


@dataclass(frozen=True)
class MailRequest:
    """What each recipient of a batch is sent."""

    batch: int
    template: str
    attach: bool
    origin: str | None  # where the links lead
    token_id: int  # whose links they are
    by_server: bool = False  # or else by a command, which waits until it is done


@dataclass(frozen=True)
class CopyMail:
    """What became of a copy's message."""

    message: int  # the same for the copies that travel together
    status: MailStatus
    reason: str | None
    sent_at: datetime | None


@dataclass(frozen=True)
class OwedMessage:
    id: int
    request: MailRequest
    links: dict[int, int | None]  # by the number of each of its copies
    tries: int  # with this one


def add(db: Connection, request: MailRequest) -> int:
    return db.execute(insert(Mailing).values(vars(request)).returning(Mailing.id)).scalar_one()


def queue(
    db: Connection,
    mailing: int,
    numbers: Collection[int],
    token_id: int,
    terms: links.Terms | None,
    *,
    again: bool = False,
) -> None:
    """One message for those of one person's copies that are not sent. Needs `alone="mail"`."""
    known = of_copies(db, numbers)
    # Another sender may have these in hand. If it has died, this mailing's sender takes over.
    in_hand = [number for number, mail in known.items() if mail.status == MailStatus.SENDING]
    if in_hand:
        db.execute(update(MailedCopy).where(_of(in_hand)).values(mailing_id=mailing))
    sent = [number for number, mail in known.items() if mail.status == MailStatus.SENT]
    if owed := set(numbers).difference(in_hand, () if again else sent):
        added = links.add(db, list(owed), token_id, terms) if terms else []
        link_of = {link.number: link.id for link in added}
        ids = db.execute(select(Copy.id, Copy.number).where(Copy.number.in_(owed))).all()
        alike = {"mailing_id": mailing, "message": min(row.id for row in ids), "tries": 0}
        alike |= {"due_at": 0}
        db.execute(delete(MailedCopy).where(_of(owed)))
        db.execute(
            insert(MailedCopy).values(status=MailStatus.QUEUED),
            [alike | {"copy_id": row.id, "link_id": link_of.get(row.number)} for row in ids],
        )


def of_copies(db: Connection, numbers: Collection[int]) -> dict[int, CopyMail]:
    """By number. A copy that no mailing has had is left out."""
    found = select(Copy.number, MailedCopy.message, MailedCopy.status, MailedCopy.reason)
    found = found.add_columns(MailedCopy.sent_at).join_from(MailedCopy, Copy)
    return {
        row.number: CopyMail(row.message, MailStatus(row.status), row.reason, row.sent_at)
        for row in db.execute(found.where(Copy.number.in_(numbers)))
    }


def latest(db: Connection, batch: int) -> MailRequest | None:
    newest = select(Mailing.id).where(Mailing.batch == batch).order_by(Mailing.id.desc())
    mailing = db.scalar(newest.limit(1))
    return None if mailing is None else _request(db, mailing)


def owed(db: Connection, batch: int | None) -> int:
    """How many messages of this batch wait. With no batch, of those that a server is to send."""
    waiting = select(MailedCopy.message).join(Mailing).where(_OWED, _of_batch(batch))
    return len(db.scalars(waiting.distinct()).all())


def claim(db: Connection, batch: int | None, seconds: float) -> OwedMessage | None:
    """The next of those that `owed` counts, reserved for so long. Needs `alone="mail"`."""
    # Nothing is put off for a day, but by a clock that was ahead.
    is_due = or_(MailedCopy.due_at <= Clock(), MailedCopy.due_at > Clock() + links.DAY)
    due = select(MailedCopy.message, MailedCopy.mailing_id, MailedCopy.tries).join(Mailing)
    due = due.where(_OWED, _of_batch(batch), is_due).order_by(MailedCopy.due_at, MailedCopy.message)
    if (first := db.execute(due.limit(1)).first()) is None:
        return None
    its, tries = (MailedCopy.message == first.message, _OWED), first.tries + 1
    claimed = {"status": MailStatus.SENDING, "tries": tries, "due_at": Clock() + seconds}
    db.execute(update(MailedCopy).where(*its).values(claimed))
    copies = select(Copy.number, MailedCopy.link_id).join_from(MailedCopy, Copy).where(*its)
    link_of = {row.number: row.link_id for row in db.execute(copies.order_by(Copy.id))}
    return OwedMessage(first.message, _request(db, first.mailing_id), link_of, tries)


def renew(db: Connection, message: OwedMessage, seconds: float) -> None:
    db.execute(update(MailedCopy).where(*_held(message)).values(due_at=Clock() + seconds))


def settle(
    db: Connection,
    message: OwedMessage,
    status: MailStatus,
    reason: str | None = None,
    pause: float = 0,
) -> None:
    """Record how a try ended. A message that is QUEUED again falls due after the pause."""
    sent = status == MailStatus.SENT
    # What was sent stays sent, even if the claim ran out meanwhile.
    its: Sequence[ColumnElement[bool]] = [_of(message.links)] if sent else _held(message)
    outcome = {"status": status, "reason": reason, "sent_at": now() if sent else None}
    db.execute(update(MailedCopy).where(*its).values(**outcome, due_at=Clock() + pause))


def _request(db: Connection, mailing: int) -> MailRequest:
    row = db.execute(select(Mailing.__table__).where(Mailing.id == mailing)).one()
    return MailRequest(row.batch, row.template, row.attach, row.origin, row.token_id, row.by_server)


def _of(numbers: Collection[int]) -> ColumnElement[bool]:
    return MailedCopy.copy_id.in_(select(Copy.id).where(Copy.number.in_(list(numbers))))


def _of_batch(batch: int | None) -> ColumnElement[bool]:
    return Mailing.by_server.is_(True) if batch is None else Mailing.batch == batch


def _held(message: OwedMessage) -> list[ColumnElement[bool]]:
    same_try = MailedCopy.message == message.id, MailedCopy.tries == message.tries
    return [*same_try, MailedCopy.status == MailStatus.SENDING]
