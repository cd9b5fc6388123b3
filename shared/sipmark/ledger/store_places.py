"""Places in the store are recorded relative to it, so that the store can move.

The ledger holds `store:copies/ab/….pdf`, and all code sees the full path or URL. Two column types
convert between them, by the root that the `Ledger` was given. With no root, they convert nothing.
"""

from collections.abc import Callable
from typing import Any
from weakref import WeakKeyDictionary

import sqlalchemy as sa

from sipmark.ledger.values import storable

PREFIX = "store:"
# The fields of a job's request or result that hold a place, or a list of places.
_PLACE_FIELDS = frozenset({"files", "report", "evidence", "kept"})

# Each engine has a dialect object of its own, which is all that a column type is told.
_roots: "WeakKeyDictionary[sa.Dialect, str]" = WeakKeyDictionary()


def set_root(dialect: sa.Dialect, root: str) -> None:
    _roots[dialect] = root.rstrip("/") + "/"


def recorded(place: str, dialect: sa.Dialect) -> str:
    root = _roots.get(dialect)
    return PREFIX + place.removeprefix(root) if root and place.startswith(root) else place


def resolved(place: str, dialect: sa.Dialect) -> str:
    root = _roots.get(dialect)
    return root + place.removeprefix(PREFIX) if root and place.startswith(PREFIX) else place


class Place(sa.TypeDecorator[str]):
    impl = sa.Text
    cache_ok = True

    def process_bind_param(self, value: str | None, dialect: sa.Dialect) -> str | None:
        return value and storable(recorded(value, dialect))

    def process_result_value(self, value: str | None, dialect: sa.Dialect) -> str | None:
        return value and resolved(value, dialect)


class JsonWithPlaces(sa.TypeDecorator[dict[str, Any]]):
    impl = sa.JSON(none_as_null=True)
    cache_ok = True

    def process_bind_param(self, value: Any, dialect: sa.Dialect) -> Any:
        return _converted(value, lambda place: recorded(place, dialect))

    def process_result_value(self, value: Any, dialect: sa.Dialect) -> Any:
        return _converted(value, lambda place: resolved(place, dialect))


def _converted(fields: Any, convert: Callable[[str], str]) -> Any:
    def each(value: Any) -> Any:
        if isinstance(value, list):
            return [each(item) for item in value]
        return convert(value) if isinstance(value, str) else value

    if not isinstance(fields, dict):
        return fields
    return fields | {name: each(fields[name]) for name in _PLACE_FIELDS.intersection(fields)}
