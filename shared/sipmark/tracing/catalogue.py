"""What tracing asks of the ledger and the store. A master is named by its SHA-256, in hex."""

from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, Self, cast

from sipmark.errors import UnavailableError
from sipmark.formats import Format
from sipmark.formats.omissions import Omissions

if TYPE_CHECKING:  # the ledger imports this module, and must not load NumPy
    from sipmark.codec.key import Key
    from sipmark.survey.layout import Layout


class LostFileError(UnavailableError):
    """The store can be reached, but a master or a layout is gone from it or damaged."""


class MasterPage(NamedTuple):
    master: str
    page: int  # from 0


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
    omissions: Omissions | None = None  # None if it is not known which images and tints it has

    def without(self, omissions: Omissions) -> Self:
        methods = tuple(name for name in self.methods if name not in omissions.methods)
        return replace(self, methods=methods, omissions=omissions)


class Catalogue(Protocol):
    def keys(self) -> Sequence["Key"]:
        """Every key that has marked a copy, the retired ones too, unless its file is lost."""

    def formats(self) -> Sequence[Format]:
        """Every format that a copy may have."""

    def postings(self, fingerprints: Sequence[int]) -> Iterable[Posting]:
        """The index's rows for these fingerprints, of which there may be tens of thousands."""

    def layouts(self, master: str) -> Mapping[Format, "Layout"]:
        """The master's layout in each format that it was prepared in, the newest first.

        It is empty for an unknown master, and for one of whose layouts any is lost or damaged.
        """

    def master_file(self, master: str) -> Path:
        """A local file with the master's bytes."""

    def numbers(self, master: str, format: Format) -> Mapping[str, Sequence[int]]:
        """The numbers of the master's copies in a format, by the id of the key that marked them."""

    def copy(self, number: int) -> IssuedCopy | None: ...


class History:
    """How the masters are related, and what traces have found out about them.

    This one knows of no other masters and keeps nothing. The ledger's does both.
    """

    def first_edition(self, master: str) -> str:
        """It is the same for all editions of a title."""
        return master

    def lost_layouts(self, masters: Collection[str]) -> Sequence[str]:
        """For each of these masters whose layout could not be loaded: the cause and the remedy."""
        return ()

    def lost_keys(self) -> Sequence[str]:
        """The same for each key that has marked copies."""
        return ()

    def may_carry(self, master: str, number: int) -> bool:
        """False if the master was taken in before that copy could exist."""
        return True

    def unsearched(self, number: int) -> Sequence[str]:
        """The masters that may carry that copy's mark, and have pages that were never searched."""
        return ()

    def next_page(self, master: str) -> int | None:
        """Where the search of a master goes on. None once it is complete."""
        return 0

    def keep_search(
        self, master: str, next_page: int | None, found: Iterable[tuple[int, MasterPage]]
    ) -> None:
        """`found` has the master's own pages, each with another master's page that it shows."""

    def reproductions(self, master: str) -> Mapping[int, Collection[MasterPage]]:
        """By page of this master: the pages of other masters in which a search has found it."""
        return {}

    def scores(self, number: int) -> Mapping[MasterPage, float]:
        """How strongly each master's page that was read for this copy's mark showed it."""
        return {}

    def keep_scores(self, number: int, scores: Mapping[MasterPage, float]) -> None:
        """Neither masters nor marks change, so a score holds for good."""


class IndexView:
    """A catalogue whose index leaves out some masters, and notes which pages it was asked about."""

    def __init__(self, catalogue: Catalogue, hidden: Collection[str] = ()) -> None:
        self._catalogue, self._hidden = catalogue, hidden
        self.hits: Counter[MasterPage] = Counter()

    @property
    def masters(self) -> set[str]:
        return {master for master, _ in self.hits}

    def postings(self, fingerprints: Sequence[int]) -> Iterable[Posting]:
        rows = [r for r in self._catalogue.postings(fingerprints) if r.master not in self._hidden]
        self.hits.update(MasterPage(row.master, row.page) for row in rows)
        return rows

    def __getattr__(self, name: str) -> Any:
        return getattr(self._catalogue, name)

    def as_catalogue(self) -> Catalogue:
        return cast(Catalogue, self)


def newest_layout(catalogue: Catalogue, master: str) -> "Layout":
    """For what all formats agree on, such as the pages' boxes."""
    for layout in catalogue.layouts(master).values():
        return layout
    cause = f"The layout of master {master:.12} is lost or damaged"
    raise LostFileError(cause, "Run `sipmark audit --repair`.")
