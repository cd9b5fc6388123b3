"""Paged search of copies and masters."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from sqlalchemy import ColumnElement, Connection, func, or_, select, true

from sipmark.jobs.contracts import NUMBERS, Json
from sipmark.ledger.accents import unaccented
from sipmark.ledger.models.provenance import Copy, Master
from sipmark.ledger.paging import Page, Window, containing
from sipmark.ledger.provenance import copies, titles
from sipmark.ledger.values import spellings


@dataclass(frozen=True)
class CopySearch:
    """Copies that meet every condition given. A title always matches by any part of it."""

    text: str | None = None  # a number, recipient, identifier, file name or title
    number: int | None = None
    recipient: str | None = None
    identifier: str | None = None
    title: str | None = None
    master: str | None = None
    partial: bool = False  # names match by any part too, which reads the whole table
    token_id: int | None = None  # who ordered them

    def run(self, db: Connection, window: Window) -> Page[Json]:
        def load(ids: list[int]) -> Iterable[Json]:
            return copies.rows(db, copies.query().where(Copy.id.in_(ids)).order_by(Copy.id.desc()))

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
        columns = Copy.recipient, Copy.identifier, Copy.source_name
        names = [self._named(column, text) for column in columns]
        plain = unaccented(text)
        names += [] if self.partial else [Copy.recipient == plain, Copy.plain_recipient == plain]
        readings = [_titled(text), *([or_(*names)] if self.partial else names)]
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
    named = or_(containing(title, text), Master.identifier == text)
    return Copy.master_id.in_(select(Master.id).where(named))


def first_and_last_master(db: Connection) -> list[str]:
    """The hashes of the oldest and the newest prepared master."""
    prepared = select(Master.sha256).where(Master.formats.is_not(None))
    ends = (db.scalar(prepared.order_by(by).limit(1)) for by in (Master.id, Master.id.desc()))
    return list(filter(None, ends))
