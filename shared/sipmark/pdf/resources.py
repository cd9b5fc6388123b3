"""Adding to a page without disturbing what it has."""

from collections.abc import Iterable
from itertools import count

from pikepdf import Dictionary, Object


def own_entry(holder: Object, name: str) -> Dictionary:
    """The dictionary under `name`, made if there is none."""
    found = holder.get(name)
    if isinstance(found, Dictionary):
        return found
    holder[name] = Dictionary()
    return own_entry(holder, name)


def unused_name(stem: str, dictionaries: Iterable[Object]) -> str:
    taken = {name for dictionary in dictionaries for name in dictionary.keys()}  # noqa: SIM118
    return next(name for index in count() if (name := f"/{stem}{index}") not in taken)
