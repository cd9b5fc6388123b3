"""What tracing asks of the ledger and the store. A master is named by its SHA-256, in hex."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, Protocol

from sipmark.methods.formats import Format

if TYPE_CHECKING:  # the ledger imports this module, and must not load NumPy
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
    format: Format
    methods: tuple[str, ...]
    fault: str | None = None  # why its record cannot be trusted, so that it must name nobody


class Catalogue(Protocol):
    def keys(self) -> Sequence["Key"]:
        """Every key that has marked a copy, the retired ones too."""

    def formats(self) -> Sequence[Format]:
        """Every format that a copy may have."""

    def postings(self, fingerprints: Sequence[int]) -> Iterable[Posting]:
        """The index's rows for these fingerprints, of which there may be tens of thousands."""

    def layouts(self, master: str) -> Mapping[Format, "Layout"]:
        """The master's layout in each format that it was prepared in, the newest first."""

    def master_file(self, master: str) -> Path:
        """A local file with the master's bytes."""

    def numbers(self, master: str, format: Format) -> Mapping[str, Sequence[int]]:
        """The numbers of the master's copies in a format, by the id of the key that marked them."""

    def copy(self, number: int) -> IssuedCopy | None: ...


def newest_layout(catalogue: Catalogue, master: str) -> "Layout":
    """For what all formats agree on, such as the pages' boxes."""
    return next(iter(catalogue.layouts(master).values()))
