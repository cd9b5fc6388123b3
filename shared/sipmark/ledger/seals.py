"""The log of sealed records and statements, and the checkpoints made of it.

Rows are only ever added, within `ledger.write(alone="orders")`, so their order is final. A copy
whose order changes gets a further seal, and the latest counts.
"""

from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from functools import cache
from typing import Any, NamedTuple

import sqlalchemy as sa
from sqlalchemy import ColumnElement, Connection, Select, bindparam, func, insert, select, update

from sipmark.codec.key import Key
from sipmark.errors import UnavailableError
from sipmark.evidence.log import NO_COPY, Entry, Says, Statement, vouched_for
from sipmark.evidence.seals import Issue, Seal, SealedRecord, parsed, signer_of
from sipmark.ledger import keys
from sipmark.ledger.database import Ledger
from sipmark.ledger.models.provenance import CheckpointRecord, Copy, KeyRecord, Master, SealRecord
from sipmark.records import Json
from sipmark.storage.keyring import Keyring

ALTERED = "Its record in the ledger is not as it was sealed."
UNSEALED = "Its record in the ledger has no seal."
BLANKED = "Its recipient was erased from the ledger, but not by `sipmark forget`."
UNKNOWN_KEY = "Its record in the ledger cannot be checked, as its key {key} is not here."

_PAGE = 2000  # records in one transaction; chosen so that orders never wait long, not measured
_PERSON = (Copy.recipient, Copy.identifier, Copy.list_columns)
# SQLite lets a column hold a value of any type.
_RECORD, _SIGNATURE = (
    sa.cast(column, sa.LargeBinary).label(column.key)
    for column in (SealRecord.record, SealRecord.signature)
)
_ENTRIES = select(SealRecord.copy_id, _RECORD, _SIGNATURE).order_by(SealRecord.id)
_NEWEST = select(_RECORD).order_by(SealRecord.id.desc()).limit(1)


class SealedCopy(NamedTuple):
    issue: Issue
    seal: Seal


class UnsoundCopy(NamedTuple):
    id: int
    number: int


def add(
    db: Connection,
    keyring: Keyring,
    copies: Collection[int],
    *,
    late: bool = False,
    earlier: SealedRecord | None = None,
) -> None:
    """Seal these copies' records as they stand."""
    if not copies:
        return
    rows, previous = [], db.scalar(_NEWEST) or b""
    for row in db.execute(_records(Copy.id.in_(copies))):
        seal = Seal.make(keyring.get(row.key_id), _issue(row), previous, late=late, earlier=earlier)
        rows.append({"copy_id": row.id, **vars(seal)})
        previous = seal.record
    db.execute(insert(SealRecord), rows)


def change(db: Connection, keyring: Keyring, copy_id: int, changes: Json) -> None:
    """Change a copy's row, and seal it anew. That must never make an altered record sound."""
    before = db.execute(_records(Copy.id == copy_id)).first()
    db.execute(update(Copy).where(Copy.id == copy_id).values(changes))
    after = db.execute(_records(Copy.id == copy_id)).one()
    if before and _issue(before) == _issue(after):
        return
    earlier = _seal(before).says if before and not _fault(db, before, keyring) else None
    # No file carries a new number yet.
    if earlier or before is None or before.number != after.number:
        withdraw(db, [copy_id])
        add(db, keyring, [copy_id], earlier=earlier)


def withdraw(db: Connection, copies: Collection[int] | Select[int]) -> None:
    """Erase the salts of these copies' seals, which then can name nobody, nor confirm a guess."""
    db.execute(update(SealRecord).where(SealRecord.copy_id.in_(copies)).values(salt=None))


def state(db: Connection, key: Key, says: Says, subjects: Iterable[str]) -> None:
    """Sign a statement on each subject."""
    rows, previous = [], db.scalar(_NEWEST) or b""
    for subject in subjects:
        entry = Statement.signed(key, says, subject, previous)
        rows.append(entry._asdict() | {"subject": f"{says} {subject}"})
        previous = entry.record
    if rows:
        db.execute(insert(SealRecord), rows)


def statements(
    db: Connection, says: Says, subject: str | None = None
) -> list[tuple[Statement, Entry]]:
    """The genuine ones of a kind, oldest first, whoever has signed them."""
    label = SealRecord.subject
    which = label.startswith(f"{says} ") if subject is None else label == f"{says} {subject}"
    entries = map(Entry._make, db.execute(_ENTRIES.where(SealRecord.copy_id == NO_COPY, which)))
    return [
        (said, entry)
        for entry in entries
        if (said := Statement.in_entry(entry))
        and said.says == says
        and subject in (None, said.subject)
    ]


def our_statements(
    db: Connection, keyring: Keyring, says: Says, subject: str | None = None
) -> list[tuple[Statement, Entry]]:
    found = statements(db, says, subject)
    ours = set(signers(db, keyring).values()) if found else set()
    return [(said, entry) for said, entry in found if said.signer in ours]


def vouched_signers(db: Connection, keyring: Keyring) -> dict[str, str]:
    """In hex, by key: those of the keys in this home, and of the keys that they vouch for."""
    held = {key.id: signer_of(key).public.hex() for key in keyring.readable()}
    return _named_by(db, Says.KEY, held.values()) | held


def signers(db: Connection, keyring: Keyring) -> dict[str, str]:
    """Whose entries the log may have: also those of keys that a user has given up as lost."""
    vouched = vouched_signers(db, keyring)
    return _named_by(db, Says.LOST, vouched.values()) | vouched


def lost_keys(db: Connection, keyring: Keyring) -> set[str]:
    """Those that a user has given up, and whose files have not come back."""
    lost = _named_by(db, Says.LOST, vouched_signers(db, keyring).values())
    return set(lost).difference(key.id for key in keyring.readable())


def _named_by(db: Connection, says: Says, trusted: Iterable[str]) -> dict[str, str]:
    """The keys, with their signers, that such statements lead to from the trusted signers."""
    links = [said for said, _ in statements(db, says)]
    ours = vouched_for(trusted, links, says)
    named = (said.subject.partition(" ") for said in links if said.signer in ours)
    return {key_id: signer for key_id, _, signer in named}


def sealed_layouts(db: Connection, signer: str, digest: str) -> list[Entry]:
    """The statements on this layout by this signer, or by one that it vouches for."""
    found = statements(db, Says.LAYOUT, digest)
    vouched = {signer, *_named_by(db, Says.KEY, [signer]).values()} if found else ()
    return [entry for said, entry in found if said.signer in vouched]


def claimed_signer(db: Connection, key_id: str) -> str | None:
    """The signer that this key's first record names. It is the database's word alone."""
    row = db.execute(_records(Copy.key_id == key_id, SealRecord.id.is_not(None)).limit(1)).first()
    with suppress(ValueError):
        return _seal(row).says.signer if row else None
    return None


def fault(db: Connection, keyring: Keyring, number: int) -> str | None:
    """Why this copy's record cannot be trusted, if it cannot."""
    row = db.execute(_record_by_number(), {"number": number}).first()
    return _fault(db, row, keyring) if row else ALTERED


def unsound(db: Connection, keyring: Keyring, numbers: Collection[int]) -> set[int]:
    """Those of these copies whose recipients must not be named. With no key, nothing can tell."""
    if not (numbers and keyring.ids()):
        return set()
    rows = db.execute(_records(Copy.number.in_(numbers))).all()
    return {row.number for row in rows if _fault(db, row, keyring)}


def faults(ledger: Ledger, keyring: Keyring, *which: ColumnElement[bool]) -> Iterator[UnsoundCopy]:
    """Each of these copies whose record cannot be trusted."""
    after = 0
    while True:
        with ledger.read() as db:
            page = db.execute(_records(*which, Copy.id > after).limit(_PAGE)).all()
            found = [UnsoundCopy(row.id, row.number) for row in page if _fault(db, row, keyring)]
        yield from found
        if len(page) < _PAGE:
            return
        after = page[-1].id


def recent_faults(ledger: Ledger, keyring: Keyring, most: int) -> list[int]:
    """The numbers that cannot be trusted, among the newest copies and all that have no salt."""
    with ledger.read() as db:
        newest = db.scalar(select(func.max(Copy.id))) or 0
    chosen = (Copy.id > newest - most) | SealRecord.salt.is_(None)
    return [row.number for row in faults(ledger, keyring, chosen)]


def of_copy(db: Connection, number: int) -> SealedCopy:
    row = db.execute(_records(Copy.number == number)).one()
    return SealedCopy(_issue(row), _seal(row))


def forget(db: Connection, keyring: Keyring, copies: Select[int]) -> None:
    """Before the person is erased."""
    if key := signing_key(db, keyring):
        rows = db.execute(_records(Copy.id.in_(copies))).all()
        sound = [str(row.number) for row in rows if not _fault(db, row, keyring)]
        state(db, key, Says.FORGOTTEN, sound)
    withdraw(db, copies)


def state_forgotten(db: Connection, keyring: Keyring, key: Key) -> int:
    """Take each blank record that has no statement for one that `forget` left. Gives the count."""
    rows = db.execute(_records(SealRecord.id.is_not(None), SealRecord.salt.is_(None))).all()
    blank = (str(row.number) for row in rows if not any(_issue(row).person.values()))
    unstated = [each for each in blank if not our_statements(db, keyring, Says.FORGOTTEN, each)]
    state(db, key, Says.FORGOTTEN, unstated)
    return len(unstated)


def signing_key(db: Connection, keyring: Keyring) -> Key | None:
    """The newest of the ledger's keys that this home has."""
    held = {key.id: key for key in keyring.readable()}
    return next((held[key_id] for key_id in keys.all_ids(db) if key_id in held), None)


def predates_chain(db: Connection) -> bool:
    """Whether the log is as release 0.2.0 left it."""
    with suppress(ValueError):
        return parsed(SealedRecord, db.scalar(_NEWEST) or b"").previous is None
    return False


def predates_seals(db: Connection, keyring: Keyring) -> bool:
    """Whether the ledger is as release 0.1.0 left it, but for the records sealed late since.

    The notes beside the keys have the last word, as whoever can write to the ledger could make it
    look so, and have an altered record sealed anew.
    """
    if any(keyring.sealed_note(key_id).exists() for key_id in keys.all_ids(db)):
        return False
    if db.scalar(select(KeyRecord.id).where(KeyRecord.sealed.is_(None)).limit(1)) is None:
        return False
    with suppress(ValueError):
        return (newest := db.scalar(_NEWEST)) is None or parsed(SealedRecord, newest).late
    return False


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


class LogReader:
    """Gives the log's entries in order, and after that those which were added since."""

    def __init__(self, ledger: Ledger) -> None:
        self._ledger, self._unread = ledger, _ENTRIES.add_columns(SealRecord.id)
        self._all = self._unread

    def __iter__(self) -> Iterator[Entry]:
        while True:
            with self._ledger.read() as db:
                page = db.execute(self._unread.limit(10 * _PAGE)).all()
            if not page:
                return
            self._unread = self._all.where(SealRecord.id > page[-1].id)
            yield from (Entry(row.copy_id, row.record, row.signature) for row in page)


def unchained_owners(db: Connection) -> Iterable[int]:
    """The copies' ids of release 0.2.0's records, in the log's order."""
    return (row.copy_id for row in db.execute(_ENTRIES) if b'"previous":' not in row.record)


def every_number(ledger: Ledger) -> Iterator[tuple[int, int]]:
    """Of the ledger's copies, each with the copy's id."""
    after, numbers = 0, select(Copy.number, Copy.id).order_by(Copy.number).limit(10 * _PAGE)
    while True:
        with ledger.read() as db:
            page: list[Any] = list(db.execute(numbers.where(Copy.number > after)))
        if not page:
            return
        yield from page
        after = page[-1].number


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
        .add_columns(SealRecord.id.label("seal_id"), _RECORD, _SIGNATURE, SealRecord.salt)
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


def _fault(db: Connection, row: Any, keyring: Keyring) -> str | None:
    if row.seal_id is None:
        return UNSEALED
    try:
        signer = signer_of(keyring.get(row.key_id)).public
    except UnavailableError:
        if not (ours := signers(db, keyring)):
            raise
        if row.key_id not in ours:
            return UNKNOWN_KEY.format(key=row.key_id)
        signer = bytes.fromhex(ours[row.key_id])
    try:
        if not _seal(row).covers(_issue(row), signer):
            return ALTERED
    except TypeError:  # SQLite lets a column hold a value of any type
        return ALTERED
    if row.salt is None and not our_statements(db, keyring, Says.FORGOTTEN, str(row.number)):
        return None if predates_chain(db) else BLANKED
    return None
