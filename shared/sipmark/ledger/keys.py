"""Which keys have marked copies, and which one marks now."""

from typing import Any

from sqlalchemy import Connection, func, insert, select, update

from sipmark.ledger.models.provenance import Copy, KeyRecord
from sipmark.ledger.values import now


def current(db: Connection) -> str | None:
    return db.scalar(select(KeyRecord.id).where(KeyRecord.retired_at.is_(None)))


def all_ids(db: Connection) -> list[str]:
    """Newest first."""
    return list(records(db))


def make_current(db: Connection, key_id: str) -> None:
    """Retire the current key for a new one. Call it within `ledger.write(alone="keys")`."""
    db.execute(update(KeyRecord).where(KeyRecord.retired_at.is_(None)).values(retired_at=now()))
    db.execute(insert(KeyRecord).values(id=key_id))


def records(db: Connection) -> dict[str, Any]:
    """By id, newest first, each with `created_at` and `retired_at`."""
    # The doctor reads these from a ledger of any revision.
    newest = select(KeyRecord.id, KeyRecord.created_at, KeyRecord.retired_at).order_by(
        KeyRecord.created_at.desc()
    )
    return {record.id: record for record in db.execute(newest)}


def copy_counts(db: Connection) -> dict[str, int]:
    by_key = select(Copy.key_id, func.count(Copy.number)).group_by(Copy.key_id)
    return dict(db.execute(by_key).all())
