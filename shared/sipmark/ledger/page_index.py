"""The index from a page's fingerprints to its master, as a log-structured merge tree.

Fingerprints are random, so in one large B-tree each new row would change a block of its own.
New rows therefore go into a small table. When that is over its limit, a range of neighbouring
keys moves to the next level, which is ten times larger, and there changes only neighbouring
blocks. Each level is one sorted table, so a look-up probes five at most, however many titles came.
"""

import json
from collections.abc import Sequence
from typing import Any

import sqlalchemy as sa
from sqlalchemy import Connection, select

from sipmark.ledger.database import Ledger
from sipmark.ledger.models.provenance import LEVELS, IndexLevel

# In rows. The first holds about 10,000 pages, and fits in any database's memory.
LIMITS = (500_000, 5_000_000, 50_000_000, 500_000_000)
# Rows moved in one transaction. On SQLite, other writers wait for it.
MERGE_ROWS = 10_000
_SCANNED = 200_000  # in one transaction that removes a few; by judgement

_COLUMNS = ("fingerprint", "master_id", "page")


def add(db: Connection, master_id: int, prints: dict[int, list[int]]) -> None:
    """Add the fingerprints of each page of a master."""
    # The database unpacks the lists itself, several times faster than binding row by row.
    if db.dialect.name == "sqlite":
        insert = (
            f"INSERT OR IGNORE INTO {LEVELS[0].name} (fingerprint, master_id, page)"
            " SELECT print.value, ?, page.key"
            " FROM json_each(?) AS page, json_each(page.value) AS print ORDER BY 1"
        )
    else:
        insert = (
            f"INSERT INTO {LEVELS[0].name} (fingerprint, master_id, page)"
            " SELECT DISTINCT print::bigint, %s, page.key::integer"
            " FROM json_each(%s::json) AS page, json_array_elements_text(page.value) AS print"
            " ORDER BY 1 ON CONFLICT DO NOTHING"
        )
    _resize(db, 0, db.exec_driver_sql(insert, (master_id, json.dumps(prints))).rowcount)


def postings(db: Connection, fingerprints: Sequence[int]) -> Sequence[Any]:
    """Rows of fingerprint, master's hash and page. One statement sees a merge whole or not."""
    wanted = json.dumps(sorted({int(fingerprint) for fingerprint in fingerprints}))
    if db.dialect.name == "sqlite":
        probes = "SELECT value FROM json_each(:wanted)"
        is_wanted = "IN probes"
    else:
        wanted = "{" + wanted[1:-1] + "}"
        # With the keys out of its sight, the planner neither weighs each nor scans a table.
        probes = "SELECT CAST(:wanted AS bigint[]) AS keys"
        is_wanted = "= ANY(CAST((SELECT keys FROM probes) AS bigint[]))"
    # Two formats of one master may share a row, and have it in two levels.
    hits = " UNION ".join(
        f"SELECT fingerprint, master_id, page FROM {level.name}"
        f" WHERE EXISTS (SELECT 1 FROM {level.name}) AND fingerprint {is_wanted}"
        for level in LEVELS
    )
    query = (
        f"WITH probes AS ({probes}) SELECT fingerprint, sha256, page"
        f" FROM ({hits}) AS hits JOIN masters ON masters.id = master_id"
        " WHERE masters.purged_at IS NULL"  # its rows go a range at a time
    )
    return db.execute(sa.text(query), {"wanted": wanted}).all()


def remove(ledger: Ledger, master_ids: Sequence[int]) -> None:
    """Remove these masters' rows. They lie all over the index, so this reads the whole of it.

    Merges move rows only to later levels, so none escapes.
    """
    for number, level in enumerate(LEVELS):
        key, last = level.c.fingerprint, -1
        while last is not None:
            with ledger.write(alone="index") as db:
                ahead = key > last
                last = db.scalar(select(key).where(ahead).order_by(key).offset(_SCANNED).limit(1))
                in_range = ahead if last is None else ahead & (key <= last)
                gone = db.execute(level.delete().where(in_range, level.c.master_id.in_(master_ids)))
                _resize(db, number, -gone.rowcount)


def merge_some(ledger: Ledger) -> bool:
    """Move one range of keys out of the level that is most over its limit. False if none is."""
    with ledger.read() as db:
        if _fullest(db) is None:
            return False
    with ledger.write(alone="index") as db:
        if (state := _fullest(db)) is None:
            return False
        source = LEVELS[state.level]
        key = source.c.fingerprint
        ahead = sa.true() if state.merged_to is None else key > state.merged_to
        last = db.scalar(select(key).where(ahead).order_by(key).offset(MERGE_ROWS - 1).limit(1))
        in_range = ahead if last is None else ahead & (key <= last)
        removed, added = _move(db, source, LEVELS[state.level + 1], in_range)
        if state.merged_to is None and last is None:
            removed = max(removed, state.size)  # it is empty now, whatever its count said
        _resize(db, state.level, -removed, merged_to=last)
        _resize(db, state.level + 1, added)
    if last is None and not ledger.is_sqlite:
        # Autovacuum may come too late to keep dead rows from swelling a small level.
        with ledger.read() as db:
            autocommit = db.execution_options(isolation_level="AUTOCOMMIT")
            autocommit.exec_driver_sql(f"VACUUM (SKIP_LOCKED, TRUNCATE false) {source.name}")
    return True


def _fullest(db: Connection) -> Any:
    over = [state for state in db.execute(select(IndexLevel)) if state.size > LIMITS[state.level]]
    return max(over, key=lambda state: state.size / LIMITS[state.level], default=None)


def _move(
    db: Connection, source: sa.Table, target: sa.Table, in_range: sa.ColumnElement[bool]
) -> tuple[int, int]:
    """Gives the rows removed and the rows added, which are fewer if the target had some."""
    if db.dialect.name == "sqlite":
        rows = select(source).where(in_range)
        added = db.execute(target.insert().prefix_with("OR IGNORE").from_select(_COLUMNS, rows))
        return db.execute(source.delete().where(in_range)).rowcount, added.rowcount
    from sqlalchemy.dialects.postgresql import insert

    # In one statement, or a title that is added meanwhile could be removed without being copied.
    gone = source.delete().where(in_range).returning(source).cte("gone")
    copy = insert(target).from_select(_COLUMNS, select(gone).order_by(gone.c.fingerprint))
    copied = copy.on_conflict_do_nothing().returning(target.c.page).cte("copied")
    counts = (select(sa.func.count()).select_from(cte).scalar_subquery() for cte in (gone, copied))
    removed, new = db.execute(select(*counts)).one()
    return removed, new


def _resize(db: Connection, level: int, rows: int, **more: int | None) -> None:
    state = sa.update(IndexLevel).where(IndexLevel.level == level)
    db.execute(state.values(size=IndexLevel.size + rows, **more))
