"""What a trace measures, and what it concludes."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal, NamedTuple

from sipmark.arrays import Floats
from sipmark.codec.key import KEY_BYTES
from sipmark.formats import Format
from sipmark.methods.method import Measurement
from sipmark.records import FoundAs
from sipmark.tracing.catalogue import MasterPage

# A copy is named only if an unrelated one fits as well with at most this chance.
MOST_FALSE_MATCH = 1e-9
# The chance of guessing the key. No mark can be surer than that.
LEAST_FALSE_MATCH = 2.0 ** (-8 * KEY_BYTES)

Status = Literal["traced", "inconclusive", "unmarked", "error"]


@dataclass(frozen=True, eq=False)
class Placement:
    """Where a master's page lies in a found page or picture."""

    master: str
    page: int  # from 0
    matrix: Floats  # 3 by 3, from the master page's user space to the found coordinates

    @property
    def master_page(self) -> MasterPage:
        return MasterPage(self.master, self.page)


@dataclass(frozen=True, eq=False)
class PicturePlacement(Placement):
    """A placement in the pixels of `FoundPage.picture`, rather than in live text."""

    is_alike: bool = False  # what is in view of the page agrees in the main, and not just in part


@dataclass(frozen=True, eq=False)
class Reading:
    """What one method measured on one found page, against a master's page."""

    format: Format
    method: str
    placement: Placement
    measurement: Measurement
    file: Path
    found_page: int  # from 0

    @property
    def place(self) -> "PagePlace":
        return PagePlace(self.file, self.found_page)

    @property
    def is_bound(self) -> bool:
        """Whether its marks are this page's own, and cannot have been moved here from another."""
        return self.format.methods[self.method].is_bound(self.measurement)

    @property
    def is_of_picture(self) -> bool:
        return isinstance(self.placement, PicturePlacement)

    @property
    def shows_marks(self) -> bool:
        return bool(self.measurement.weights.any())


@dataclass(frozen=True, eq=False)
class Ranking:
    """One copy's score beside those of all other copies of its master."""

    score: float  # in standard deviations of an unrelated copy's score
    others: Floats
    readings: tuple[Reading, ...]


class PagePlace(NamedTuple):
    """A found page. Those of an archive's members, or of a PDF's attachments, are counted on."""

    file: Path
    page: int  # from 0


class Unread(NamedTuple):
    """A found file, or a file within one, that was not read."""

    file: Path
    member: str  # its name in there; empty for the found file itself
    reason: str

    @property
    def name(self) -> str:
        return self.member or self.file.name.encode(errors="replace").decode()


@dataclass(frozen=True)
class CountedPage:
    """A found page that counts towards a match, and the master's page that it shows."""

    file: Path
    page: int  # from 0
    master_page: int  # from 0
    methods: tuple[str, ...]
    is_bound: bool = False  # it was measured to carry marks that are bound to it


@dataclass(frozen=True)
class Match:
    number: int
    master: str
    methods: tuple[str, ...]  # those that name this copy, each by itself
    false_match: float
    counted: tuple[CountedPage, ...] = ()
    chances: float = 0  # copies times trials: what the bound of a measurement was multiplied by
    ranking: Ranking | None = field(default=None, compare=False, repr=False)

    @property
    def pages(self) -> tuple[int, ...]:
        """Of the found file, from 1."""
        return page_numbers(self.counted)

    @property
    def transferable(self) -> bool:
        """Whether it rests only on marks that could have been moved there from another page."""
        return not any(page.is_bound for page in self.counted)


@dataclass(frozen=True)
class Lead:
    """A mark that was found and set aside. It names nobody."""

    number: int
    reason: str
    places: tuple[PagePlace, ...]
    carriers: frozenset[str] = frozenset()  # the masters that already have this mark
    missing_title: str | None = None  # the copy's master, if no page with the mark showed it

    @property
    def pages(self) -> tuple[int, ...]:
        """Of the found file, from 1."""
        return page_numbers(self.places)


@dataclass(frozen=True)
class ShownMaster:
    """The edition of a title that found pages show."""

    master: str
    places: tuple[PagePlace, ...]
    found_as: FoundAs


@dataclass(frozen=True)
class PageVerdict:
    place: PagePlace
    examined: bool
    shows: tuple[MasterPage, ...]


@dataclass(frozen=True)
class Verdict:
    status: Status
    reason: str | None = None
    matches: tuple[Match, ...] = ()
    leads: tuple[Lead, ...] = ()
    pages: tuple[PageVerdict, ...] = field(default=(), repr=False)
    # Each file's own part of the verdict, with only the matches that it adds to.
    files: Mapping[Path, "Verdict"] = field(default_factory=dict, repr=False)
    titles: tuple[ShownMaster, ...] = ()
    unread: tuple[Unread, ...] = ()

    @property
    def pages_examined(self) -> int:
        return sum(page.examined for page in self.pages)

    def numbers(self, places: Iterable[CountedPage | PagePlace]) -> tuple[int, ...]:
        """Of these pages among all of the verdict's, from 1 and counted on through its files."""
        wanted = {(place.file, place.page) for place in places}
        return tuple(at for at, page in enumerate(self.pages, 1) if page.place in wanted)


def page_numbers(places: Iterable[CountedPage | PagePlace]) -> tuple[int, ...]:
    return tuple(sorted({place.page + 1 for place in places}))
