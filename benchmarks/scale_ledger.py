"""A large ledger made by SQL alone, what the commands ask of it, and how the database answers."""

import re
from collections.abc import Callable
from typing import Any

import sqlalchemy as sa

from sipmark.app.system import System
from sipmark.jobs.kinds import Priority
from sipmark.ledger import copies, keys
from sipmark.ledger.queue import batches, dispatching, results
from sipmark_scheduler.operations.copies import source_condition

PER_TITLE, PER_BATCH, PER_RECIPIENT = 100, 10_000, 10
_STRIDE = 7_919_000_003
_SEAL_BYTES = 423, 64, 16
_LARGE_TABLES = r"(copies|jobs|masters|seals)"


def fill(system: System, count: int) -> None:
    """`count` copies, each with its job and a seal. The last batch is still queued.

    The seals have the size of real ones, but would not pass a check.
    """
    title, batch = f"(n - 1) / {PER_TITLE} + 1", f"(n - 1) / {PER_BATCH} + 1"
    made, readers = f"n <= {count - PER_BATCH}", count // PER_RECIPIENT
    with system.ledger.read() as db:
        key_id = keys.current(db)
    tables = {
        ("masters", count // PER_TITLE): {"sha256": "'m' || n", "size": "1", "source": "''"},
        ("batches", count // PER_BATCH): {"kind": "'mark'", "label": "''"},
        ("copies", count): {
            "number": f"n * {_STRIDE}",
            "master_id": title,
            "output": "'/copies/' || n || '.pdf'",
            "place": "'p' || n",
            "recipient": f"'reader-' || (n - n / {readers} * {readers})",
            "identifier": "'order-' || n",
            "source": f"'/books/' || ({title}) || '/title-' || ({title}) || '.pdf'",
            "source_name": f"'title-' || ({title}) || '.pdf'",
            "break_signatures": "false",
            "key_id": f"'{key_id}'",
            "format_version": "1",
            "sha256": f"CASE WHEN {made} THEN 'c' || n END",
            "methods": f"CASE WHEN {made} THEN 'grid' END",
            "marked_at": f"CASE WHEN {made} THEN CURRENT_TIMESTAMP END",
        },
        ("jobs", count): {
            "batch_id": batch,
            "copy_id": "n",
            "master_id": title,
            "kind": "'embed'",
            "status": f"CASE WHEN {made} THEN 'marked' ELSE 'queued' END",
            "priority": str(Priority.CATALOGUE.value),
            **dict.fromkeys(("due_at", "claims", "crashes", "outages"), "0"),
        },
    }
    with system.ledger.write() as db:
        for (table, rows), values in tables.items():
            db.exec_driver_sql(
                "WITH RECURSIVE counting(n) AS (SELECT CAST(1 AS BIGINT)"
                f" UNION ALL SELECT n + 1 FROM counting WHERE n < {rows})"
                f" INSERT INTO {table} (id, created_at, {', '.join(values)})"
                f" SELECT n, CURRENT_TIMESTAMP, {', '.join(values.values())} FROM counting"
            )
        binary = "BLOB" if system.ledger.is_sqlite else "bytea"
        record, signature, salt = (f"CAST('{'0' * size}' AS {binary})" for size in _SEAL_BYTES)
        db.exec_driver_sql(
            "INSERT INTO seals (id, copy_id, record, signature, salt)"
            f" SELECT id, id, {record}, {signature}, {salt} FROM copies"
        )
    if not system.ledger.is_sqlite:  # as autovacuum would, within a minute
        with system.ledger.read() as db:
            db.execution_options(isolation_level="AUTOCOMMIT").exec_driver_sql("VACUUM ANALYZE")


def questions(count: int) -> dict[str, Callable[[System], Any]]:
    def lookup(source: str | None = None, **conditions: Any) -> Callable[[System], Any]:
        def ask(system: System) -> None:
            with system.ledger.read() as db:
                of_source = source_condition(db, source) if source else {}
            assert list(copies.every(system.ledger, copies.matching(**conditions, **of_source)))

        return ask

    def reading(ask: Callable[[sa.Connection], Any]) -> Callable[[System], Any]:
        def within(system: System) -> Any:
            with system.ledger.read() as db:
                return ask(db)

        return within

    last = count // PER_BATCH
    return {
        "lookup --number": lookup(number=(count - 1) * _STRIDE),
        "lookup --identifier": lookup(identifier="order-77"),
        "lookup --recipient": lookup(recipient="reader-77"),
        "lookup --source NAME": lookup(source="title-77.pdf"),
        "lookup --source FOLDER": lookup(source="/books/77"),
        "status": reading(lambda db: (batches.recent(db, 20), batches.open_jobs(db))),
        "status BATCH": reading(lambda db: (batches.summary(db, 1), results.problems(db, 1, 100))),
        "a waiting mark's look": reading(
            lambda db: (results.first_open(db, last), dispatching.priorities_due(db, last))
        ),
        "the scheduler's look": reading(
            lambda db: (
                dispatching.priorities_due(db, None),
                dispatching.lapsed(db),
                dispatching.overdue(db, dict.fromkeys(Priority, 9), None),
            )
        ),
    }


def scanned_tables(system: System, question: Callable[[System], Any]) -> list[str]:
    """The large tables that the database would read from end to end to answer."""
    asked = []

    def note(_db: Any, _cursor: Any, statement: str, parameters: Any, *_: Any) -> None:
        asked.append((statement, parameters))

    sa.event.listen(system.ledger.engine, "before_cursor_execute", note)
    question(system)
    sa.event.remove(system.ledger.engine, "before_cursor_execute", note)
    explain, scan = (
        ("EXPLAIN QUERY PLAN", "SCAN") if system.ledger.is_sqlite else ("EXPLAIN", "Seq Scan on")
    )
    with system.ledger.read() as db:
        plans = [db.exec_driver_sql(f"{explain} {sql}", values).all() for sql, values in asked]
    return sorted(set(re.findall(f"{scan} {_LARGE_TABLES}", str(plans))))
