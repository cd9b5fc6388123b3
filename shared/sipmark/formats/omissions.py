"""The marks that a copy was made without, although its format and its layout have them.

A trace does not ask for those, so whoever could add to them could let a moved tag name a reader.
They are therefore stored under the copy's key: first what its order leaves out, and then also what
its worker had to.
"""

import json
from collections.abc import Collection, Iterable
from dataclasses import astuple, dataclass
from itertools import groupby
from typing import TYPE_CHECKING, NamedTuple, Self

if TYPE_CHECKING:
    from sipmark.codec.key import Key
    from sipmark.formats.format import Format

Stretches = tuple[tuple[int, int], ...]  # the first and the last page of each, from 0
LAST_PAGE = 2**31
_SEAL_BYTES = 16


def stretches(pages: Iterable[int]) -> Stretches:
    runs = groupby(enumerate(sorted({*pages})), lambda entry: entry[1] - entry[0])
    return tuple((run[0][1], run[-1][1]) for run in (list(own) for _, own in runs))


@dataclass(frozen=True)
class Omissions:
    methods: tuple[str, ...] = ()
    images: Stretches = ()  # the pages whose images stay as they are
    tints: Stretches = ()  # those that needed a tint, and have none

    @classmethod
    def of_order(cls, format: "Format", methods: Collection[str] | None, keep_images: bool) -> Self:
        lacking = tuple(name for name in format.method_names if methods and name not in methods)
        return cls(lacking, ((0, LAST_PAGE),) if keep_images else ())

    def __or__(self, other: Self) -> Self:
        both = zip(astuple(self), astuple(other), strict=True)
        return type(self)(*(tuple(dict.fromkeys(ours + theirs)) for ours, theirs in both))

    def has_images_marked(self, page: int) -> bool:
        return not any(first <= page <= last for first, last in self.images)

    def allows_tint(self, page: int) -> bool:
        return not any(first <= page <= last for first, last in self.tints)


class OmissionsSeal(NamedTuple):
    """It holds for one copy, of one master and in one format."""

    key: "Key"
    number: int
    master: str
    format_version: int

    def write(self, omissions: Omissions) -> str | None:
        """As the ledger keeps them. Most copies have none."""
        if omissions == Omissions():
            return None
        facts = json.dumps(astuple(omissions), separators=(",", ":"))
        return f"{self._over(facts)} {facts}"

    def read(self, stored: str | None) -> Omissions:
        """What was changed or removed excuses nothing: that can cost a name, but never give one."""
        seal, _, facts = str(stored).partition(" ")
        if not facts or seal != self._over(facts):
            return Omissions()
        methods, *pages = json.loads(facts)
        return Omissions(tuple(methods), *(tuple(map(tuple, each)) for each in pages))

    def _over(self, facts: str) -> str:
        purpose = f"omissions {self.master} {self.format_version} {facts}"
        return self.key.draw(purpose, self.number, _SEAL_BYTES).hex()
