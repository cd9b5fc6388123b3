"""Copying a whole ledger: into one SQLite file for a backup, and from there into any database.

Tables and columns come from the models, so a new one is carried without a change here.
"""

from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import sqlalchemy as sa
from sqlalchemy import Connection

from sipmark.errors import RefusedError, SipmarkError
from sipmark.formats import Format
from sipmark.ledger import models, schema
from sipmark.ledger.database import Ledger
from sipmark.ledger.masters import formats_in
from sipmark.ledger.models.base import Base
from sipmark.ledger.models.provenance import LEVELS, Copy, IndexLevel, LayoutRecord, Master

_ROWS_AT_ONCE = 5000
# Migrations put rows in these, so rows there do not mean that a ledger has been used.
_SET_UP = {"alembic_version", IndexLevel.__tablename__}


@contextmanager
def snapshot(ledger: Ledger, file: Path, store: str) -> Iterator[Ledger]:
    """The ledger as it is at one moment, in a new SQLite file. No writer has to wait for it."""
    with closing(Ledger(file, store)) as copy:
        with ledger.read() as db:
            if ledger.is_sqlite:
                db.exec_driver_sql("VACUUM INTO ?", (str(file),))
            else:
                schema.migrate(copy)
                with copy.write() as target:
                    _copy_tables(db.execution_options(isolation_level="REPEATABLE READ"), target)
        with copy.read() as db:
            if (fault := db.exec_driver_sql("PRAGMA quick_check(1)").scalar()) != "ok":
                raise SipmarkError(f"The ledger is damaged: {fault}", "Keep your earlier backups.")
        yield copy


def load(source: Ledger, target: Ledger) -> None:
    """Fill an unused ledger, in one transaction. The source must be at the latest revision."""
    schema.migrate(target)
    # A process that starts just now would record a key first, and so has to wait.
    with source.read() as db, target.write(alone="keys") as into:
        refuse_if_used(into, target.name)
        _copy_tables(db, into)
        if not target.is_sqlite:
            into.exec_driver_sql(f"ANALYZE {', '.join(table.name for table in _tables())}")


def refuse_if_used(db: Connection, name: str) -> None:
    """At whatever revision it is, as a ledger in use must not even be migrated."""
    if schema.revision(db) == schema.EMPTY:
        schema.check_encoding(db)
        return
    present = {table.name for table in _tables()}.intersection(sa.inspect(db).get_table_names())
    for table in present - _SET_UP:
        if db.scalar(sa.select(sa.literal(1)).select_from(sa.table(table)).limit(1)):
            raise RefusedError(
                f"The ledger {name} is in use, and a restore overwrites nothing",
                "Set SIPMARK_HOME to a new folder, or SIPMARK_DATABASE_URL to an empty database.",
            )


def prepared_masters(db: Connection) -> dict[str, tuple[Format, ...]]:
    """By hash, those that copies can be traced to."""
    prepared = sa.select(Master.sha256, Master.formats).where(Master.formats.is_not(None))
    return {sha256: formats_in(bits) for sha256, bits in db.execute(prepared)}


def layout_digests(db: Connection) -> dict[tuple[str, int], bytes]:
    """By the master's hash and the format's version."""
    listed = sa.select(Master.sha256, LayoutRecord.format_version, LayoutRecord.digest)
    rows = db.execute(listed.join_from(LayoutRecord, Master))
    return {(sha256, version): digest for sha256, version, digest in rows}


def count_copies(db: Connection) -> int:
    return db.execute(sa.select(sa.func.count(Copy.number))).scalar_one()


def _tables() -> list[sa.Table]:
    """Each after those that it refers to."""
    models.load_all()
    return Base.metadata.sorted_tables


def _copy_tables(source: Connection, target: Connection) -> None:
    for table in _tables():
        if table.name in _SET_UP:
            target.execute(table.delete())
        in_order = sa.select(table).order_by(*table.primary_key)
        rows = source.execute(in_order.execution_options(yield_per=_ROWS_AT_ONCE))
        for some in rows.partitions():
            _insert(target, table, some)
        if table.autoincrement_column is not None:
            _set_last_id(target, table, _last_id(source, table))


def _insert(db: Connection, table: sa.Table, rows: Sequence[sa.Row[Any]]) -> None:
    """Most rows are the page index's. They are plain integers, and go by the quickest way."""
    if table not in LEVELS:
        db.execute(table.insert(), [row._asdict() for row in rows])
    elif db.dialect.name == "sqlite":
        db.exec_driver_sql(f"INSERT INTO {table.name} VALUES (?, ?, ?)", [*map(tuple, rows)])
    else:
        arrays = ", ".join(["%s::bigint[]"] * len(table.c))
        columns = tuple(f"{{{','.join(map(str, column))}}}" for column in zip(*rows, strict=True))
        db.exec_driver_sql(f"INSERT INTO {table.name} SELECT * FROM unnest({arrays})", columns)


def _last_id(db: Connection, table: sa.Table) -> int:
    """Ids of deleted rows are still named elsewhere, and must not be given out again."""
    highest = db.scalar(sa.select(sa.func.max(table.autoincrement_column)))
    if db.dialect.name == "sqlite":
        counter = "SELECT seq FROM sqlite_sequence WHERE name = ?"
        given = db.exec_driver_sql(counter, (table.name,)).scalar()
    else:
        given = db.scalar(sa.select(sa.func.pg_sequence_last_value(_sequence(table))))
    return max(highest or 0, given or 0)


def _set_last_id(db: Connection, table: sa.Table, last: int) -> None:
    if last and db.dialect.name == "sqlite":
        db.exec_driver_sql("DELETE FROM sqlite_sequence WHERE name = ?", (table.name,))
        db.exec_driver_sql("INSERT INTO sqlite_sequence VALUES (?, ?)", (table.name, last))
    elif last:
        db.execute(sa.select(sa.func.setval(_sequence(table), last)))


def _sequence(table: sa.Table) -> sa.ColumnElement[Any]:
    assert table.autoincrement_column is not None
    return sa.func.pg_get_serial_sequence(table.name, table.autoincrement_column.name)
