"""Searching every table for a name: erase it where nothing depends on it, and count the rest.

It needs nothing but the name, so running it again finishes what an interruption left.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import sqlalchemy as sa

from sipmark.errors import UnavailableError
from sipmark.ledger import models
from sipmark.ledger.database import Ledger
from sipmark.ledger.erasure.names import Name
from sipmark.ledger.models.base import AnyText, Base
from sipmark.ledger.store_places import JsonWithPlaces, Place
from sipmark.storage import places

# Nothing depends on what these say. The paths of other people's copies are not among them.
_DESCRIPTIVE = {
    "batches": {"label"},
    "jobs": {"reason", "request", "result"},
    "findings": {"file", "reason"},
    "cases": {"name", "found_at"},
    "case_entries": {"note"},
    "leaks": {"file"},
    "stream_requests": {"key", "answer"},
}
# Columns that hold only sipmark's own words. Most of a large ledger's jobs have no others.
_VOCABULARY = {"kind", "status", "before", "subject", "change", "worker"}
_DERIVED = {"plain_recipient"}  # erased with what it is made from
_EVIDENCE = frozenset({"report", "evidence"})  # the fields of a trace's result that lead to files
_PAGE = 2000


@dataclass
class Mentions:
    """Rows by "table.column"."""

    erased: Counter[str] = field(default_factory=Counter)
    left: Counter[str] = field(default_factory=Counter)
    evidence_reports: int = 0


def erase_mentions(ledger: Ledger, name: Name) -> Mentions:
    mentions = Mentions()
    # Jobs first, as findings and answers are being made from them meanwhile.
    for table in sorted(_tables_with_text(), key=lambda table: table.name != "jobs"):
        for page in _rows_that_mention(ledger, table, name):
            with ledger.write() as db:
                key = _key(table)
                named = sa.select(table).where(key.in_(page)).order_by(key).with_for_update()
                for row in db.execute(named).mappings().all():
                    if changes := _changes(table, dict(row), name, mentions):
                        db.execute(table.update().where(key == row[key.name]).values(changes))
    return mentions


def clear_old_pages(ledger: Ledger) -> None:
    """Make the database discard the old versions of its rows."""
    with ledger.read() as db:
        if ledger.is_sqlite:
            db.exec_driver_sql("VACUUM")
            if db.exec_driver_sql("PRAGMA wal_checkpoint(TRUNCATE)").one()[0]:
                raise UnavailableError("The ledger is too busy to empty its log", "Wait a moment.")
        else:
            # The planner's statistics keep samples of the values too.
            tables = ", ".join(f'"{table.name}"' for table in _tables_with_text())
            autocommit = db.execution_options(isolation_level="AUTOCOMMIT")
            autocommit.exec_driver_sql(f"VACUUM (ANALYZE) {tables}")


def _tables_with_text() -> list[sa.Table]:
    """Every table that can hold a name, including any that is added later."""
    models.load_all()
    return [table for table in Base.metadata.sorted_tables if _text_columns(table)]


def _text_columns(table: sa.Table) -> list[sa.Column[Any]]:
    kinds = AnyText | Place | sa.String | sa.JSON | JsonWithPlaces
    texts = (column for column in table.c if isinstance(column.type, kinds))
    return [column for column in texts if column.name not in _VOCABULARY | _DERIVED]


def _key(table: sa.Table) -> sa.ColumnElement[Any]:
    return next(iter(table.primary_key))


def _rows_that_mention(ledger: Ledger, table: sa.Table, name: Name) -> Iterator[Sequence[Any]]:
    key, columns = _key(table), _text_columns(table)
    filled = sa.select(key, *columns).where(sa.or_(*(column.is_not(None) for column in columns)))
    query = first = filled.order_by(key).limit(_PAGE)
    while True:
        with ledger.read() as db:
            page = db.execute(query).all()
        if naming := [row[0] for row in page if name.is_in(list(row[1:]))]:
            yield naming
        if len(page) < _PAGE:
            return
        query = first.where(key > page[-1][0])


def _changes(
    table: sa.Table, row: dict[str, Any], name: Name, mentions: Mentions
) -> dict[str, Any]:
    changes: dict[str, Any] = {}
    for column in (column.name for column in _text_columns(table) if name.is_in(row[column.name])):
        value = row[column]
        if column in _DESCRIPTIVE.get(table.name, ()):
            value = name.without(value) if isinstance(value, str) else name.without_in_json(value)
        if value != row[column]:
            changes[column] = value
            mentions.erased[f"{table.name}.{column}"] += 1
        if name.is_in(value):
            mentions.left[f"{table.name}.{column}"] += 1
    if table.name == "jobs" and changes and (files := _EVIDENCE.intersection(row["result"] or ())):
        # They show the name. The files go first, while the row still leads to them.
        changes["result"] = dict(changes.get("result", row["result"]))
        for file in files:
            with suppress(FileNotFoundError):
                places.remove(changes["result"].pop(file))
        mentions.evidence_reports += 1
    return changes
