"""Masters that may hold pages of an issued copy: which to search, and what was found."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from sqlalchemy import Connection, Select, delete, func, insert, select
from sqlalchemy.orm import aliased

from sipmark.jobs.kinds import Kind
from sipmark.ledger.models.provenance import (
    Copy,
    InheritedScore,
    Master,
    MasterSearch,
    Reproduction,
)
from sipmark.ledger.models.queue import Job
from sipmark.tracing.catalogue import MasterPage


def _later_masters(number: int) -> Select[str]:
    """Those that came after the copy was ordered, and not in the same batch."""
    ordered = select(Copy.id).where(Copy.number == number).scalar_subquery()
    own, other = aliased(Job), aliased(Job)
    first_job = select(func.min(own.id)).join(Copy, Copy.id == own.copy_id)
    first_job = first_job.where(Copy.number == number, own.kind == Kind.EMBED)
    batch = select(Job.batch_id).where(Job.id == first_job.scalar_subquery()).scalar_subquery()
    of_batch = select(other.master_id).where(other.batch_id == batch, other.master_id.is_not(None))
    is_later = Master.last_copy_id.is_(None) | (Master.last_copy_id >= ordered)
    return select(Master.sha256).where(is_later, Master.id.not_in(of_batch))


def came_later(db: Connection, master: str, number: int) -> bool:
    return db.scalar(_later_masters(number).where(Master.sha256 == master)) is not None


def _unsearched(number: int) -> Select[str]:
    complete = select(MasterSearch.master_id).where(
        MasterSearch.master_id == Master.id, MasterSearch.next_page.is_(None)
    )
    return _later_masters(number).where(Master.formats.is_not(None), ~complete.exists())


def unsearched(db: Connection, number: int) -> Sequence[str]:
    """The shortest first."""
    return db.scalars(_unsearched(number).order_by(Master.pages, Master.id)).all()


def awaits_search(db: Connection, master: str) -> bool:
    """Masters that came before any copy existed need none."""
    first = db.scalar(
        select(Copy.number).where(Copy.number.is_not(None)).order_by(Copy.id).limit(1)
    )
    return bool(first and db.scalar(_unsearched(first).where(Master.sha256 == master)))


def next_page(db: Connection, master: str) -> int | None:
    query = select(MasterSearch.next_page).join(Master).where(Master.sha256 == master)
    row = db.execute(query).first()
    return row.next_page if row else 0


def record_search(
    db: Connection, master: str, page: int | None, found: Iterable[tuple[int, MasterPage]]
) -> None:
    """Needs `alone="searches"`. Of two searches at once, the one that got further counts."""
    found = list(found)
    ids = _ids(db, [master, *(shown for _, (shown, _) in found)])
    rows = [
        {"shown_master_id": ids[shown], "shown_page": at, "master_id": ids[master], "page": own}
        for own, (shown, at) in found
    ]
    if rows:
        from sqlalchemy.dialects import postgresql, sqlite  # slow to load, and seldom needed

        dialect = sqlite if db.dialect.name == "sqlite" else postgresql
        db.execute(dialect.insert(Reproduction).on_conflict_do_nothing(), rows)
    if (known := next_page(db, master)) is not None and (page is None or page > known):
        db.execute(delete(MasterSearch).where(MasterSearch.master_id == ids[master]))
        db.execute(insert(MasterSearch).values(master_id=ids[master], next_page=page))


def reproductions(db: Connection, master: str) -> Sequence[Any]:
    """Rows of this master's page, another master's hash, and the page there that shows it."""
    shown = select(Master.id).where(Master.sha256 == master).correlate(None).scalar_subquery()
    query = select(Reproduction.shown_page, Master.sha256, Reproduction.page)
    query = query.join(Master, Master.id == Reproduction.master_id)
    return db.execute(query.where(Reproduction.shown_master_id == shown)).all()


def scores(db: Connection, number: int) -> Sequence[Any]:
    """Rows of a master's hash, its page, the score there of this copy's mark, and its seal."""
    query = select(Master.sha256, InheritedScore.page, InheritedScore.score, InheritedScore.seal)
    query = query.join(Master, Master.id == InheritedScore.master_id)
    query = query.join(Copy, Copy.id == InheritedScore.copy_id)
    return db.execute(query.where(Copy.number == number)).all()


def record_scores(
    db: Connection, number: int, sealed: Mapping[MasterPage, tuple[float, bytes]]
) -> None:
    """Needs `alone="searches"`. A score that the page already has is replaced."""
    ids = _ids(db, [master for master, _ in sealed])
    if copy := db.scalar(select(Copy.id).where(Copy.number == number)):
        for (master, page), (score, seal) in sealed.items():
            row = {"copy_id": copy, "master_id": ids[master], "page": page}
            db.execute(delete(InheritedScore).filter_by(**row))
            db.execute(insert(InheritedScore).values(**row, score=score, seal=seal))


def _ids(db: Connection, masters: Iterable[str]) -> Mapping[str, int]:
    query = select(Master.sha256, Master.id).where(Master.sha256.in_(set(masters)))
    return {row.sha256: row.id for row in db.execute(query)}
