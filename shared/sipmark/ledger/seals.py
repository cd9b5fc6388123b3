"""The log of sealed records, and the checkpoints made of it.

Rows are only ever added, within `ledger.write(alone="orders")`, so their order is final. A copy
whose order changes gets a further seal, and the latest counts.
"""

from collections.abc import Collection, Iterator
from functools import cache
from typing import Any, NamedTuple

from sqlalchemy import ColumnElement, Connection, Select, bindparam, func, insert, select, update

from sipmark.evidence.seals import Issue, Seal, signer_of
from sipmark.ledger.database import Ledger
from sipmark.ledger.models.provenance import CheckpointRecord, Copy, KeyRecord, Master, SealRecord
from sipmark.records import Json
from sipmark.storage.keyring import Keyring

ALTERED = "Its record in the ledger is not as it was sealed."
UNSEALED = "Its record in the ledger has no seal."

_PAGE = 2000  # records in one transaction; chosen so that orders never wait long, not measured
_PERSON = (Copy.recipient, Copy.identifier, Copy.list_columns)


class SealedCopy(NamedTuple):
    issue: Issue
    seal: Seal
    seal_id: int


class UnsoundCopy(NamedTuple):
    id: int
    number: int


def add(db: Connection, keyring: Keyring, copies: Collection[int], *, late: bool = False) -> None:
    """Seal these copies' records as they stand."""
    rows = []
    for row in db.execute(_records(Copy.id.in_(copies))) if copies else ():
        seal = Seal.make(keyring.get(row.key_id), _issue(row), late=late)
        rows.append(
            {
                "copy_id": row.id,
                "record": seal.record,
                "signature": seal.signature,
                "salt": seal.salt,
            }
        )
    if rows:
        db.execute(insert(SealRecord), rows)


def change(db: Connection, keyring: Keyring, copy_id: int, changes: Json) -> None:
    """Change a copy's row, and seal it anew. That must never make an altered record sound."""
    before = db.execute(_records(Copy.id == copy_id)).first()
    db.execute(update(Copy).where(Copy.id == copy_id).values(changes))
    after = db.execute(_records(Copy.id == copy_id)).one()
    # No file carries a new number yet.
    renumbered = before is None or before.number != after.number
    if renumbered or (_issue(before) != _issue(after) and not _fault(before, keyring)):
        add(db, keyring, [copy_id])


def fault(db: Connection, keyring: Keyring, number: int) -> str | None:
    """Why this copy's record cannot be trusted, if it cannot."""
    row = db.execute(_record_by_number(), {"number": number}).first()
    return _fault(row, keyring) if row else ALTERED


def unsound(db: Connection, keyring: Keyring, numbers: Collection[int]) -> set[int]:
    """Those of these copies whose recipients must not be named. With no key, nothing can tell."""
    held = keyring.ids() if numbers else ()
    rows = db.execute(_records(Copy.number.in_(numbers))) if held else ()
    return {row.number for row in rows if row.key_id not in held or _fault(row, keyring)}


def faults(ledger: Ledger, keyring: Keyring, *which: ColumnElement[bool]) -> Iterator[UnsoundCopy]:
    """Each of these copies whose record cannot be trusted."""
    after = 0
    while True:
        with ledger.read() as db:
            page = db.execute(_records(*which, Copy.id > after).limit(_PAGE)).all()
        yield from (UnsoundCopy(row.id, row.number) for row in page if _fault(row, keyring))
        if len(page) < _PAGE:
            return
        after = page[-1].id


def recent_faults(ledger: Ledger, keyring: Keyring, most: int) -> tuple[list[int], int]:
    """The numbers of those among the newest copies that cannot be trusted, and of all copies
    that have no seal; and how many sealed copies have left the ledger."""
    with ledger.read() as db:
        newest = db.scalar(select(func.max(Copy.id))) or 0
        present = select(Copy.id).where(Copy.id == SealRecord.copy_id).exists()
        gone = db.scalar(select(func.count(SealRecord.copy_id.distinct())).where(~present)) or 0
    chosen = (Copy.id > newest - most) | SealRecord.id.is_(None)
    return [row.number for row in faults(ledger, keyring, chosen)], gone


def of_copy(db: Connection, number: int) -> SealedCopy:
    row = db.execute(_records(Copy.number == number)).one()
    return SealedCopy(_issue(row), _seal(row), row.seal_id)


def forget(db: Connection, copies: Select[int]) -> None:
    """Without its salt, a record's hash can confirm no guess at the name."""
    db.execute(update(SealRecord).where(SealRecord.copy_id.in_(copies)).values(salt=None))


def keys_from_before_seals(db: Connection) -> dict[str, bool]:
    """For each key, whether its copies are still to be sealed."""
    return {key.id: not key.sealed for key in db.execute(select(KeyRecord.id, KeyRecord.sealed))}


def seal_late(ledger: Ledger, keyring: Keyring, key_id: str) -> int:
    """Seal this key's copies that have no seal, and give their count."""
    count, after = 0, 0
    unsealed = _records(Copy.key_id == key_id, SealRecord.id.is_(None)).limit(_PAGE)
    while True:
        with ledger.write(alone="orders") as db:
            page = list(db.scalars(unsealed.where(Copy.id > after)))
            add(db, keyring, page, late=True)
            count += len(page)
            if len(page) < _PAGE:
                db.execute(update(KeyRecord).where(KeyRecord.id == key_id).values(sealed=True))
                return count
        after = page[-1]


def every_record(ledger: Ledger) -> Iterator[bytes]:
    """In the log's order."""
    after, in_order = 0, select(SealRecord.id, SealRecord.record).order_by(SealRecord.id)
    while True:
        with ledger.read() as db:
            page = db.execute(in_order.where(SealRecord.id > after).limit(10 * _PAGE)).all()
        if not page:
            return
        yield from (row.record for row in page)
        after = page[-1].id


def position(db: Connection, seal_id: int) -> int:
    """In the log, from 1."""
    return db.scalar(select(func.count()).where(SealRecord.id <= seal_id)) or 0


def add_checkpoint(db: Connection, records: int, written: str) -> None:
    """Keep the first checkpoint of each length, so that evidence can carry a proof for it."""
    if db.scalar(select(CheckpointRecord.records).filter_by(records=records)) is None:
        db.execute(insert(CheckpointRecord).values(records=records, written=written.encode()))


def checkpoints(db: Connection) -> dict[int, str]:
    """By their count of records, in rising order."""
    rows = db.execute(select(CheckpointRecord).order_by(CheckpointRecord.records))
    return {row.records: row.written.decode(errors="replace") for row in rows}


def _records(*which: ColumnElement[bool]) -> Select[*tuple[Any, ...]]:
    """Copies that have a number, each with its latest seal."""
    seals = SealRecord.__table__.alias()
    latest = select(func.max(seals.c.id)).where(seals.c.copy_id == Copy.id).correlate(Copy)
    return (
        select(Copy.id, Copy.number, Copy.key_id, Copy.format_version, Master.sha256, *_PERSON)
        .add_columns(SealRecord.id.label("seal_id"), SealRecord.record, SealRecord.signature)
        .add_columns(SealRecord.salt)
        .outerjoin_from(Copy, Master, Master.id == Copy.master_id)
        .outerjoin(SealRecord, SealRecord.id == latest.scalar_subquery())
        .where(Copy.number.is_not(None), *which)
        .order_by(Copy.id)
    )


@cache
def _record_by_number() -> Select[*tuple[Any, ...]]:
    """Building the statement takes longer than running it, and an audit asks for every copy."""
    return _records(Copy.number == bindparam("number"))


def _issue(row: Any) -> Issue:
    person = {column.key: getattr(row, column.key) for column in _PERSON}
    return Issue(row.number, row.sha256, row.format_version, person)


def _seal(row: Any) -> Seal:
    return Seal(row.record, row.signature, row.salt)


def _fault(row: Any, keyring: Keyring) -> str | None:
    if row.seal_id is None:
        return UNSEALED
    try:
        genuine = _seal(row).covers(_issue(row), signer_of(keyring.get(row.key_id)).public)
    except TypeError:  # SQLite lets a column hold a value of any type
        return ALTERED
    return None if genuine else ALTERED
