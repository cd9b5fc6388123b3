"""Download links with their caps, and the record of who fetched each copy."""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta

from sqlalchemy import ColumnElement, Connection, insert, or_, select, update

from sipmark.ledger import tokens
from sipmark.ledger.copies import Selection
from sipmark.ledger.models.access import Download, Link, Token
from sipmark.ledger.models.provenance import Copy
from sipmark.ledger.values import now
from sipmark.records import Json

DAY = 24 * 3600
MOST_DAYS = 366
_ROUNDING = 1e-10  # shares of a file add up to a little less than one
_RESUMED_WITHIN = timedelta(hours=1)  # a part this soon after a download resumes it; by judgement
# Bytes that were sent may never have arrived, so resumes may go this many files beyond a link's
# cap. Chosen by judgement: enough for a few drops in a row, and too few to share the link.
_RESUMED_FILES = 4


@dataclass(frozen=True)
class Terms:
    """For how long, and how often, a new link works."""

    seconds: int = DAY
    downloads: int | None = None


@dataclass(frozen=True)
class StoredLink:
    id: int
    number: int
    key_id: str
    token_id: int
    expiry: int
    most_downloads: int | None
    downloads: float
    created_at: datetime
    revoked_at: datetime | None
    counted_at: datetime | None
    token_revoked_at: datetime | None  # which ends its links

    @property
    def status(self) -> str:
        if self.revoked_at or self.token_revoked_at:
            return "revoked"
        if self.most_downloads and self.downloads + _ROUNDING >= self.most_downloads:
            return "used up"
        return "expired" if time.time() >= self.expiry else "valid"

    @property
    def can_resume(self) -> bool:
        """Whether a download that it counted may go on, even if that used it up."""
        is_recent = self.counted_at is not None and self.counted_at > now() - _RESUMED_WITHIN
        is_within = not self.most_downloads or self.downloads < self.most_downloads + _RESUMED_FILES
        return is_recent and is_within and not self.revoked_at and time.time() < self.expiry

    @property
    def expires_at(self) -> datetime:
        return datetime.fromtimestamp(self.expiry, UTC)

    def as_json(self) -> Json:
        return {
            "id": self.id,
            "status": self.status,
            "expires_at": self.expires_at.isoformat(),
            "downloads": self.most_downloads,
            "used": round(min(self.downloads, self.most_downloads or math.inf), 2),
        }


@dataclass(frozen=True)
class DownloadRecord:
    at: datetime
    by: str | None  # the name of the token that fetched the copy, or that made the link
    kind: str  # "file", "zip" or "link"

    def as_json(self) -> Json:
        return {"at": self.at.isoformat(timespec="seconds"), "by": self.by, "kind": self.kind}


def add(
    db: Connection, numbers: Sequence[int], token_id: int, terms: Terms, *, of_order: bool = False
) -> list[StoredLink]:
    """A link for each of these copies."""
    expiry = math.ceil(time.time()) + terms.seconds
    alike = {"token_id": token_id, "of_order": of_order, "expiry": expiry}
    copies = db.scalars(select(Copy.id).where(Copy.number.in_(numbers))).all()
    rows = [alike | {"copy_id": copy, "most_downloads": terms.downloads} for copy in copies]
    ids = db.scalars(insert(Link).returning(Link.id), rows).all() if rows else []
    return _found(db, Link.id.in_(ids))


def with_id(db: Connection, link: int) -> StoredLink | None:
    return next(iter(_found(db, Link.id == link)), None)


def claimed(db: Connection, number: int, token_id: int, expiry: int) -> list[StoredLink]:
    """The links that an address with these parts could be. Its signature tells which."""
    return _found(db, Copy.number == number, Link.token_id == token_id, Link.expiry == expiry)


def of_order(db: Connection, number: int, token_id: int) -> StoredLink | None:
    found = _found(db, Copy.number == number, Link.token_id == token_id, Link.of_order.is_(True))
    return next(iter(found), None)


def of_copy(db: Connection, number: int) -> list[StoredLink]:
    """Newest first."""
    return _found(db, Copy.number == number)


def count_valid(db: Connection, token_name: str) -> int:
    unexpired = _found(db, Token.name == token_name, Link.expiry > time.time())
    return sum(link.status == "valid" for link in unexpired)


def renew(db: Connection, link: StoredLink) -> StoredLink:
    """For as long again. Its address changes with its expiry, and its count stays."""
    seconds = link.expiry - math.ceil(link.created_at.timestamp())
    anew = replace(link, created_at=now(), expiry=math.ceil(time.time()) + max(1, seconds))
    its_row = update(Link).where(Link.id == link.id)
    db.execute(its_row.values(created_at=anew.created_at, expiry=anew.expiry))
    return anew


def revoke(db: Connection, link: int) -> None:
    valid = Link.id == link, Link.revoked_at.is_(None)
    db.execute(update(Link).where(*valid).values(revoked_at=now()))


def spend(db: Connection, link: int, share: float, *, resuming: bool) -> bool:
    """Count a share of the file against the link's cap. False if nothing of the cap is left."""
    spent = update(Link).where(Link.id == link).values(downloads=Link.downloads + share)
    left = or_(Link.most_downloads.is_(None), Link.downloads + _ROUNDING < Link.most_downloads)
    if db.execute(spent.where(left).values(counted_at=now())).rowcount:
        return True
    is_recent = Link.counted_at > now() - _RESUMED_WITHIN
    is_within = Link.downloads < Link.most_downloads + _RESUMED_FILES
    return resuming and bool(db.execute(spent.where(is_recent, is_within)).rowcount)


def refund(db: Connection, link: int, share: float) -> None:
    db.execute(update(Link).where(Link.id == link).values(downloads=Link.downloads - share))


def record_download(db: Connection, number: int, token_id: int, kind: str, *, whole: bool) -> None:
    """The parts of a resumed download make one record."""
    copy = db.scalar(select(Copy.id).where(Copy.number == number))
    same = Download.copy_id == copy, Download.token_id == token_id, Download.kind == kind
    recent = select(Download.id).where(*same, Download.created_at > now() - _RESUMED_WITHIN)
    if whole or db.scalar(recent.limit(1)) is None:
        db.execute(insert(Download).values(copy_id=copy, token_id=token_id, kind=kind))


def downloads_of(db: Connection, number: int, most: int) -> list[DownloadRecord]:
    """The latest, newest first."""
    records = select(Download).join(Copy).where(Copy.number == number)
    rows, names = db.execute(records.order_by(Download.id.desc()).limit(most)), tokens.names(db)
    return [DownloadRecord(row.created_at, names.get(row.token_id), row.kind) for row in rows.all()]


def _found(db: Connection, *conditions: ColumnElement[bool]) -> list[StoredLink]:
    columns: Selection = select(
        *(Link.id, Copy.number, Copy.key_id, Link.token_id, Link.expiry, Link.most_downloads),
        *(Link.downloads, Link.created_at, Link.revoked_at, Link.counted_at, Token.revoked_at),
    )
    found = columns.join_from(Link, Copy).outerjoin(Token, Token.id == Link.token_id)
    return [
        StoredLink(*row) for row in db.execute(found.where(*conditions).order_by(Link.id.desc()))
    ]
