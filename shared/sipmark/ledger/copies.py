"""Issued copies: looking them up, whose each is, and whether it is stored and audited.

A copy that was ordered over HTTP has a token, and the store is its only place. Its file may go,
as the copy can be made again from its master.
"""

import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from functools import cache
from typing import Any, Self

from sqlalchemy import (
    ColumnElement,
    Connection,
    Select,
    Text,
    and_,
    cast,
    func,
    insert,
    or_,
    select,
    true,
    union,
    update,
)
from sqlalchemy.orm import aliased

from sipmark.errors import WithdrawnError
from sipmark.jobs.kinds import KINDS, Kind
from sipmark.ledger import copy_hashes, titles
from sipmark.ledger.database import Ledger
from sipmark.ledger.models.provenance import Copy, Master
from sipmark.ledger.models.queue import Job
from sipmark.ledger.paging import Page, Window, containing
from sipmark.ledger.values import now, spellings, unaccented
from sipmark.records import NUMBERS, OPEN, Json, Status, addresses_in

COLUMNS = (
    Copy.source,
    Copy.output,
    Copy.recipient,
    Copy.number,
    Copy.methods,
    Copy.identifier,
    Copy.list_columns,
    Copy.stamp,
    Copy.sha256,
    copy_hashes.EARLIER,
    Copy.key_id,
    Copy.format_version,
    Copy.marked_at,
    Copy.replaced_at,
    Copy.retired_at,
    Copy.purged_at,
    Copy.left_out,
    Master.sha256.label("master"),
    Master.title,
    Master.identifier.label("title_identifier"),
)
_KEPT = or_(Copy.token_id.is_(None), Copy.kept_since.is_not(None))
AUDITED = and_(_KEPT, Copy.retired_at.is_(None), Copy.purged_at.is_(None))
_READ_AT_ONCE = 500  # ids in one statement: well below any database's limit on parameters

Selection = Select[*tuple[Any, ...]]  # `query`, narrowed down


@dataclass(frozen=True)
class CopyRecord:
    """A copy that was ordered. What only its making can tell is empty until it is marked."""

    source: str
    output: str | None
    recipient: str | None
    number: int | None  # a refused order has none
    methods: tuple[str, ...]
    status: Status  # queued, marked, refused or failed
    reason: str | None
    identifier: str | None
    columns: Mapping[str, str]
    stamp: str | None
    title: str | None
    master: str | None
    sha256: str | None
    key_id: str
    format_version: int
    marked_at: datetime | None
    replaced: bool
    retired: bool
    purged: bool
    refusal: str | None  # the kind of refusal, if it has a name
    earlier_sha256: frozenset[str] = frozenset()  # of its files before it was made again
    title_identifier: str | None = None  # such as an ISBN
    cancelled: bool = False  # its status is then `failed`

    @classmethod
    def from_row(cls, row: Any, job_status: str) -> Self:
        """A row of COLUMNS with an embed job's `reason` and `result`."""
        status = Status.QUEUED if job_status in OPEN else Status(job_status)
        marked, refused = status == Status.MARKED, status == Status.REFUSED
        return cls(
            source=row.source,
            output=None if refused else row.output,
            recipient=row.recipient,
            number=None if refused else row.number,
            methods=tuple(row.methods) if marked else (),
            status=Status.FAILED if status == Status.CANCELLED else status,
            reason=row.left_out if marked else row.reason,
            identifier=row.identifier,
            columns=row.list_columns or {},
            stamp=row.stamp,
            title=row.title,
            master=row.master,
            sha256=row.sha256 if marked else None,
            key_id=row.key_id,
            format_version=row.format_version,
            marked_at=row.marked_at if marked else None,
            replaced=row.replaced_at is not None,
            retired=row.retired_at is not None,
            purged=row.purged_at is not None,
            refusal=(row.result or {}).get("refusal") if refused else None,
            earlier_sha256=copy_hashes.earlier_in(row) if marked else frozenset(),
            title_identifier=row.title_identifier,
            cancelled=status == Status.CANCELLED,
        )

    def as_json(self) -> Json:
        optional = {"refusal": self.refusal, "earlier_sha256": sorted(self.earlier_sha256)}
        return {
            "source": self.source,
            "output": self.output,
            "recipient": self.recipient,
            "number": self.number,
            "methods": list(self.methods),
            "status": self.status.value,
            "reason": self.reason,
            "identifier": self.identifier,
            "columns": dict(self.columns),
            "stamp": self.stamp,
            "title": self.title,
            "master": self.master,
            "sha256": self.sha256,
            "key_id": self.key_id,
            "format_version": self.format_version,
            "marked_at": self.marked_at.isoformat(timespec="seconds") if self.marked_at else None,
            "replaced": self.replaced,
            "retired": self.retired,
            "purged": self.purged,
        } | {name: value for name, value in optional.items() if value}


@cache
def query() -> Selection:
    """Every copy, to be narrowed down and handed to `rows`."""
    embed = aliased(Job)
    latest = select(embed.id).where(embed.copy_id == Copy.id, embed.kind == Kind.EMBED)
    latest_id = latest.order_by(embed.id.desc()).limit(1).correlate(Copy).scalar_subquery()
    return (
        select(Copy.id, *COLUMNS, Job.status, Job.reason, Job.result)
        .outerjoin(Master, Master.id == Copy.master_id)
        .outerjoin(Job, and_(Copy.sha256.is_(None), Job.id == latest_id))
    )


def rows(db: Connection, narrowed: Selection) -> Iterator[CopyRecord]:
    for row in db.execute(narrowed):
        yield CopyRecord.from_row(row, Status.MARKED if row.sha256 else row.status)


def matching(
    *,
    number: int | None = None,
    recipient: str | None = None,
    identifier: str | None = None,
    source: str | None = None,
    master: str | None = None,
) -> Selection:
    """The copies that meet every condition.

    `recipient` is a name or an address, `identifier` the copy's or its title's, and `source` a
    file's name, its path, or a folder.
    """
    found = query()
    if number is not None:
        found = found.where(Copy.number == (number if number in NUMBERS else 0))
    if recipient is not None:
        found = found.where(or_(Copy.recipient.in_(spellings(recipient)), *_has_address(recipient)))
    if identifier is not None:
        own = select(Copy.id).where(Copy.identifier.in_(spellings(identifier)))
        of_title = select(Copy.id).join(Master).where(titles.identified(identifier))
        # As two queries, each uses its own index.
        found = found.where(Copy.id.in_(union(own.correlate(None), of_title.correlate(None))))
    if master is not None:
        found = found.where(Master.sha256 == master)
    if source is not None:
        found = found.where(or_(*map(_is_from, spellings(source))))
    return found


def _has_address(text: str) -> Iterator[ColumnElement[bool]]:
    """Nothing unless the text is an address. No index serves these."""
    if addresses_in({"": text}):
        yield cast(Copy.list_columns, Text).icontains(json.dumps(text), autoescape=True)
        yield func.lower(Copy.recipient) == text.lower()
        yield Copy.recipient.icontains(f"<{text}>", autoescape=True)


def _is_from(source: str) -> ColumnElement[bool]:
    folder = source.rstrip("/")
    below = and_(Copy.source > f"{folder}/", Copy.source < f"{folder}0")  # "0" follows "/"
    return or_(Copy.source == source, Copy.source_name == source, below)


def exist(db: Connection, narrowed: Selection) -> bool:
    return db.execute(narrowed.limit(1)).first() is not None


def by_number(db: Connection, number: int) -> CopyRecord | None:
    return next(iter(list(rows(db, matching(number=number)))), None)


def issued(db: Connection, number: int) -> CopyRecord:
    """A copy that is known to exist, as no record is ever deleted."""
    [copy] = rows(db, matching(number=number))
    return copy


def every(ledger: Ledger, narrowed: Selection) -> Iterator[CopyRecord]:
    """Oldest first. Rows are fetched a page at a time, so a slow reader holds nothing open."""
    with ledger.read() as db:
        ids = sorted(db.scalars(select(narrowed.subquery().c.id)))
    for start in range(0, len(ids), _READ_AT_ONCE):
        of_page = query().where(Copy.id.in_(ids[start : start + _READ_AT_ONCE])).order_by(Copy.id)
        with ledger.read() as db:
            page = list(rows(db, of_page))
        yield from page


def masters_of(db: Connection, narrowed: Selection) -> set[str]:
    found = narrowed.subquery()
    return set(db.scalars(select(found.c.master).distinct())) - {None}


def edition_ordered_by(db: Connection, sha256: str, copy_id: int) -> int | None:
    """If these bytes are the copy of another edition for the same place, its latest embed job."""
    new = aliased(Copy)
    alike = select(Copy.id).join(new, new.place == Copy.place)
    has_bytes = Copy.id.in_(select(copy_hashes.copies_with([sha256]).subquery().c.id))
    edition = alike.where(has_bytes, new.id == copy_id).limit(1).scalar_subquery()
    return db.scalar(select(func.max(Job.id)).where(Job.copy_id == edition, Job.kind == Kind.EMBED))


def locked_stamp(db: Connection, copy_id: int) -> str | None:
    """A copy's stamp, after any change to it that is under way."""
    return db.scalar(select(Copy.stamp).where(Copy.id == copy_id).with_for_update())


@dataclass(frozen=True)
class CopySearch:
    """Copies that meet every condition given. A title always matches by any part of it."""

    text: str | None = None  # a number, recipient, address, identifier, file name or title
    number: int | None = None
    recipient: str | None = None
    identifier: str | None = None
    title: str | None = None
    master: str | None = None
    partial: bool = False  # names match by any part too, which reads the whole table
    token_id: int | None = None  # who ordered them
    only_people: bool = False  # the text is no title or file name

    def run(self, db: Connection, window: Window) -> Page[CopyRecord]:
        def load(ids: list[int]) -> Iterable[CopyRecord]:
            return rows(db, query().where(Copy.id.in_(ids)).order_by(Copy.id.desc()))

        narrowed = select(Copy.id).where(*self._conditions())
        return window.page(db, map(narrowed.where, self._readings()), load)

    def _conditions(self) -> Iterable[ColumnElement[bool]]:
        if self.number is not None:
            yield Copy.number == (self.number if self.number in NUMBERS else 0)
        if self.recipient is not None:
            yield self._named(Copy.recipient, self.recipient)
        if self.identifier is not None:
            yield self._named(Copy.identifier, self.identifier)
        if self.title is not None:
            yield _titled(self.title)
        if self.token_id is not None:
            yield Copy.token_id == self.token_id
        if self.master is not None:
            of_hash = select(Master.id).where(Master.sha256 == self.master)
            yield Copy.master_id == of_hash.scalar_subquery()

    def _readings(self) -> list[ColumnElement[bool]]:
        if not (text := self.text):
            return [true()]
        columns = [Copy.recipient, Copy.identifier]
        columns += [] if self.only_people else [Copy.source_name]
        names = [self._named(column, text) for column in columns]
        plain = unaccented(text)
        names += [] if self.partial else [Copy.recipient == plain, Copy.plain_recipient == plain]
        readings = [or_(*names)] if self.partial else names
        readings += [] if self.only_people else [_titled(text)]
        if by_address := list(_has_address(text)):
            readings.append(or_(*by_address))
        if text.isascii() and text.isdigit() and text[0] != "0" and len(text) <= 16:
            readings.append(Copy.number == int(text))
        return readings

    def _named(self, column: Any, text: str) -> ColumnElement[bool]:
        return containing(column, text) if self.partial else column.in_(spellings(text))


def masters_called(db: Connection, text: str, most: int) -> list[str]:
    """The hashes of masters with this hash or identifier, or with this in their title or path."""
    prepared = select(Master.sha256).where(Master.formats.is_not(None))
    return list(db.scalars(prepared.where(titles.called(text)).limit(most)))


def _titled(text: str) -> ColumnElement[bool]:
    title = func.coalesce(Master.title, Master.source)
    named = or_(containing(title, text), titles.identified(text))
    return Copy.master_id.in_(select(Master.id).where(named))


def first_and_last_master(db: Connection) -> list[str]:
    """The hashes of the oldest and the newest prepared master."""
    prepared = select(Master.sha256).where(Master.formats.is_not(None))
    ends = (db.scalar(prepared.order_by(by).limit(1)) for by in (Master.id, Master.id.desc()))
    return list(filter(None, ends))


def owner(db: Connection, number: int) -> int | None:
    """The token that ordered a copy, if one did."""
    return db.scalar(select(Copy.token_id).where(Copy.number == number))


def is_kept(db: Connection, number: int) -> bool:
    """Whether its file is meant to be at its place."""
    return bool(db.scalar(select(_KEPT).where(Copy.number == number)))


def set_kept(db: Connection, number: int) -> None:
    db.execute(update(Copy).where(Copy.number == number).values(kept_since=now()))


def kept_before(db: Connection, moment: datetime, most: int) -> dict[int, str]:
    """The places, by number, of copies that have been in the store since before then."""
    made = Copy.sha256.is_not(None), Copy.output.is_not(None)
    old = select(Copy.number, Copy.output).where(Copy.kept_since < moment, *made)
    return {row.number: row.output for row in db.execute(old.order_by(Copy.kept_since).limit(most))}


def set_discarded(db: Connection, numbers: Sequence[int], kept_before: datetime) -> None:
    """But for those that have been made again since."""
    gone = Copy.number.in_(numbers), Copy.kept_since < kept_before
    db.execute(update(Copy).where(*gone).values(kept_since=None))


def order_remake(db: Connection, number: int) -> int:
    """The job that makes a copy's file again. Needs `alone="orders"`."""
    found = select(Copy.id, Copy.master_id, Copy.purged_at).where(Copy.number == number)
    if (copy := db.execute(found).one()).purged_at:
        raise WithdrawnError("The copy's title was purged", "Its file cannot be made again.")
    remakes = select(Job.id, Job.status).where(Job.copy_id == copy.id, Job.kind == Kind.REMAKE)
    latest = db.execute(remakes.order_by(Job.id.desc()).limit(1)).first()
    if latest and latest.status in OPEN:
        return int(latest.id)
    job = insert(Job).values(kind=Kind.REMAKE, priority=KINDS[Kind.REMAKE].priority.value)
    job = job.values(copy_id=copy.id, master_id=copy.master_id)
    return db.execute(job.returning(Job.id)).scalar_one()


def retire(db: Connection, narrowed: Selection, *, retired: bool) -> int:
    """Take copies out of audits, or put them back. Says how many changed."""
    chosen = Copy.id.in_(select(narrowed.subquery().c.id)), Copy.sha256.is_not(None)
    other = Copy.retired_at.is_(None) if retired else Copy.retired_at.is_not(None)
    changed = update(Copy).where(*chosen, other).values(retired_at=now() if retired else None)
    return db.execute(changed).rowcount


def of_batch(narrowed: Selection, batch: int) -> Selection:
    """Those of them that a batch ordered."""
    jobs = Job.__table__.alias()
    ordered = jobs.c.batch_id == (batch if 0 < batch < 2**63 else 0), jobs.c.kind == Kind.EMBED
    return narrowed.where(Copy.id.in_(select(jobs.c.copy_id).where(*ordered)))
