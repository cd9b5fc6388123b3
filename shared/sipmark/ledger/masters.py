"""Masters: their records, who uploaded each, the job that prepares it, and its copies."""

import json
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import sqlalchemy as sa
from sqlalchemy import Connection, insert, select, update

from sipmark.errors import RefusedError, WithdrawnError
from sipmark.formats import CURRENT_FORMAT, FORMATS, Format
from sipmark.jobs.kinds import Kind, Priority, Refusal
from sipmark.ledger import copy_hashes, keys, page_index
from sipmark.ledger.models.access import Upload
from sipmark.ledger.models.provenance import Copy, LayoutRecord, Master
from sipmark.ledger.models.queue import Job
from sipmark.ledger.values import now, storable
from sipmark.records import OPEN, Status
from sipmark.storage import places
from sipmark.tracing.catalogue import IssuedCopy

FIRST_EDITION = sa.func.coalesce(Master.first_edition_id, Master.id)  # which stands for the title
# The values of a master that is the only edition of a title with no identifier.
ALONE = dict.fromkeys(("first_edition_id", "identifier", "isbn", "withdrawn_at"))

_PURGED = "Copy {number} is of a title that was purged, so its mark can no longer be checked."


@dataclass(frozen=True)
class StoredMaster:
    sha256: str
    size: int
    source: str


@dataclass(frozen=True)
class RefusedUpload:
    reason: str | None
    kind: str | None  # that of `RefusedError`


@dataclass(frozen=True)
class Standing:
    """A master with what it has from its title."""

    id: int
    master: StoredMaster
    first_edition: int
    title: str | None
    renamed: bool  # a user has set `title`
    identifier: str | None
    isbn: str | None
    prepared: bool
    withdrawn: bool
    purged: bool

    @property
    def name(self) -> str:
        return self.title or stem_of(self.master.source)

    @property
    def is_taken_in(self) -> bool:
        return self.prepared or self.purged

    @property
    def placeholders(self) -> dict[str, str]:
        """What `{title}` and `{isbn}` stand for in a stamp or a copy's name."""
        return {"title": self.name, "isbn": self.isbn or self.identifier or ""}

    def check_orderable(self) -> None:
        if self.withdrawn:
            remedy = "`sipmark titles withdraw --undo` offers it again."
            raise WithdrawnError(f"The title {self.name} is withdrawn", remedy)
        if self.purged:
            raise WithdrawnError(f"This edition of {self.name} was purged", "Add its file again.")


def stem_of(source: str) -> str:
    name = places.name(source)
    return name[:-4] if name.lower().endswith(".pdf") and name[:-4] else name


def standings(db: Connection, hashes: Collection[str]) -> dict[str, Standing]:
    """By hash, of a few hundred masters. Those that the ledger lacks are left out."""
    return {each.master.sha256: each for each in standings_where(db, Master.sha256.in_(hashes))}


def standings_where(db: Connection, *which: sa.ColumnElement[bool]) -> list[Standing]:
    """Within a title, the current edition comes first."""
    found = select(Master, Master.formats.is_not(None).label("prepared")).where(*which)
    order = FIRST_EDITION, Master.formats.is_(None), Master.rank.desc(), Master.id.desc()
    return [
        Standing(
            id=row.id,
            master=StoredMaster(row.sha256, row.size, row.source),
            first_edition=row.first_edition_id or row.id,
            title=row.title,
            renamed=row.renamed,
            identifier=row.identifier,
            isbn=row.isbn,
            prepared=row.prepared,
            withdrawn=row.withdrawn_at is not None,
            purged=row.purged_at is not None,
        )
        for row in db.execute(found.order_by(*order))
    ]


def of_titles(firsts: Sequence[Any]) -> sa.ColumnElement[bool]:
    return Master.id.in_(firsts) | Master.first_edition_id.in_(firsts)


def find(db: Connection, sha256: str) -> StoredMaster | None:
    query = select(Master.sha256, Master.size, Master.source).where(Master.sha256 == sha256)
    row = db.execute(query).first()
    return StoredMaster(*row) if row else None


def record(
    db: Connection, masters: Iterable[StoredMaster], *, by_path: bool = True
) -> dict[str, int]:
    """Add those that are new, and give the ids of all by hash. Needs `alone="orders"`.

    Their files are in the store. With `by_path`, new content at a known path is a new edition.
    """
    by_hash: dict[str, StoredMaster] = {}
    for master in masters:
        by_hash.setdefault(master.sha256, master)
    known = select(Master.sha256, Master.id, Master.purged_at).where(Master.sha256.in_(by_hash))
    rows = db.execute(known).all()
    ids = {row.sha256: row.id for row in rows}
    if purged := [row.id for row in rows if row.purged_at]:
        back = Master.id.in_(purged), Master.withdrawn_at.is_(None)
        db.execute(update(Master).where(*back).values(purged_at=None))
    if new := [vars(master) for sha256, master in by_hash.items() if sha256 not in ids]:
        earlier = last_at(db, [master["source"] for master in new]) if by_path else {}
        added = db.execute(sa.insert(Master).returning(Master.sha256, Master.id), new)
        ids |= {row.sha256: row.id for row in added}
        for values in new:
            if other := earlier.get(storable(values["source"])):
                make_edition(db, ids[values["sha256"]], other.first_edition)
    return ids


def last_at(db: Connection, sources: Iterable[str]) -> dict[str, Standing]:
    """The newest usable master from each path. An upload has a name, but no path."""
    paths = {source for source in sources if "/" in source}
    found = standings_where(db, Master.source.in_(paths)) if paths else ()
    return {each.master.source: each for each in sorted(found, key=lambda e: (e.is_taken_in, e.id))}


def make_edition(db: Connection, master_id: int, first: int) -> None:
    """Make a master the newest edition of a title, whose name and identifier it takes over."""
    title = db.execute(select(Master).where(Master.id == first)).one()
    highest = db.scalar(select(sa.func.max(Master.rank)).where(of_titles([first]))) or 0
    shared = {name: getattr(title, name) for name in ALONE} | {"rank": highest + 1}
    shared["first_edition_id"] = None if master_id == first else first
    named = {"title": title.title, "renamed": True} if title.renamed else {}
    db.execute(update(Master).where(Master.id == master_id).values(shared | named))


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
    if db.execute(described.where(Master.purged_at.is_(None))).rowcount:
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
    """As if it had all marks. What it was made without can only be checked with its key."""
    query = select(Master.sha256, Copy.key_id, Copy.format_version, Copy.purged_at)
    if (row := db.execute(query.join(Master).where(Copy.number == number)).first()) is None:
        return None
    format = FORMATS[row.format_version]
    fault = _PURGED.format(number=number) if row.purged_at else None
    return IssuedCopy(number, row.sha256, row.key_id, format, format.method_names, fault)


def record_upload(db: Connection, master_id: int, token_id: int, priority: Priority) -> int | None:
    """Gives the job that prepares the master, unless it is ready. Needs `alone="orders"`."""
    mine = Upload.master_id == master_id, Upload.token_id == token_id
    if db.scalar(select(Upload.master_id).where(*mine)) is None:
        db.execute(insert(Upload).values(master_id=master_id, token_id=token_id))
    state = select(Master.formats, Job.id, Job.status).outerjoin(Job, Job.id == Master.job_id)
    formats, job, status = db.execute(state.where(Master.id == master_id)).one()
    if CURRENT_FORMAT in formats_in(formats):
        return None
    return job if status in OPEN else order_preparation(db, master_id, priority)


def order_preparation(
    db: Connection, master_id: int, priority: Priority, batch: int | None = None
) -> int:
    new = insert(Job).values(kind=Kind.PREPARE, priority=priority.value, batch_id=batch)
    job = db.execute(new.values(master_id=master_id).returning(Job.id)).scalar_one()
    db.execute(update(Master).where(Master.id == master_id).values(job_id=job))
    return job


def number_of_copy(db: Connection, sha256: str) -> int | None:
    """If these bytes are an issued copy."""
    return copy_hashes.numbers_by_hash(db, [sha256]).get(sha256)


def latest_stamp(db: Connection) -> tuple[str | None, str | None]:
    """The pages that the newest copy is stamped on, and the style."""
    newest = select(Copy.stamp_pages, Copy.stamp_style).order_by(Copy.id.desc()).limit(1)
    pages, style = db.execute(newest).first() or (None, None)
    return pages, style


def refusal(db: Connection, sha256: str) -> RefusedUpload | None:
    """Why this upload was refused, if it was."""
    refused = Master.sha256 == sha256, Master.formats.is_(None), Job.status == Status.REFUSED
    job = select(Job.reason, Job.result).join_from(Master, Job, Job.id == Master.job_id)
    row = db.execute(job.where(*refused)).first()
    return RefusedUpload(row.reason, (row.result or {}).get("refusal")) if row else None


def refuse(db: Connection, master_id: int, error: RefusedError) -> bool:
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
        own = db.execute(select(Master).where(Master.id == master_id)).one()
        if own.first_edition_id:  # it leaves its title, whose page still owes the reason
            noted = (result or {}) | {"edition_of": own.first_edition_id}
            db.execute(update(Job).where(Job.id == own.job_id).values(result=noted))
        db.execute(update(Master).where(Master.id == master_id).values(ALONE))
    return True
