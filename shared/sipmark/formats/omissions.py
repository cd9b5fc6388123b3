"""The marks that a copy was made without, although its format and its layout have them.

A trace does not ask for those, so whoever could add to them could let a moved tag name a reader.
They are therefore stored under the copy's key, and count only if that holds.
"""

import json
from collections.abc import Iterable
from dataclasses import astuple, dataclass
from itertools import groupby
from typing import TYPE_CHECKING, Self

if TYPE_CHECKING:
    from sipmark.codec.key import Key

Stretches = tuple[tuple[int, int], ...]  # the first and the last page of each, from 0
_SEAL_BYTES = 16


def stretches(pages: Iterable[int]) -> Stretches:
    runs = groupby(enumerate(sorted({*pages})), lambda entry: entry[1] - entry[0])
    return tuple((run[0][1], run[-1][1]) for run in (list(own) for _, own in runs))


@dataclass(frozen=True)
class Omissions:
    methods: tuple[str, ...] = ()
    images: Stretches = ()  # the pages whose images stay as they are
    tints: Stretches = ()  # those that needed a tint, and could not take one

    def has_images_marked(self, page: int) -> bool:
        return not any(first <= page <= last for first, last in self.images)

    def allows_tint(self, page: int) -> bool:
        return not any(first <= page <= last for first, last in self.tints)

    def sealed(self, key: "Key", number: int) -> str | None:
        """As the ledger keeps them. Most copies have none."""
        if self == Omissions():
            return None
        facts = json.dumps(astuple(self), separators=(",", ":"))
        return f"{_seal(facts, key, number)} {facts}"

    @classmethod
    def from_sealed(cls, stored: object, key: "Key", number: int) -> Self:
        """What was changed or removed excuses nothing: that can cost a name, but never give one."""
        seal, _, facts = str(stored).partition(" ")
        if seal != _seal(facts, key, number):
            return cls()
        methods, *pages = json.loads(facts)
        return cls(tuple(methods), *(tuple(map(tuple, each)) for each in pages))


def _seal(facts: str, key: "Key", number: int) -> str:
    return key.draw(f"omissions {facts}", number, _SEAL_BYTES).hex()
