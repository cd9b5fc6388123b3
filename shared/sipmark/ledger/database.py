"""Connections to the ledger, and the few things that SQLite and PostgreSQL do differently.

SQLite is a file, opened with a newer library than the system's where that is too old. PostgreSQL
is reached directly, at one of several hosts, or through a pooler.
"""

import importlib
import os
import re
import sqlite3
import time
import weakref
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from functools import cache, partial
from pathlib import Path
from typing import Any

import sqlalchemy as sa
from sqlalchemy import exc
from sqlalchemy.ext.compiler import compiles
from sqlalchemy.sql.functions import FunctionElement

from sipmark.errors import SipmarkError, UnavailableError, UsageError
from sipmark.ledger import store_places

Connection = sa.Connection  # for type hints outside the ledger

NEEDS_UTF8 = "Make a database with `createdb --encoding UTF8 --template template0`, and use that."

_OLDEST_SQLITE = (3, 35)  # the first with RETURNING
_BUSY_SECONDS = 60  # a writer waits this long for its turn before it reports an outage
_POSTGRESQL_SCHEME = re.compile(r"postgres(ql)?(\+\w+)?://")
_POSTGRESQL_DRIVER = "postgresql+psycopg"
# So that a server which vanished is noticed within a lease, and not after the system's two hours.
_POSTGRESQL_TIMEOUTS = {"connect_timeout": 5, "keepalives_idle": 20, "tcp_user_timeout": 30_000}

_ledgers: "weakref.WeakSet[Ledger]" = weakref.WeakSet()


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
    def write(self, alone: str | None = None, *, durable: bool = True) -> Iterator[Connection]:
        """A transaction. Those that give the same word as `alone` run one at a time.

        One that is not `durable` does not wait for the disk, so a power cut may undo it.
        """
        with self._translating_errors(), self.engine.begin() as db:
            if self.is_sqlite:
                if db.info.get("durable", True) != durable:
                    db.exec_driver_sql(f"PRAGMA synchronous = {'FULL' if durable else 'NORMAL'}")
                    db.info["durable"] = durable
                # A transaction that read first would fail, not wait, on meeting another writer.
                db.exec_driver_sql("BEGIN IMMEDIATE")
            else:
                lock = zlib.crc32(f"sipmark {alone}".encode()) if alone else None
                _begin_postgresql_write(db, lock)
                if not durable:
                    db.exec_driver_sql("SET LOCAL synchronous_commit = off")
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
            if _is_untranslatable(error):
                cause = "The ledger's database is not in UTF-8, and cannot hold this text"
                raise SipmarkError(cause, NEEDS_UTF8) from error
            raise
        except (exc.DBAPIError, exc.TimeoutError) as error:
            cause = str(getattr(error, "orig", error)).strip().partition("\n")[0]
            remedy = (
                "Check that file, its permissions and the free space on its disk."
                if self.is_sqlite
                else "Check that PostgreSQL runs at SIPMARK_DATABASE_URL."
            )
            raise UnavailableError(f"Cannot use the ledger {self.name}: {cause}", remedy) from error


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


def other_encoding(db: sa.Connection) -> str | None:
    """The database's encoding, if it is PostgreSQL's and not UTF-8."""
    if db.dialect.name != "postgresql":
        return None
    encoding: str = db.exec_driver_sql("SHOW server_encoding").scalar_one()
    return None if encoding == "UTF8" else encoding


def _engine(where: str | Path) -> tuple[sa.Engine, str]:
    """And its name, which holds no password."""
    if isinstance(where, Path):
        return _sqlite_engine(str(where)), str(where)
    remedy = "Write it like postgresql://user@host/database or sqlite:////path/ledger.sqlite3."
    try:
        if _POSTGRESQL_SCHEME.match(where):
            return _postgresql_engine(where)
        url = sa.make_url(where)
    except (exc.ArgumentError, ValueError):
        raise UsageError("SIPMARK_DATABASE_URL cannot be understood", remedy) from None
    if url.get_backend_name() == "sqlite" and url.database and url.database != ":memory:":
        return _engine(Path(url.database).absolute())
    raise UsageError("SIPMARK_DATABASE_URL names neither PostgreSQL nor an SQLite file", remedy)


def _sqlite_engine(path: str) -> sa.Engine:
    url = sa.URL.create("sqlite", database=path)
    return sa.create_engine(
        url, module=_sqlite_driver() or sqlite3, creator=partial(_connect_to_sqlite, path)
    )


def check_sqlite_version() -> None:
    if _sqlite_driver() is None:
        raise UnavailableError(
            f"This Python has SQLite {sqlite3.sqlite_version}, and sipmark needs 3.35 or later",
            "Run `pip install pysqlite3`, use another Python, or set SIPMARK_DATABASE_URL.",
        )


@cache
def _sqlite_driver() -> Any:
    """RHEL 9 has SQLite 3.34. The wheel of pysqlite3 has the same interface, and its own SQLite."""
    if sqlite3.sqlite_version_info >= _OLDEST_SQLITE:
        return sqlite3
    try:
        bundled = importlib.import_module("pysqlite3.dbapi2")
    except ImportError:
        return None
    return bundled if bundled.sqlite_version_info >= _OLDEST_SQLITE else None


def _connect_to_sqlite(path: str) -> Any:
    check_sqlite_version()
    driver = _sqlite_driver()
    db = driver.connect(path, _BUSY_SECONDS, isolation_level=None, check_same_thread=False)
    deadline = time.monotonic() + _BUSY_SECONDS
    while True:
        try:
            db.execute("PRAGMA journal_mode = WAL")
            break
        except driver.OperationalError as error:
            # This one statement does not wait its turn when two processes make the file at once.
            if error.sqlite_errorcode & 0xFF != sqlite3.SQLITE_BUSY or time.monotonic() > deadline:
                raise
            time.sleep(0.01)
    # secure_delete: what is erased from the ledger must not linger in its free pages.
    for pragma in ("synchronous = FULL", "foreign_keys = ON", "secure_delete = ON"):
        db.execute(f"PRAGMA {pragma}")
    db.execute("PRAGMA cache_size = -16000")
    return db


def _postgresql_engine(text: str) -> tuple[sa.Engine, str]:
    """An engine, and a name for it with no password. ValueError if the URL is not understood."""
    url, parameters = _parse_postgresql_url(text)
    given = {*url.query, *parameters}
    parameters |= {name: value for name, value in _POSTGRESQL_TIMEOUTS.items() if name not in given}
    # A pooler gives each transaction any of its connections, so nothing may be left on one.
    session: dict[str, Any] = {"prepare_threshold": None, "client_encoding": "utf8"}
    engine = sa.create_engine(url, connect_args=parameters | session, pool_pre_ping=True)
    if "host" in parameters:
        return engine, f"postgresql://{parameters['host']}/{parameters.get('dbname', '')}"
    return engine, url.set(query={}).render_as_string()


def _parse_postgresql_url(text: str) -> tuple[sa.URL, dict[str, Any]]:
    """SQLAlchemy reads most URLs. Several hosts, or a socket in place of one, are libpq's forms."""
    import psycopg

    try:
        url = sa.make_url(text)
        if not re.search("[,%/]", url.host or ""):
            return url.set(drivername=_POSTGRESQL_DRIVER), {}
    except (exc.ArgumentError, ValueError):
        pass
    try:
        parameters = psycopg.conninfo.conninfo_to_dict(
            _POSTGRESQL_SCHEME.sub("postgresql://", text, 1)
        )
    except psycopg.Error:
        raise ValueError from None  # its message may hold the password
    if not re.fullmatch(r"[\d,]*", str(parameters.get("port", ""))):
        raise ValueError
    return sa.URL.create(_POSTGRESQL_DRIVER), dict(parameters)


def _begin_postgresql_write(db: sa.Connection, lock: int | None) -> None:
    # A process frozen in a transaction would otherwise hold its locks for ever.
    db.exec_driver_sql("SET LOCAL idle_in_transaction_session_timeout = '20s'")
    if lock is not None:
        db.execute(sa.select(sa.func.pg_advisory_xact_lock(lock)))


def _is_untranslatable(error: exc.DBAPIError) -> bool:
    """Whether some text has a character that the database's encoding lacks."""
    return getattr(error.orig, "sqlstate", None) == "22P05" and "equivalent" in str(error.orig)


def _leave_connections_to_the_parent() -> None:
    for ledger in _ledgers:
        ledger.engine.dispose(close=False)


os.register_at_fork(after_in_child=_leave_connections_to_the_parent)
