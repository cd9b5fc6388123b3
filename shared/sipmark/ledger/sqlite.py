"""Connecting to an SQLite file, with a newer SQLite than the system's where that is too old."""

import importlib
import sqlite3
import time
from functools import cache, partial
from typing import Any

import sqlalchemy as sa

from sipmark.errors import UnavailableError

_OLDEST = (3, 35)  # the first with RETURNING
_BUSY_SECONDS = 60


def engine_for(path: str) -> sa.Engine:
    url = sa.URL.create("sqlite", database=path)
    return sa.create_engine(url, module=_driver() or sqlite3, creator=partial(_connect, path))


def check_version() -> None:
    if _driver() is None:
        raise UnavailableError(
            f"This Python has SQLite {sqlite3.sqlite_version}, and sipmark needs 3.35 or later",
            "Run `pip install pysqlite3`, use another Python, or set SIPMARK_DATABASE_URL.",
        )


@cache
def _driver() -> Any:
    """RHEL 9 has SQLite 3.34. The wheel of pysqlite3 has the same interface, and its own SQLite."""
    if sqlite3.sqlite_version_info >= _OLDEST:
        return sqlite3
    try:
        bundled = importlib.import_module("pysqlite3.dbapi2")
    except ImportError:
        return None
    return bundled if bundled.sqlite_version_info >= _OLDEST else None


def _connect(path: str) -> Any:
    check_version()
    driver = _driver()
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
