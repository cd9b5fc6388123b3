"""What tracing asks of the ledger and the store. A master is named by its SHA-256, in hex."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, Protocol

from sipmark.codec.key import Key
from sipmark.pdf.layout import Layout


class Posting(NamedTuple):
    """One row of the page index."""

    fingerprint: int  # from 0 to 2**63 - 1
    master: str
    page: int  # from 0


@dataclass(frozen=True)
class IssuedCopy:
    number: int
    master: str
    key_id: str
    methods: tuple[str, ...]


class Catalogue(Protocol):
    def keys(self) -> Sequence[Key]:
        """Every key that has marked a copy, the retired ones too."""

    def postings(self, fingerprints: Sequence[int]) -> Iterable[Posting]:
        """The index's rows for these fingerprints, of which there may be tens of thousands."""

    def layout(self, master: str) -> Layout: ...

    def master_file(self, master: str) -> Path:
        """A local file with the master's bytes."""

    def numbers(self, master: str) -> Mapping[str, Sequence[int]]:
        """The numbers of the master's copies, by the id of the key that marked them."""

    def copy(self, number: int) -> IssuedCopy | None: ...
