"""Connections to the ledger, and the few things that SQLite and PostgreSQL do differently."""

import os
import weakref
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import sqlalchemy as sa
from sqlalchemy import exc
from sqlalchemy.ext.compiler import compiles
from sqlalchemy.sql.functions import FunctionElement

from sipmark.errors import SipmarkError, UnavailableError, UsageError
from sipmark.ledger import postgresql, sqlite, store_places

Connection = sa.Connection  # for type hints outside the ledger


class Clock(FunctionElement[float]):
    """Seconds since 1970 by the database's clock, the one that all machines agree on."""

    type = sa.Double()
    inherit_cache = True


@compiles(Clock, "sqlite")
def _sqlite_clock(*_: Any, **__: Any) -> str:
    return "((julianday('now') - 2440587.5) * 86400.0)"


@compiles(Clock, "postgresql")
def _postgresql_clock(*_: Any, **__: Any) -> str:
    return "date_part('epoch', statement_timestamp())"


def current_time(db: Connection) -> datetime:
    return datetime.fromtimestamp(db.execute(sa.select(Clock())).scalar_one(), UTC)


class Ledger:
    """A database, named by URL or by the path of an SQLite file. Safe across threads and forks.

    `store` is the root that places in the store are relative to.
    """

    def __init__(self, where: str | Path, store: str | None = None) -> None:
        self.engine, self.name = _engine(where)
        self.is_sqlite = self.engine.dialect.name == "sqlite"
        self.engine.hide_parameters = True  # they hold recipients' names
        if store:
            store_places.set_root(self.engine.dialect, store)
        _ledgers.add(self)

    @contextmanager
    def read(self) -> Iterator[Connection]:
        with self._translating_errors(), self.engine.connect() as db:
            yield db

    @contextmanager
    def write(self, alone: str | None = None) -> Iterator[Connection]:
        """A transaction. Those that give the same word as `alone` run one at a time."""
        with self._translating_errors(), self.engine.begin() as db:
            if self.is_sqlite:
                # A transaction that read first would fail, not wait, on meeting another writer.
                db.exec_driver_sql("BEGIN IMMEDIATE")
            else:
                lock = zlib.crc32(f"sipmark {alone}".encode()) if alone else None
                postgresql.begin_writing(db, lock)
            yield db

    def ping(self) -> None:
        with self.read():
            pass

    def close(self) -> None:
        """Close idle connections. Do this before a fork: SQLite's locks do not survive one."""
        self.engine.dispose()

    @contextmanager
    def _translating_errors(self) -> Iterator[None]:
        try:
            yield
        except (exc.IntegrityError, exc.DataError) as error:
            if postgresql.is_untranslatable(error):
                cause = "The ledger's database is not in UTF-8, and cannot hold this text"
                raise SipmarkError(cause, postgresql.NEEDS_UTF8) from error
            raise
        except (exc.DBAPIError, exc.TimeoutError) as error:
            cause = str(getattr(error, "orig", error)).strip().partition("\n")[0]
            remedy = (
                "Check that file, its permissions and the free space on its disk."
                if self.is_sqlite
                else "Check that PostgreSQL runs at SIPMARK_DATABASE_URL."
            )
            raise UnavailableError(f"Cannot use the ledger {self.name}: {cause}", remedy) from error


def _engine(where: str | Path) -> tuple[sa.Engine, str]:
    """And its name, which holds no password."""
    if isinstance(where, Path):
        return sqlite.engine_for(str(where)), str(where)
    remedy = "Write it like postgresql://user@host/database or sqlite:////path/ledger.sqlite3."
    try:
        if postgresql.is_url(where):
            return postgresql.engine_for(where)
        url = sa.make_url(where)
    except (exc.ArgumentError, ValueError):
        raise UsageError("SIPMARK_DATABASE_URL cannot be understood", remedy) from None
    if url.get_backend_name() == "sqlite" and url.database and url.database != ":memory:":
        return _engine(Path(url.database).absolute())
    raise UsageError("SIPMARK_DATABASE_URL names neither PostgreSQL nor an SQLite file", remedy)


_ledgers: "weakref.WeakSet[Ledger]" = weakref.WeakSet()


def _leave_connections_to_the_parent() -> None:
    for ledger in _ledgers:
        ledger.engine.dispose(close=False)


os.register_at_fork(after_in_child=_leave_connections_to_the_parent)
