"""Titles. A title is its editions: masters that share a first edition, a name and an identifier."""

from collections import Counter, defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from typing import Any, NamedTuple, TypedDict

from sqlalchemy import ColumnElement, Connection, and_, func, or_, select, true, update

from sipmark import isbn
from sipmark.errors import RefusedError
from sipmark.ledger import masters
from sipmark.ledger.masters import FIRST_EDITION, Standing, of_titles
from sipmark.ledger.models.access import Upload
from sipmark.ledger.models.audits import Leak
from sipmark.ledger.models.provenance import Copy, Master
from sipmark.ledger.models.queue import Job
from sipmark.ledger.paging import Page, Window, containing
from sipmark.ledger.tokens import Caller, Scope
from sipmark.ledger.values import now
from sipmark.records import OPEN, Json, Status

_NAMES = select(Master.sha256, Master.title, Master.source, Master.identifier)
_REFUSALS_LISTED = timedelta(days=1)  # time for the uploader to see why; by judgement
_MEANT_FOR = Job.result["edition_of"].as_integer()  # the title that a refused edition has left
_SHORTEST_ID = 8  # hex digits that are taken for the start of an id, and not for a part of a path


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
    withdrawn: bool
    purged: bool
    stored_bytes: int | None  # its file, and as much for each copy in the store; None likewise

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
            "withdrawn": self.withdrawn,
            "purged": self.purged,
            "stored_bytes": self.stored_bytes,
        }


@dataclass(frozen=True)
class Title(Edition):
    """Its current edition, with the copies, leaks and stored bytes of all."""

    editions: tuple[Edition, ...]  # the one that last came or was made current first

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
    return names(db, [sha256])[sha256]


def names(db: Connection, hashes: Collection[str]) -> dict[str, TitleName]:
    """By hash, of a few hundred masters. Those that the ledger lacks are left out."""
    return {row.sha256: _name(row) for row in db.execute(_NAMES.where(Master.sha256.in_(hashes)))}


def names_to_choose_from(db: Connection, caller: Caller, most: int) -> dict[str, TitleName]:
    """The newest titles that can be traced, in order of name, each by one edition's hash."""
    traceable = select(func.max(Master.id)).where(_visible(caller), Master.formats.is_not(None))
    newest = _NAMES.where(Master.id.in_(traceable.group_by(FIRST_EDITION).correlate(None)))
    rows = db.execute(newest.order_by(Master.id.desc()).limit(most)).all()
    return {row.sha256: _name(row) for row in sorted(rows, key=lambda r: _name(r).title.casefold())}


def _name(row: Any) -> TitleName:
    return TitleName(row.title or row.source.rpartition("/")[2], row.identifier)


def first_edition(db: Connection, sha256: str) -> str:
    return db.execute(select(Master.sha256).where(Master.id == _first_of(db, sha256))).scalar_one()


def find_masters(db: Connection, window: Window, caller: Caller, text: str | None) -> Page[Edition]:
    """Every edition by itself, newest first."""
    found = select(Master.id).where(_visible(caller), _listed(), called(text))
    return window.page(db, [found], lambda ids: _editions(db, caller, Master.id.in_(ids)))


def find_titles(db: Connection, window: Window, caller: Caller, text: str | None) -> Page[Title]:
    firsts = select(FIRST_EDITION).where(_visible(caller), _listed(), called(text)).correlate(None)
    found = select(Master.id).where(Master.id.in_(firsts), ~_meant_for(_MEANT_FOR.is_not(None)))
    return window.page(db, [found], lambda ids: _titles(db, caller, ids))


def title_of(db: Connection, caller: Caller, sha256: str) -> Title | None:
    """The title that a master is an edition of."""
    first = db.scalars(select(FIRST_EDITION).where(Master.sha256 == sha256, _visible(caller))).all()
    return next(iter(_titles(db, caller, first)), None)


def refused_editions(db: Connection, caller: Caller, sha256: str) -> list[Edition]:
    """Files that were lately refused as new editions of a master's title."""
    editions = select(Master.id).where(of_titles([_first_of(db, sha256)])).correlate(None)
    return _editions(db, caller, and_(_meant_for(_MEANT_FOR.in_(editions)), _listed()))


def _meant_for(title: ColumnElement[bool]) -> ColumnElement[bool]:
    refusal = select(Job.id).where(Job.id == Master.job_id, Job.status == Status.REFUSED, title)
    return and_(Master.formats.is_(None), refusal.correlate(Master).exists())


def ever_broke_signatures(db: Connection, hashes: Collection[str]) -> set[str]:
    """Those of a few hundred masters of which a copy was allowed to."""
    allowed = select(Copy.id).where(Copy.master_id == Master.id, Copy.break_signatures).exists()
    return set(db.scalars(select(Master.sha256).where(Master.sha256.in_(hashes), allowed)))


def to_order(db: Connection, caller: Caller, given: str) -> str | None:
    """The master with this id, or the current edition of the title with this identifier."""
    allowed = select(Master.sha256).where(_uploaded(caller) if caller.own_masters else true())
    newest = allowed.order_by(Master.formats.is_(None), Master.rank.desc(), Master.id.desc())
    readings = Master.sha256 == given, Master.identifier == given, identified(given)
    return next(filter(None, (db.scalar(newest.where(r).limit(1)) for r in readings)), None)


def with_identifier(db: Connection, identifier: str) -> Standing | None:
    """The current edition of the title that has it."""
    found = masters.standings_where(db, identified(identifier))
    # Releases before 0.3.0 took the ISBN-10 and the ISBN-13 of one book for two titles.
    return min(found, key=lambda each: each.identifier != identifier, default=None)


def named(db: Connection, name: str) -> set[str]:
    """The first editions of the titles that have exactly this name."""
    firsts = select(FIRST_EDITION).where(Master.title == name).correlate(None)
    return set(db.scalars(select(Master.sha256).where(Master.id.in_(firsts))))


def editions_called(db: Connection, text: str) -> list[str]:
    """The masters whose id starts so, or else those with this in their path. Two at most."""
    readings = Master.sha256.startswith(text, autoescape=True), containing(Master.source, text)
    found = select(Master.sha256).where(_listed()).limit(2)
    by_id, by_path = (list(db.scalars(found.where(reading))) for reading in readings)
    return by_id if by_id and len(text) >= _SHORTEST_ID else by_path


def editions_of(db: Connection, sha256: str) -> list[Standing]:
    """Of the title that a master belongs to, the current one first."""
    return masters.standings_where(db, of_titles([_first_of(db, sha256)]))


def on_offer(db: Connection) -> list[Standing]:
    """The current edition of each title that can be ordered, in the order in which they came."""
    being_prepared = select(Job.id).where(Job.id == Master.job_id, Job.status.in_(OPEN)).exists()
    usable = Master.formats.is_not(None) | being_prepared
    current: dict[int, Standing] = {}
    for edition in masters.standings_where(db, usable, Master.withdrawn_at.is_(None)):
        current.setdefault(edition.first_edition, edition)
    return list(current.values())


def may_change(db: Connection, caller: Caller, sha256: str) -> bool:
    """A title belongs to those who uploaded its first edition."""
    first = select(FIRST_EDITION).where(Master.sha256 == sha256).scalar_subquery()
    owned = select(Upload.master_id).where(Upload.token_id == caller.id, Upload.master_id == first)
    return caller.may(Scope.MANAGE) or db.scalar(owned) is not None


def change(db: Connection, sha256: str, changes: Naming) -> None:
    """Set the `title` or `identifier` of all editions. Needs `alone="orders"`."""
    first = _first_of(db, sha256)
    identifier = changes.get("identifier")
    others = select(Master.id).where(first != FIRST_EDITION)
    own = select(Master.id).where(Master.id == first, Master.identifier == identifier)
    if identifier and db.scalar(others.where(identified(identifier))) and not db.scalar(own):
        cause = f"Another title has the identifier {identifier}"
        raise RefusedError(cause, "Choose another, or add the file to that title as an edition.")
    values: Json = {**changes} | ({"renamed": True} if "title" in changes else {})
    if "identifier" in changes:
        values["isbn"] = isbn.normalized(identifier)
    if values:
        db.execute(update(Master).where(of_titles([first])).values(values))


def join(db: Connection, sha256: str, other: str) -> None:
    """Make an upload the newest edition of the other's title. Needs `alone="orders"`."""
    own, theirs = editions_of(db, sha256), editions_of(db, other)
    master, current = masters.standings(db, [sha256])[sha256], theirs[0]
    if master.first_edition == current.first_edition:
        if master.prepared and master != current:
            cause = "This file was added before the title's current edition"
            raise RefusedError(cause, "To go back to it, make that edition current again.")
    elif own[1:] or master.identifier or master.withdrawn:
        raise RefusedError("This file is already an edition of another title", "Check the file.")
    if master != current:
        masters.make_edition(db, master.id, current.first_edition)


def move(db: Connection, edition: Standing, first: int | None) -> None:
    """Make it the current edition of a title, which may be its own, or with None a title by itself.

    Needs `alone="orders"`.
    """
    if first != edition.first_edition:
        rest = of_titles([edition.first_edition]), Master.id != edition.id
        if edition.id == edition.first_edition:
            heir = db.scalar(select(func.min(Master.id)).where(*rest))
            db.execute(update(Master).where(*rest).values(first_edition_id=heir))
            db.execute(update(Master).where(Master.id == heir).values(first_edition_id=None))
        # A name that a user gave belongs to the title that it leaves.
        unnamed = {"title": None, "renamed": False} if edition.renamed else {}
        db.execute(update(Master).where(Master.id == edition.id).values(masters.ALONE | unnamed))
    if first is not None:
        masters.make_edition(db, edition.id, first)


def set_withdrawn(db: Connection, first: int, *, withdrawn: bool) -> None:
    """Needs `alone="orders"`."""
    other = Master.withdrawn_at.is_(None) if withdrawn else Master.withdrawn_at.is_not(None)
    changed = update(Master).where(of_titles([first]), other)
    db.execute(changed.values(withdrawn_at=now() if withdrawn else None))


def _first_of(db: Connection, sha256: str) -> Any:
    return db.execute(select(FIRST_EDITION).where(Master.sha256 == sha256)).scalar_one()


def identified(identifier: str) -> ColumnElement[bool]:
    """An ISBN is the same with or without its hyphens, and with 10 or 13 digits."""
    digits = isbn.normalized(identifier)
    return Master.isbn == digits if digits else Master.identifier == identifier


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
    uploaded = select(Job.id).where(Job.id == Master.job_id, of_late).correlate(Master).exists()
    untried = ~select(Copy.id).where(Copy.master_id == Master.id).exists()
    taken_in = Master.formats.is_not(None), Master.purged_at.is_not(None)
    return or_(*taken_in, uploaded, and_(Master.job_id.is_(None), untried))


def called(text: str | None) -> ColumnElement[bool]:
    """Masters with this id or identifier, or with this in their title or path."""
    if not text:
        return true()
    named = (containing(column, text) for column in (Master.title, Master.source))
    return or_(Master.sha256 == text, identified(text), *named)


def _titles(db: Connection, caller: Caller, firsts: Sequence[Any]) -> list[Title]:
    grouped: dict[str, list[Edition]] = defaultdict(list)
    for edition in _editions(db, caller, of_titles(firsts)):
        grouped[edition.first_edition].append(edition)
    hashes = select(Master.sha256).where(Master.id.in_(firsts)).order_by(Master.id.desc())
    return [_title(grouped[first]) for first in db.scalars(hashes) if first in grouped]


def _title(editions: list[Edition]) -> Title:
    current = next((each for each in editions if each.status == Status.READY), editions[0])
    leaks = None if current.leaks is None else sum(each.leaks or 0 for each in editions)
    stored = None if leaks is None else sum(each.stored_bytes or 0 for each in editions)
    copies = sum(each.copies for each in editions)
    summed = replace(current, copies=copies, leaks=leaks, stored_bytes=stored)
    return Title(**vars(summed), editions=tuple(editions))


def _editions(db: Connection, caller: Caller, condition: ColumnElement[bool]) -> list[Edition]:
    first = Master.__table__.alias()
    in_store = Copy.master_id == Master.id, Copy.kept_since.is_not(None), Copy.sha256.is_not(None)
    kept = select(func.count()).where(*in_store).scalar_subquery()
    rows = db.execute(
        select(Master, first.c.sha256.label("first"), Job.status, Job.reason, Job.result)
        .add_columns(Master.formats.is_not(None).label("prepared"), kept.label("kept"))
        .join_from(Master, first, first.c.id == FIRST_EDITION)
        .outerjoin(Job, Job.id == Master.job_id)
        .where(condition, _visible(caller))
        .order_by(Master.rank.desc(), Master.id.desc())
    ).all()
    copies, leaks = _counts(db, caller, [row.id for row in rows])
    return [_edition(row, copies[row.id], leaks[row.id] if leaks else None) for row in rows]


def _counts(
    db: Connection, caller: Caller, ids: list[int]
) -> tuple[Counter[Any], dict[Any, int] | None]:
    """By master. A shop learns of its own sales alone, and of no leak."""
    counted = select(Copy.master_id, func.count()).group_by(Copy.master_id)
    counted = counted.where(Copy.master_id.in_(ids))
    made = counted.where(Copy.sha256.is_not(None))
    if not caller.may(Scope.READ):
        return Counter(dict(db.execute(made.where(Copy.token_id == caller.id)).all())), None
    leaks = dict(db.execute(counted.join_from(Leak, Copy)).all())
    return Counter(dict(db.execute(made).all())), dict.fromkeys(ids, 0) | leaks


def _edition(row: Any, copies: int, leaks: int | None) -> Edition:
    if row.prepared:
        status = str(Status.READY)
    else:
        status = "preparing" if row.status in OPEN else row.status or "unprepared"
    faulty = status in (Status.REFUSED, Status.FAILED)
    has_file = not row.purged_at and status != Status.REFUSED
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
        withdrawn=row.withdrawn_at is not None,
        purged=row.purged_at is not None,
        stored_bytes=None if leaks is None else row.size * (has_file + row.kept),
    )
