"""Titles. A title is its editions: masters that share a first edition, a name and an identifier."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from typing import Any, NamedTuple, TypedDict

from sqlalchemy import ColumnElement, Connection, and_, func, or_, select, true, update

from sipmark.errors import RefusedError
from sipmark.ledger.masters import as_edition_of
from sipmark.ledger.models.access import Upload
from sipmark.ledger.models.audits import Leak
from sipmark.ledger.models.provenance import Copy, Master
from sipmark.ledger.models.queue import Job
from sipmark.ledger.paging import Page, Window, containing
from sipmark.ledger.tokens import Caller, Scope
from sipmark.ledger.values import now
from sipmark.records import OPEN, Json, Status

_FIRST = func.coalesce(Master.first_edition_id, Master.id)
_REFUSALS_LISTED = timedelta(days=1)  # time for the uploader to see why; by judgement


@dataclass(frozen=True)
class Edition:
    """A master, with the counts that one caller may know."""

    id: str  # the file's SHA-256
    title: str | None
    identifier: str | None
    first_edition: str
    source: str
    pages: int | None
    size: int
    created_at: datetime
    status: str  # "ready", "preparing", "refused", "failed" or "unprepared"
    reason: str | None
    refusal: str | None  # the kind of refusal, if it has a name
    copies: int
    leaks: int | None  # None for a caller who may not know

    def as_json(self) -> Json:
        return {
            "id": self.id,
            "title": self.title,
            "identifier": self.identifier,
            "first_edition": self.first_edition,
            "source": self.source,
            "pages": self.pages,
            "size": self.size,
            "created_at": self.created_at.isoformat(timespec="seconds"),
            "status": self.status,
            "reason": self.reason,
            **({"refusal": self.refusal} if self.refusal else {}),
            "copies": self.copies,
            "leaks": self.leaks,
        }


@dataclass(frozen=True)
class Title(Edition):
    """Its current edition, with the copies and leaks of all."""

    editions: tuple[Edition, ...]  # newest first

    def as_json(self) -> Json:
        return super().as_json() | {"editions": [edition.as_json() for edition in self.editions]}


class Naming(TypedDict, total=False):
    """A change to a title. What is left out stays as it is, and None clears it."""

    title: str | None
    identifier: str | None


class TitleName(NamedTuple):
    title: str  # its file's name, if it has no other
    identifier: str | None


def name_of(db: Connection, sha256: str) -> TitleName:
    named = select(Master.title, Master.source, Master.identifier).where(Master.sha256 == sha256)
    title, source, identifier = db.execute(named).one()
    return TitleName(title or source.rpartition("/")[2], identifier)


def first_edition(db: Connection, sha256: str) -> str:
    return db.execute(select(Master.sha256).where(Master.id == _first_of(db, sha256))).scalar_one()


def find_masters(db: Connection, window: Window, caller: Caller, text: str | None) -> Page[Edition]:
    """Every edition by itself, newest first."""
    found = select(Master.id).where(_visible(caller), _listed(), called(text))
    return window.page(db, [found], lambda ids: _editions(db, caller, Master.id.in_(ids)))


def find_titles(db: Connection, window: Window, caller: Caller, text: str | None) -> Page[Title]:
    firsts = select(_FIRST).where(_visible(caller), _listed(), called(text)).correlate(None)
    found = select(Master.id).where(Master.id.in_(firsts))
    return window.page(db, [found], lambda ids: _titles(db, caller, ids))


def title_of(db: Connection, caller: Caller, sha256: str) -> Title | None:
    """The title that a master is an edition of."""
    first = db.scalars(select(_FIRST).where(Master.sha256 == sha256, _visible(caller))).all()
    return next(iter(_titles(db, caller, first)), None)


def to_order(db: Connection, caller: Caller, given: str) -> str | None:
    """The master with this id, or the current edition of the title with this identifier."""
    allowed = select(Master.sha256).where(_uploaded(caller) if caller.own_masters else true())
    newest = allowed.order_by(Master.formats.is_(None), Master.id.desc()).limit(1)
    readings = Master.sha256 == given, Master.identifier == given, _identified(given)
    return next(filter(None, (db.scalar(newest.where(reading)) for reading in readings)), None)


def with_identifier(db: Connection, identifier: str) -> str | None:
    return db.scalar(select(Master.sha256).where(_identified(identifier)).limit(1))


def may_change(db: Connection, caller: Caller, sha256: str) -> bool:
    """A title belongs to those who uploaded its first edition."""
    first = select(_FIRST).where(Master.sha256 == sha256).scalar_subquery()
    owned = select(Upload.master_id).where(Upload.token_id == caller.id, Upload.master_id == first)
    return caller.may(Scope.MANAGE) or db.scalar(owned) is not None


def change(db: Connection, sha256: str, changes: Naming) -> None:
    """Set the `title` or `identifier` of all editions. Needs `alone="orders"`."""
    first = _first_of(db, sha256)
    identifier = changes.get("identifier")
    if identifier and db.scalar(select(Master.id).where(_identified(identifier), first != _FIRST)):
        cause = f"Another title has the identifier {identifier}"
        raise RefusedError(cause, "Choose another, or add the file to that title as an edition.")
    renamed = {"renamed": True} if "title" in changes else {}
    if changes:
        db.execute(update(Master).where(_of_titles([first])).values({**changes, **renamed}))


def join(db: Connection, sha256: str, other: str) -> None:
    """Make a master the newest edition of the other's title. Needs `alone="orders"`."""
    own, first = _first_of(db, sha256), _first_of(db, other)
    master = db.execute(select(Master.id).where(Master.sha256 == sha256)).scalar_one()
    later = _of_titles([first]), Master.id > master, Master.formats.is_not(None)
    if db.scalar(select(Master.id).where(*later).limit(1)):
        cause = "This file was added before the title's current edition, so it cannot replace that"
        raise RefusedError(cause, "Save it again as a new PDF, and add that one.")
    if own == first:
        return
    settled = or_(Master.first_edition_id.is_not(None), Master.identifier.is_not(None))
    if db.scalar(select(Master.id).where(_of_titles([own]), settled).limit(1)):
        raise RefusedError("This file is already an edition of another title", "Check the file.")
    title = db.execute(select(Master).where(Master.id == first)).one()
    db.execute(update(Master).where(Master.sha256 == sha256).values(as_edition_of(title)))


def _first_of(db: Connection, sha256: str) -> Any:
    return db.execute(select(_FIRST).where(Master.sha256 == sha256)).scalar_one()


def _of_titles(firsts: Sequence[Any]) -> ColumnElement[bool]:
    return or_(Master.id.in_(firsts), Master.first_edition_id.in_(firsts))


def _identified(identifier: str) -> ColumnElement[bool]:
    """An ISBN is the same with or without its hyphens and spaces."""
    digits = identifier.replace("-", "").replace(" ", "")
    if len(digits) not in (10, 13) or not digits[:-1].isdecimal():
        return Master.identifier == identifier
    return func.replace(func.replace(Master.identifier, "-", ""), " ", "") == digits


def _uploaded(caller: Caller) -> ColumnElement[bool]:
    return Master.id.in_(select(Upload.master_id).where(Upload.token_id == caller.id))


def _visible(caller: Caller) -> ColumnElement[bool]:
    """Whoever knows a master's id can order it, so a shop is shown only what is for sale."""
    if caller.may(Scope.READ, Scope.MANAGE):
        return true()
    for_sale = Master.identifier.is_not(None)
    return _uploaded(caller) if caller.own_masters else or_(_uploaded(caller), for_sale)


def _listed() -> ColumnElement[bool]:
    """Not a file that was refused, but for an upload's first day."""
    of_late = or_(Job.status != Status.REFUSED, Job.finished_at > now() - _REFUSALS_LISTED)
    uploaded = select(Job.id).where(Job.id == Master.job_id, of_late).exists()
    untried = ~select(Copy.id).where(Copy.master_id == Master.id).exists()
    return or_(Master.formats.is_not(None), uploaded, and_(Master.job_id.is_(None), untried))


def called(text: str | None) -> ColumnElement[bool]:
    """Masters with this id or identifier, or with this in their title or path."""
    if not text:
        return true()
    named = (containing(column, text) for column in (Master.title, Master.source))
    return or_(Master.sha256 == text, _identified(text), *named)


def _titles(db: Connection, caller: Caller, firsts: Sequence[Any]) -> list[Title]:
    grouped: dict[str, list[Edition]] = defaultdict(list)
    for edition in _editions(db, caller, _of_titles(firsts)):
        grouped[edition.first_edition].append(edition)
    hashes = select(Master.sha256).where(Master.id.in_(firsts)).order_by(Master.id.desc())
    return [_title(grouped[first]) for first in db.scalars(hashes) if first in grouped]


def _title(editions: list[Edition]) -> Title:
    current = next((each for each in editions if each.status == Status.READY), editions[0])
    leaks = None if current.leaks is None else sum(each.leaks or 0 for each in editions)
    summed = replace(current, copies=sum(each.copies for each in editions), leaks=leaks)
    return Title(**vars(summed), editions=tuple(editions))


def _editions(db: Connection, caller: Caller, condition: ColumnElement[bool]) -> list[Edition]:
    first = Master.__table__.alias()
    rows = db.execute(
        select(Master, first.c.sha256.label("first"), Job.status, Job.reason, Job.result)
        .add_columns(Master.formats.is_not(None).label("prepared"))
        .join_from(Master, first, first.c.id == _FIRST)
        .outerjoin(Job, Job.id == Master.job_id)
        .where(condition, _visible(caller))
        .order_by(Master.id.desc())
    ).all()
    copies, leaks = _counts(db, caller, [row.id for row in rows])
    return [_edition(row, copies[row.id], leaks[row.id] if leaks else None) for row in rows]


def _counts(
    db: Connection, caller: Caller, masters: list[int]
) -> tuple[Counter[Any], dict[Any, int] | None]:
    """By master. A shop learns of its own sales alone, and of no leak."""
    counted = select(Copy.master_id, func.count()).group_by(Copy.master_id)
    counted = counted.where(Copy.master_id.in_(masters))
    made = counted.where(Copy.sha256.is_not(None))
    if not caller.may(Scope.READ):
        return Counter(dict(db.execute(made.where(Copy.token_id == caller.id)).all())), None
    leaks = dict(db.execute(counted.join_from(Leak, Copy)).all())
    return Counter(dict(db.execute(made).all())), dict.fromkeys(masters, 0) | leaks


def _edition(row: Any, copies: int, leaks: int | None) -> Edition:
    if row.prepared:
        status = str(Status.READY)
    else:
        status = "preparing" if row.status in OPEN else row.status or "unprepared"
    faulty = status in (Status.REFUSED, Status.FAILED)
    return Edition(
        id=row.sha256,
        title=row.title,
        identifier=row.identifier,
        first_edition=row.first,
        source=row.source,
        pages=row.pages,
        size=row.size,
        created_at=row.created_at,
        status=status,
        reason=row.reason if faulty or row.status == Status.READY else None,
        refusal=(row.result or {}).get("refusal") if faulty else None,
        copies=copies,
        leaks=leaks,
    )
