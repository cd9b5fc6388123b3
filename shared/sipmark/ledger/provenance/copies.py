"""Looking copies up. Each comes as the JSON that `sipmark lookup` prints."""

from collections.abc import Iterator
from functools import cache
from typing import Any

from sqlalchemy import ColumnElement, Connection, Select, and_, func, or_, select
from sqlalchemy.orm import aliased

from sipmark.jobs.contracts import NUMBERS, OPEN, Json, Kind, Status
from sipmark.ledger.database import Ledger
from sipmark.ledger.models.provenance import Copy, Master
from sipmark.ledger.models.queue import Job
from sipmark.ledger.values import spellings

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
    Copy.key_id,
    Copy.format_version,
    Copy.marked_at,
    Copy.replaced_at,
    Copy.retired_at,
    Copy.left_out,
    Master.sha256.label("master"),
    Master.title,
)


def describe(row: Any, status: str, reason: str | None) -> Json:
    """A row of COLUMNS and an embed job's `result`, in the light of that job's status."""
    if status in OPEN:
        status = Status.QUEUED
    elif status == Status.CANCELLED:
        status = Status.FAILED
    marked, refused = status == Status.MARKED, status == Status.REFUSED
    return {
        "source": row.source,
        "output": None if refused else row.output,
        "recipient": row.recipient,
        "number": None if refused else row.number,
        "methods": list(row.methods) if marked else [],
        "status": str(status),
        "reason": row.left_out if marked else reason,
        "identifier": row.identifier,
        "columns": row.list_columns or {},
        "stamp": row.stamp,
        "title": row.title,
        "master": row.master,
        "sha256": row.sha256 if marked else None,
        "key_id": row.key_id,
        "format_version": row.format_version,
        "marked_at": row.marked_at.isoformat(timespec="seconds") if marked else None,
        "replaced": row.replaced_at is not None,
        "retired": row.retired_at is not None,
    } | ((row.result or {}) if refused else {})


@cache
def query() -> Select[*tuple[Any, ...]]:
    """Every copy, to be narrowed down and handed to `rows`."""
    embed = aliased(Job)
    latest = select(embed.id).where(embed.copy_id == Copy.id, embed.kind == Kind.EMBED)
    latest_id = latest.order_by(embed.id.desc()).limit(1).correlate(Copy).scalar_subquery()
    return (
        select(Copy.id, *COLUMNS, Job.status, Job.reason, Job.result)
        .outerjoin(Master, Master.id == Copy.master_id)
        .outerjoin(Job, and_(Copy.sha256.is_(None), Job.id == latest_id))
    )


def rows(db: Connection, narrowed: Select[*tuple[Any, ...]]) -> Iterator[Json]:
    for row in db.execute(narrowed):
        yield describe(row, Status.MARKED if row.sha256 else row.status, row.reason)


def matching(
    *,
    number: int | None = None,
    recipient: str | None = None,
    identifier: str | None = None,
    source: str | None = None,
    master: str | None = None,
) -> Select[*tuple[Any, ...]]:
    """The copies that meet every condition. `source` is a file's name, its path, or a folder."""
    found = query()
    if number is not None:
        found = found.where(Copy.number == (number if number in NUMBERS else 0))
    if recipient is not None:
        found = found.where(Copy.recipient.in_(spellings(recipient)))
    if identifier is not None:
        found = found.where(Copy.identifier.in_(spellings(identifier)))
    if master is not None:
        found = found.where(Master.sha256 == master)
    if source is not None:
        found = found.where(or_(*map(_is_from, spellings(source))))
    return found


def _is_from(source: str) -> ColumnElement[bool]:
    folder = source.rstrip("/")
    below = and_(Copy.source > f"{folder}/", Copy.source < f"{folder}0")  # "0" follows "/"
    return or_(Copy.source == source, Copy.source_name == source, below)


def exist(db: Connection, narrowed: Select[*tuple[Any, ...]]) -> bool:
    return db.execute(narrowed.limit(1)).first() is not None


def by_number(db: Connection, number: int) -> Json | None:
    return next(iter(list(rows(db, matching(number=number)))), None)


def every(ledger: Ledger, narrowed: Select[*tuple[Any, ...]]) -> Iterator[Json]:
    """Oldest first. Rows are fetched a page at a time, so a slow reader holds nothing open."""
    with ledger.read() as db:
        ids = sorted(db.scalars(select(narrowed.subquery().c.id)))
    for start in range(0, len(ids), 500):
        of_page = query().where(Copy.id.in_(ids[start : start + 500])).order_by(Copy.id)
        with ledger.read() as db:
            page = list(rows(db, of_page))
        yield from page


def masters_of(db: Connection, narrowed: Select[*tuple[Any, ...]]) -> set[str]:
    found = narrowed.subquery()
    return set(db.scalars(select(found.c.master).distinct())) - {None}


def edition_ordered_by(db: Connection, sha256: str, copy_id: int) -> int | None:
    """If these bytes are a copy of the same source for the same place, its latest embed job."""
    new = aliased(Copy)
    alike = select(Copy.id).join(new, and_(new.place == Copy.place, new.source == Copy.source))
    edition = alike.where(Copy.sha256 == sha256, new.id == copy_id).limit(1).scalar_subquery()
    return db.scalar(select(func.max(Job.id)).where(Job.copy_id == edition, Job.kind == Kind.EMBED))


def locked_stamp(db: Connection, copy_id: int) -> str | None:
    """A copy's stamp, after any change to it that is under way."""
    return db.scalar(select(Copy.stamp).where(Copy.id == copy_id).with_for_update())
