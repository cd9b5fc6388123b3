"""Frozen values that pass between the packages. They need no database, and load nothing heavy."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any

Json = dict[str, Any]  # for the edges only: what is printed, sent, or stored in a JSON column

NUMBERS = range(1, 2**53)  # every JSON reader holds these exactly
# What is indexed must fit in a page of PostgreSQL's index.
MOST_TEXT_BYTES = 2000

# What a match's `transferable` means, for whoever reads a verdict.
TRANSFERABLE = (
    "This match rests only on marks that are the same on every page of the copy. Anyone who has "
    "seen one of its pages could have moved them here. Do not act on it without other evidence."
)

_ADDRESS = re.compile(r"[^@\s]+@[^@\s]+")


@dataclass(frozen=True)
class Listing:
    """How a recipient stands in a list, where rows of one name may be different people."""

    has_namesake: bool = False
    has_close_namesake: bool = False  # one with the same identifier and addresses too
    needs_own_folder: bool = False  # the name's is that of a namesake, who may get other titles
    # The list's headings as placeholders. Those of the names and identifiers have a field's name.
    placeholders: Mapping[str, str] = field(default_factory=dict, hash=False)


@dataclass(frozen=True)
class CopyRequest:
    """What copy is wanted, by whichever way it was ordered, from there down to the worker.

    Each field but `listing` is stored in a column of the copy's row.
    """

    recipient: str | None = None
    number: int | None = None
    methods: tuple[str, ...] | None = None
    identifier: str | None = None
    columns: dict[str, str] = field(default_factory=dict, hash=False)  # the rest of its list's row
    keep_images: bool = False
    stamp: str | None = None  # with its placeholders
    stamp_pages: str | None = None
    stamp_style: str | None = None  # once it is checked, None stands for the margin
    break_signatures: bool = False
    listing: Listing | None = None


def addresses_in(columns: Mapping[str, str] | None) -> set[str]:
    """The email addresses among a row's values. They tell people of one name apart."""
    return {value.casefold() for value in (columns or {}).values() if _ADDRESS.fullmatch(value)}


@dataclass(frozen=True)
class MatchRecord:
    """A copy that a trace named, as the ledger described it then."""

    number: int
    recipient: str | None
    source: str
    identifier: str | None
    columns: Mapping[str, str]
    methods: tuple[str, ...]
    false_match: float
    pages: tuple[int, ...]  # of the found files, from 1 and counted on through all of them
    transferable: bool


@dataclass(frozen=True)
class LeadRecord:
    """A mark that a trace found and set aside."""

    number: int
    reason: str
    pages: tuple[int, ...] = ()


class FoundAs(StrEnum):
    """In what form a found file holds a title."""

    MASTER = "master"
    COPY = "copy"
    UNMARKED = "unmarked"
    UNCLEAR = "unclear"

    @property
    def meaning(self) -> str:
        return {
            self.COPY: "from a copy that is named",
            self.MASTER: "the master's own file",
            self.UNMARKED: "the master's pages, with no mark",
            self.UNCLEAR: "from a copy or the master",
        }[self]


@dataclass(frozen=True)
class TitleRecord:
    """A title that a trace found, as the ledger called it then."""

    title: str  # its file's name, if it has no other
    identifier: str | None
    master: str  # the edition that fits best
    pages: tuple[int, ...]
    found_as: FoundAs


class Status(StrEnum):
    """Where a job stands: one of the first three while it is open, and then its outcome."""

    QUEUED = "queued"
    SENT = "sent"
    RUNNING = "running"

    REFUSED = "refused"
    FAILED = "failed"
    CANCELLED = "cancelled"

    MARKED = "marked"
    READY = "ready"  # of a prepared master
    PURGED = "purged"  # of a title

    TRACED = "traced"
    INCONCLUSIVE = "inconclusive"
    UNMARKED = "unmarked"
    ERROR = "error"

    INTACT = "intact"
    REWRITTEN = "rewritten"
    SWAPPED = "swapped"
    STRIPPED = "stripped"
    UNREADABLE = "unreadable"
    MISSING = "missing"
    ALTERED = "altered"  # of a copy's record
    DAMAGED = "damaged"  # of a stored master


OPEN = (Status.QUEUED, Status.SENT, Status.RUNNING)
UNCLAIMED = (Status.QUEUED, Status.SENT)
