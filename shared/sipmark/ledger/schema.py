"""Keeping the ledger's tables at the revision that this release expects."""

import sqlalchemy as sa
from sqlalchemy import Connection

import sipmark_migrations
from sipmark.errors import UnavailableError, UsageError
from sipmark.ledger.database import Ledger

EMPTY = "base"


def revision(db: Connection) -> str:
    if not sa.inspect(db).has_table("alembic_version"):
        return EMPTY
    return db.scalar(sa.text("SELECT version_num FROM alembic_version")) or EMPTY


def is_earlier(one: str | None, other: str) -> bool:
    known = [EMPTY, *sipmark_migrations.revisions()]
    return one in known and other in known and known.index(one) < known.index(other)


def bring_up_to_date(ledger: Ledger) -> None:
    with ledger.read() as db:
        # Alembic is slow to load, and on most days has nothing to do.
        if revision(db) == sipmark_migrations.revisions()[-1]:
            return
    migrate(ledger)


def migrate(ledger: Ledger, to: str | None = None) -> tuple[str, str]:
    """Move up or down to a revision, in one transaction. Gives the revisions before and after."""
    known = [EMPTY, *sipmark_migrations.revisions()]
    target = known[-1] if to in (None, "head") else to
    if target not in known:
        raise UsageError(f"There is no revision {to}", f"Choose from {', '.join(known)}.")
    with ledger.write(alone="schema") as db:
        found = revision(db)
        if found not in known:
            raise UnavailableError(
                f"The ledger is at revision {found}, which a later release of sipmark made",
                "Upgrade sipmark.",
            )
        if found != target:
            sipmark_migrations.move(db, target, up=is_earlier(found, target))
    return found, target
