"""Every hash that a copy has had. A remake has the same marks, but may have other bytes.

The copy's own row has the hash of the file that was last put at its place.
"""

from collections.abc import Collection, Mapping
from typing import Any

from sqlalchemy import CompoundSelect, Connection, func, insert, select

from sipmark.ledger.models.provenance import Copy, EarlierHash

# A column for any query of copies, which `earlier_in` reads.
EARLIER = (
    select(func.aggregate_strings(EarlierHash.sha256, ","))
    .where(EarlierHash.copy_id == Copy.id)
    .correlate(Copy)
    .scalar_subquery()
    .label("earlier_hashes")
)


def earlier_in(row: Any) -> frozenset[str]:
    """The copy's other hashes, from a row with `Copy.sha256` and `EARLIER`."""
    return frozenset(row.earlier_hashes.split(",") if row.earlier_hashes else ()) - {row.sha256}


def copies_with(hashes: Collection[str]) -> CompoundSelect[str | None, int, int | None]:
    """The hash, id and number of each copy that has or had one of them."""
    latest = select(Copy.sha256, Copy.id, Copy.number).where(Copy.sha256.in_(hashes))
    earlier = select(EarlierHash.sha256, Copy.id, Copy.number).join_from(EarlierHash, Copy)
    return latest.union_all(earlier.where(EarlierHash.sha256.in_(hashes)))


def numbers_by_hash(db: Connection, hashes: Collection[str]) -> dict[str, int]:
    """Those of the hashes that are an issued copy's."""
    return {row.sha256: row.number for row in db.execute(copies_with(hashes))}


def keep_before_change(db: Connection, new: Mapping[int, str]) -> None:
    """Keep the hashes that these copies, by id, have now. Their rows stay locked for the change."""
    rows = select(Copy.id, Copy.sha256).where(Copy.id.in_(new)).order_by(Copy.id)
    for copy_id, sha256 in db.execute(rows.with_for_update()).all():
        if sha256 not in (None, new[copy_id]):
            same = EarlierHash.copy_id == copy_id, EarlierHash.sha256 == sha256
            if db.scalar(select(EarlierHash.copy_id).where(*same)) is None:
                db.execute(insert(EarlierHash).values(copy_id=copy_id, sha256=sha256))
