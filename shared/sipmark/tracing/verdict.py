"""What a trace measures, and what it concludes."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from sipmark.arrays import Floats
from sipmark.methods.formats import Format
from sipmark.methods.method import Measurement

# A copy is named only if an unrelated one fits as well with at most this chance.
MOST_FALSE_MATCH = 1e-9

Status = Literal["traced", "inconclusive", "unmarked", "error"]


@dataclass(frozen=True, eq=False)
class Placement:
    """Where a master's page lies in a found page or picture."""

    master: str
    page: int  # from 0
    matrix: Floats  # 3 by 3, from the master page's user space to the found coordinates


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
    def shows_marks(self) -> bool:
        return bool(self.measurement.weights.any())


@dataclass(frozen=True, eq=False)
class Ranking:
    """One copy's score beside those of all other copies of its master."""

    score: float  # in standard deviations of an unrelated copy's score
    others: Floats
    readings: tuple[Reading, ...]


@dataclass(frozen=True)
class Match:
    number: int
    master: str
    methods: tuple[str, ...]  # those that name this copy, each by itself
    false_match: float
    pages: tuple[int, ...] = ()  # of the found file, from 1
    ranking: Ranking | None = field(default=None, compare=False, repr=False)


@dataclass(frozen=True)
class Verdict:
    status: Status
    reason: str | None = None
    matches: tuple[Match, ...] = ()
