"""Lists, a page at a time. A page starts at an id, so the last costs as little as the first."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from sqlalchemy import ColumnElement, Connection, Select, or_

from sipmark.ledger.values import containing_with_accents, storable, unaccented

T = TypeVar("T")


@dataclass(frozen=True)
class Page(Generic[T]):
    items: list[T]
    next: int | None  # the cursor of the page after this one


@dataclass(frozen=True)
class Window:
    """Which page is wanted."""

    cursor: int | None = None
    limit: int = 50

    def page(
        self,
        db: Connection,
        sources: Iterable[Select[int]],
        load: Callable[[list[int]], Iterable[T]],
        *,
        newest_first: bool = True,
    ) -> Page[T]:
        """Of the ids that any source selects. Each is asked alone, so each uses its own index."""
        found: set[int] = set()
        for source in sources:
            column = source.selected_columns[0]
            if self.cursor is not None:
                source = source.where(
                    column < self.cursor if newest_first else column > self.cursor
                )
            ordered = source.order_by(column.desc() if newest_first else column)
            found.update(db.scalars(ordered.limit(self.limit + 1)))
        ids = sorted(found, reverse=newest_first)[: self.limit]
        return Page(list(load(ids)), ids[-1] if len(found) > self.limit else None)


def containing(column: Any, text: str) -> ColumnElement[bool]:
    """Whatever the case and the accents. No index serves this."""
    text = storable(text)
    # A database may fold only the case of ASCII, so that is all that it is asked to do.
    in_ascii = column.icontains(unaccented(text) or text, autoescape=True)
    return or_(in_ascii, containing_with_accents(column, text))
