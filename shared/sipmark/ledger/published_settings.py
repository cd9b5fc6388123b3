"""The settings that a scheduler runs with, for commands whose own environment may differ."""

from sqlalchemy import Connection, delete, insert, select

from sipmark.jobs.contracts import Json
from sipmark.ledger.database import Ledger
from sipmark.ledger.models.installation import PublishedSettings


def publish(ledger: Ledger, name: str, settings: Json) -> None:
    with ledger.write(alone="settings") as db:
        db.execute(delete(PublishedSettings).where(PublishedSettings.name == name))
        db.execute(insert(PublishedSettings).values(name=name, settings=settings))


def find(db: Connection, name: str) -> Json:
    """Empty until a scheduler has run."""
    published = select(PublishedSettings.settings).where(PublishedSettings.name == name)
    return db.scalar(published) or {}
