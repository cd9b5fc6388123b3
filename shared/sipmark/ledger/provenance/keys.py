"""Which keys have marked copies, and which one marks now."""

from sqlalchemy import Connection, insert, select, update

from sipmark.ledger.models.provenance import KeyRecord
from sipmark.ledger.values import now


def current(db: Connection) -> str | None:
    return db.scalar(select(KeyRecord.id).where(KeyRecord.retired_at.is_(None)))


def all_ids(db: Connection) -> list[str]:
    """Newest first."""
    return list(db.scalars(select(KeyRecord.id).order_by(KeyRecord.created_at.desc())))


def make_current(db: Connection, key_id: str) -> None:
    """Retire the current key for a new one. Call it within `ledger.write(alone="keys")`."""
    db.execute(update(KeyRecord).where(KeyRecord.retired_at.is_(None)).values(retired_at=now()))
    db.execute(insert(KeyRecord).values(id=key_id))
