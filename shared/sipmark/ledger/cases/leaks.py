"""Which copies have leaked: those that a case's latest verdict names, or an audit's found file."""

from collections.abc import Sequence

from sqlalchemy import ColumnElement, Connection, delete, insert, select

from sipmark.jobs.contracts import Json, Kind
from sipmark.ledger.models.cases import Case, Leak
from sipmark.ledger.models.provenance import Copy, Master
from sipmark.ledger.provenance import seals
from sipmark.ledger.queue.leases import Turn
from sipmark.runtime.keyring import Keyring


def record(db: Connection, turns: Sequence[Turn]) -> None:
    """Note the matches of the traces among these jobs, which have just ended."""
    for turn in turns:
        lease, result = turn.lease, turn.outcome.result
        if lease.kind != Kind.EXTRACT or result is None:
            continue
        numbers = [match["number"] for match in result["matches"]]
        named = set(db.scalars(select(Copy.id).where(Copy.number.in_(numbers))))
        if lease.batch is not None:
            _set(db, named, file=(lease.request or {})["name"])
        elif case := db.scalar(select(Case.id).where(Case.job_id == lease.job)):
            _set(db, named, case_id=case)


def of_copy(db: Connection, keyring: Keyring, number: int, most: int) -> list[Json]:
    return _latest(db, keyring, Copy.number == number, most)


def among(db: Connection, numbers: Sequence[int]) -> set[int | None]:
    """Those of these copies that have leaked."""
    return set(db.scalars(select(Copy.number).join(Leak).where(Copy.number.in_(numbers))))


def of_masters(db: Connection, keyring: Keyring, hashes: Sequence[str], most: int) -> list[Json]:
    return _latest(db, keyring, Master.sha256.in_(hashes), most)


def _set(db: Connection, named: set[int], **origin: object) -> None:
    """An audit traces the same files each night. A leak keeps the date of the first."""
    its = [getattr(Leak, name) == value for name, value in origin.items()]
    db.execute(delete(Leak).where(*its, Leak.copy_id.not_in(named)))
    for copy in sorted(named.difference(db.scalars(select(Leak.copy_id).where(*its)))):
        db.execute(insert(Leak).values(copy_id=copy, **origin))


def _latest(
    db: Connection, keyring: Keyring, condition: ColumnElement[bool], most: int
) -> list[Json]:
    leaks = select(Leak, Copy.number, Copy.recipient, Case.name, Case.found_at, Case.status)
    leaks = leaks.join_from(Leak, Copy).join(Master).outerjoin(Case, Case.id == Leak.case_id)
    rows = db.execute(leaks.where(condition).order_by(Leak.id.desc()).limit(most)).all()
    altered = seals.unsound(db, keyring, {row.number for row in rows})
    return [
        {
            "at": row.created_at.isoformat(timespec="seconds"),
            "number": row.number,
            "recipient": None if row.number in altered else row.recipient,
            "case": row.case_id,
            "file": row.file or row.name,
            "found_at": row.found_at,
            "status": row.status,
        }
        for row in rows
    ]
