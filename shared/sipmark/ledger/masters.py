"""Masters: their records, who uploaded each, the job that prepares it, and its copies."""

import json
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import sqlalchemy as sa
from sqlalchemy import Connection, insert, select, update

from sipmark.errors import RefusedError
from sipmark.formats import CURRENT_FORMAT, FORMATS, Format
from sipmark.jobs.kinds import Kind, Priority, Refusal
from sipmark.ledger import copy_hashes, keys, page_index
from sipmark.ledger.models.access import Upload
from sipmark.ledger.models.provenance import Copy, LayoutRecord, Master
from sipmark.ledger.models.queue import Job
from sipmark.ledger.values import now, storable
from sipmark.records import OPEN, Status
from sipmark.tracing.catalogue import IssuedCopy


@dataclass(frozen=True)
class StoredMaster:
    sha256: str
    size: int
    source: str


@dataclass(frozen=True)
class RefusedUpload:
    reason: str | None
    kind: str | None  # that of `RefusedError`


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
        _join_editions(db, new, ids)
    return ids


def _join_editions(db: Connection, new: Sequence[dict[str, Any]], ids: dict[str, int]) -> None:
    """New content at a known path is a new edition. An upload has a name, but no path."""
    paths = {master["source"] for master in new if "/" in master["source"]}
    at_paths = select(Master).where(Master.source.in_(paths)).order_by(Master.id.desc())
    earliest = {row.source: row for row in db.execute(at_paths)} if paths else {}
    for master in new:
        earlier, own = earliest.get(storable(master["source"])), ids[master["sha256"]]
        if earlier and earlier.id != own:
            db.execute(sa.update(Master).where(Master.id == own).values(as_edition_of(earlier)))


def as_edition_of(other: Any) -> dict[str, Any]:
    """What a master takes over from a row of the title that it joins."""
    shared = {
        "first_edition_id": other.first_edition_id or other.id,
        "identifier": other.identifier,
    }
    return shared | ({"title": other.title, "renamed": True} if other.renamed else {})


def formats_in(bits: int | None) -> tuple[Format, ...]:
    """The formats that a value of `Master.formats` stands for, the newest first."""
    return tuple(FORMATS[v] for v in sorted(FORMATS, reverse=True) if (bits or 0) >> v - 1 & 1)


def prepared_formats(db: Connection, sha256: str) -> tuple[Format, ...]:
    return formats_in(db.scalar(select(Master.formats).where(Master.sha256 == sha256)))


def index_pages(
    db: Connection,
    master_id: int,
    format: Format,
    title: str | None,
    pages: int,
    prints: dict[int, list[int]],
    layout_digest: bytes | None = None,
) -> None:
    """Record a prepared master with the fingerprints of each page, unless another worker has."""
    known, bit = sa.func.coalesce(Master.formats, 0), 1 << format.version - 1
    new = sa.update(Master).where(Master.id == master_id, known.bitwise_and(bit) == 0)
    name = sa.case((Master.renamed, Master.title), else_=title and storable(title[:500]))
    described = new.values(formats=known + bit, title=name, pages=pages)
    if db.execute(described).rowcount:
        page_index.add(db, master_id, prints)
        if layout_digest:
            layout = {"format_version": format.version, "digest": layout_digest}
            db.execute(insert(LayoutRecord).values(master_id=master_id, **layout))


def layout_digest(db: Connection, sha256: str, format: Format) -> bytes | None:
    own = Master.sha256 == sha256, LayoutRecord.format_version == format.version
    return db.scalar(select(LayoutRecord.digest).join(Master).where(*own))


def copy_numbers(db: Connection, sha256: str, format: Format) -> dict[str, list[int]]:
    """The numbers of a master's copies in one format, by the id of their key."""
    own = select(Master.id).where(Master.sha256 == sha256).scalar_subquery()
    # As one text, a million numbers come several times faster than as rows.
    query = select(sa.func.aggregate_strings(sa.cast(Copy.number, sa.String), ","))
    query = query.where(Copy.master_id == own, Copy.format_version == format.version)
    listed = {key: db.scalar(query.where(Copy.key_id == key)) for key in keys.all_ids(db)}
    return {key: json.loads(f"[{numbers}]") for key, numbers in listed.items() if numbers}


def issued_copy(db: Connection, number: int) -> IssuedCopy | None:
    query = select(Master.sha256, Copy.key_id, Copy.format_version, Copy.methods)
    query = query.add_columns(Copy.asked_methods).join(Master).where(Copy.number == number)
    if (row := db.execute(query).first()) is None:
        return None
    format = FORMATS[row.format_version]
    methods = row.methods or row.asked_methods or format.method_names
    return IssuedCopy(number, row.sha256, row.key_id, format, methods)


def record_upload(db: Connection, master_id: int, token_id: int, priority: Priority) -> int | None:
    """Gives the job that prepares the master, unless it is ready. Needs `alone="orders"`."""
    mine = Upload.master_id == master_id, Upload.token_id == token_id
    if db.scalar(select(Upload.master_id).where(*mine)) is None:
        db.execute(insert(Upload).values(master_id=master_id, token_id=token_id))
    state = select(Master.formats, Job.id, Job.status).outerjoin(Job, Job.id == Master.job_id)
    formats, job, status = db.execute(state.where(Master.id == master_id)).one()
    if CURRENT_FORMAT in formats_in(formats):
        return None
    if status not in OPEN:
        new = insert(Job).values(kind=Kind.PREPARE, priority=priority.value)
        job = db.execute(new.values(master_id=master_id).returning(Job.id)).scalar_one()
        db.execute(update(Master).where(Master.id == master_id).values(job_id=job))
    return job


def number_of_copy(db: Connection, sha256: str) -> int | None:
    """If these bytes are an issued copy."""
    return copy_hashes.numbers_by_hash(db, [sha256]).get(sha256)


def latest_stamp_pages(db: Connection) -> str | None:
    """The pages that the newest copy is stamped on."""
    return db.scalar(select(Copy.stamp_pages).order_by(Copy.id.desc()).limit(1))


def refusal(db: Connection, sha256: str) -> RefusedUpload | None:
    """Why this upload was refused, if it was."""
    refused = Master.sha256 == sha256, Master.formats.is_(None), Job.status == Status.REFUSED
    job = select(Job.reason, Job.result).join_from(Master, Job, Job.id == Master.job_id)
    row = db.execute(job.where(*refused)).first()
    return RefusedUpload(row.reason, (row.result or {}).get("refusal")) if row else None


def withdraw(db: Connection, master_id: int, error: RefusedError) -> bool:
    """Refuse an upload and the orders that wait for it. True if nothing else needs its file.

    Needs `alone="orders"`. A command may have marked the same file, and may know its password.
    """
    by_command = select(Copy.id).where(Copy.master_id == master_id, Copy.token_id.is_(None))
    in_use = select(Master.formats.is_not(None) | by_command.exists())
    if db.scalar(in_use.where(Master.id == master_id)):
        return False
    waiting = Job.status.in_(OPEN), Job.master_id == master_id
    reason, result = str(error), Refusal(error.kind).as_json()
    outcome = {"status": Status.REFUSED, "reason": reason, "result": result, "finished_at": now()}
    db.execute(update(Job).where(*waiting).values(outcome))
    if db.scalar(select(Master.id).where(Master.first_edition_id == master_id).limit(1)) is None:
        apart = {"first_edition_id": None, "identifier": None}
        db.execute(update(Master).where(Master.id == master_id).values(apart))
    return True
