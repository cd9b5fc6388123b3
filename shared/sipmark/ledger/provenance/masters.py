"""Masters, and the index from a page's fingerprints to its master."""

import json
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import sqlalchemy as sa
from sqlalchemy import Connection, select

from sipmark.ledger.models.provenance import Master
from sipmark.methods.formats import FORMAT_VERSION


@dataclass(frozen=True)
class StoredMaster:
    sha256: str
    size: int
    source: str


def find(db: Connection, sha256: str) -> StoredMaster | None:
    query = select(Master.sha256, Master.size, Master.source).where(Master.sha256 == sha256)
    row = db.execute(query).first()
    return StoredMaster(*row) if row else None


def record(db: Connection, masters: Iterable[StoredMaster]) -> dict[str, int]:
    """Add those that are new, and give the ids of all by hash. Needs `alone="orders"`."""
    by_hash: dict[str, StoredMaster] = {}
    for master in masters:
        by_hash.setdefault(master.sha256, master)
    known = select(Master.sha256, Master.id).where(Master.sha256.in_(by_hash))
    ids = {row.sha256: row.id for row in db.execute(known)}
    if new := [vars(master) for sha256, master in by_hash.items() if sha256 not in ids]:
        added = db.execute(sa.insert(Master).returning(Master.sha256, Master.id), new)
        ids |= {row.sha256: row.id for row in added}
    return ids


_INDEXED = (
    sa.update(Master)
    .where(Master.id == sa.bindparam("master"), Master.format_version.is_(None))
    .values(format_version=FORMAT_VERSION)
)


def index_pages(
    db: Connection, master_id: int, title: str | None, pages: int, prints: dict[int, list[int]]
) -> None:
    """Record a prepared master with the fingerprints of each page, unless another worker has."""
    described = {"master": master_id, "title": title and title[:500], "pages": pages}
    if not db.execute(_INDEXED, described).rowcount:
        return
    # The database unpacks the lists itself, several times faster than binding row by row.
    if db.dialect.name == "sqlite":
        db.exec_driver_sql(
            "INSERT OR IGNORE INTO fingerprints (fingerprint, master_id, page)"
            " SELECT print.value, ?, page.key"
            " FROM json_each(?) AS page, json_each(page.value) AS print ORDER BY 1",
            (master_id, json.dumps(prints)),
        )
    else:
        db.exec_driver_sql(
            "INSERT INTO fingerprints (fingerprint, master_id, page)"
            " SELECT DISTINCT print::bigint, %s, page.key::integer"
            " FROM json_each(%s::json) AS page, json_array_elements_text(page.value) AS print"
            " ORDER BY 1",
            (master_id, json.dumps(prints)),
        )


def postings(db: Connection, fingerprints: Sequence[int]) -> Sequence[Any]:
    """Rows of fingerprint, master's hash and page."""
    wanted = json.dumps(sorted({int(fingerprint) for fingerprint in fingerprints}))
    query = (
        "SELECT fingerprint, sha256, page FROM fingerprints JOIN masters ON masters.id = master_id"
    )
    if db.dialect.name == "sqlite":
        query += " WHERE fingerprint IN (SELECT value FROM json_each(?))"
    else:
        query += " WHERE fingerprint = ANY(%s::bigint[])"
        wanted = "{" + wanted[1:-1] + "}"
    return db.exec_driver_sql(query, (wanted,)).all()


def is_indexed(db: Connection, master_id: int) -> bool:
    return db.scalar(select(Master.format_version).where(Master.id == master_id)) is not None
