"""Keeping the ledger's tables at the revision that this release expects."""

import sqlalchemy as sa
from sqlalchemy import Connection

import sipmark_migrations
from sipmark.errors import UnavailableError, UsageError
from sipmark.ledger import database
from sipmark.ledger.database import Ledger

EMPTY = "base"
# Read when a process starts, as an upgrade may put later revisions beside a running one.
OWN_REVISION = sipmark_migrations.revisions()[-1]
_FIRST_TABLES = {"keys", "masters", "copies"}
_VERSION = sa.text("SELECT version_num FROM alembic_version")


def revision(db: Connection) -> str:
    tables = set(sa.inspect(db).get_table_names())
    if "alembic_version" not in tables:
        return EMPTY
    found: str | None = db.scalar(_VERSION)
    if found and not tables >= _FIRST_TABLES:
        raise UnavailableError(
            "The database's table alembic_version is another program's, not sipmark's",
            "Give sipmark a database of its own in SIPMARK_DATABASE_URL.",
        )
    return found or EMPTY


def check_unmoved(db: Connection) -> None:
    """Raise if the ledger was migrated since this process started: its records may mean more."""
    if (found := db.scalar(_VERSION)) != OWN_REVISION:
        raise UnavailableError(
            f"The ledger has moved to revision {found}, and this process knows {OWN_REVISION}",
            "Start it again with the release that migrated the ledger.",
        )


def check_encoding(db: Connection) -> None:
    """Asked of a new ledger only, so that one which an earlier release made stays in reach."""
    if encoding := database.other_encoding(db):
        cause = f"The database's encoding is {encoding}, and sipmark needs UTF-8"
        raise UnavailableError(cause, database.NEEDS_UTF8)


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
        if found == EMPTY:
            check_encoding(db)
        if found != target:
            sipmark_migrations.move(db, target, up=is_earlier(found, target))
    return found, target
