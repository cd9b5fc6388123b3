"""Connections to the ledger, and the few things that SQLite and PostgreSQL do differently."""

import os
import sqlite3
import time
import weakref
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import Any

import sqlalchemy as sa
from sqlalchemy import exc
from sqlalchemy.ext.compiler import compiles
from sqlalchemy.sql.functions import FunctionElement

from sipmark.errors import UnavailableError, UsageError
from sipmark.ledger import store_places

Connection = sa.Connection  # for type hints outside the ledger

_BUSY_SECONDS = 60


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
        url = _url(where)
        self.is_sqlite = url.get_backend_name() == "sqlite"
        self.name = url.database if self.is_sqlite else url.set(query={}).render_as_string()
        if self.is_sqlite:
            self.engine = sa.create_engine(url, creator=partial(_open_sqlite, str(url.database)))
        else:
            timeouts = {"connect_timeout": 5, "keepalives_idle": 20, "tcp_user_timeout": 30_000}
            self.engine = sa.create_engine(url, connect_args=timeouts, pool_pre_ping=True)
            sa.event.listen(self.engine, "connect", _set_up_postgresql)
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
            elif alone:
                lock = zlib.crc32(f"sipmark {alone}".encode())
                db.execute(sa.select(sa.func.pg_advisory_xact_lock(lock)))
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
        except (exc.IntegrityError, exc.DataError):
            raise
        except (exc.DBAPIError, exc.TimeoutError) as error:
            cause = str(getattr(error, "orig", error)).strip().partition("\n")[0]
            remedy = (
                "Check that file, its permissions and the free space on its disk."
                if self.is_sqlite
                else "Check that PostgreSQL runs at SIPMARK_DATABASE_URL."
            )
            raise UnavailableError(f"Cannot use the ledger {self.name}: {cause}", remedy) from error


def _url(where: str | Path) -> sa.URL:
    if isinstance(where, Path):
        return sa.URL.create("sqlite", database=str(where))
    remedy = "Write it like postgresql://user@host/database or sqlite:////path/ledger.sqlite3."
    try:
        url = sa.make_url(where)
    except (exc.ArgumentError, ValueError):
        raise UsageError("SIPMARK_DATABASE_URL cannot be understood", remedy) from None
    if url.get_backend_name() in ("postgres", "postgresql"):
        return url.set(drivername="postgresql+psycopg")
    if url.get_backend_name() == "sqlite" and url.database and url.database != ":memory:":
        return sa.URL.create("sqlite", database=str(Path(url.database).absolute()))
    raise UsageError("SIPMARK_DATABASE_URL names neither PostgreSQL nor an SQLite file", remedy)


def _open_sqlite(path: str) -> sqlite3.Connection:
    db = sqlite3.connect(path, _BUSY_SECONDS, isolation_level=None, check_same_thread=False)
    deadline = time.monotonic() + _BUSY_SECONDS
    while True:
        try:
            db.execute("PRAGMA journal_mode = WAL")
            break
        except sqlite3.OperationalError as error:
            # This one statement does not wait its turn when two processes make the file at once.
            if error.sqlite_errorcode & 0xFF != sqlite3.SQLITE_BUSY or time.monotonic() > deadline:
                raise
            time.sleep(0.01)
    # secure_delete: what is erased from the ledger must not linger in its free pages.
    for pragma in ("synchronous = FULL", "foreign_keys = ON", "secure_delete = ON"):
        db.execute(f"PRAGMA {pragma}")
    db.execute("PRAGMA cache_size = -16000")
    return db


def _set_up_postgresql(connection: Any, _: object) -> None:
    # A process frozen in a transaction would otherwise hold its locks for ever.
    connection.execute("SET idle_in_transaction_session_timeout = '20s'")
    connection.commit()


_ledgers: "weakref.WeakSet[Ledger]" = weakref.WeakSet()


def _leave_connections_to_the_parent() -> None:
    for ledger in _ledgers:
        ledger.engine.dispose(close=False)


os.register_at_fork(after_in_child=_leave_connections_to_the_parent)
