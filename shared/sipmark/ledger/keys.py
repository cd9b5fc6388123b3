"""Which keys have marked copies, and which one marks now."""

from dataclasses import dataclass
from datetime import datetime
from typing import Literal

from sqlalchemy import Connection, func, insert, select, update

from sipmark.ledger.models.provenance import Copy, KeyRecord
from sipmark.ledger.values import now


@dataclass(frozen=True)
class KeyUse:
    id: str
    use: Literal["current", "retired", "spare"] = "spare"  # a spare key is not in the ledger
    since: datetime | None = None
    copies: int = 0


def current(db: Connection) -> str | None:
    return db.scalar(select(KeyRecord.id).where(KeyRecord.retired_at.is_(None)))


def all_ids(db: Connection) -> list[str]:
    """Newest first. The doctor reads these from a ledger of any revision."""
    return list(db.scalars(select(KeyRecord.id).order_by(KeyRecord.created_at.desc())))


def make_current(db: Connection, key_id: str) -> None:
    """Retire the current key for a new one. The caller makes sure that no other does so at once."""
    db.execute(update(KeyRecord).where(KeyRecord.retired_at.is_(None)).values(retired_at=now()))
    db.execute(insert(KeyRecord).values(id=key_id))


def uses(db: Connection) -> list[KeyUse]:
    """Newest first."""
    by_key = select(Copy.key_id, func.count(Copy.number)).group_by(Copy.key_id)
    copies = dict(db.execute(by_key).all())
    keys = select(KeyRecord.id, KeyRecord.created_at, KeyRecord.retired_at)
    return [
        KeyUse(key, "retired" if retired else "current", retired or created, copies.get(key, 0))
        for key, created, retired in db.execute(keys.order_by(KeyRecord.created_at.desc()))
    ]
