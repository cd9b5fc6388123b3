"""The kinds, priorities, statuses and outcomes of jobs."""

from dataclasses import dataclass
from enum import IntEnum, StrEnum
from typing import Any

from sipmark.errors import RefusedError

Json = dict[str, Any]

NUMBERS = range(1, 2**53)  # every JSON reader holds these exactly
# What is indexed must fit in a page of PostgreSQL's index.
MOST_TEXT_BYTES = 2000


class Kind(StrEnum):
    EMBED = "embed"
    EXTRACT = "extract"
    AUDIT_COPY = "audit-copy"
    AUDIT_MASTER = "audit-master"
    PREPARE = "prepare"  # an uploaded master, ahead of its first copy
    REMAKE = "remake"  # a copy that is no longer in the store, for a download


class Priority(IntEnum):
    """Lower goes first. The values are those of Celery's Redis queues."""

    ORDER = 0
    CATALOGUE = 3
    AUDIT = 6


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


@dataclass(frozen=True)
class Made:
    """A copy that lies at its place and was read back."""

    sha256: str
    methods: tuple[str, ...]
    left_out: str | None = None


@dataclass(frozen=True)
class Outcome:
    """How a worker's turn at a job ended. The status QUEUED means an outage: try again later."""

    status: Status
    reason: str | None = None
    result: Json | None = None
    made: Made | None = None


def refusal_of(error: RefusedError) -> Outcome:
    return Outcome(Status.REFUSED, str(error), {"refusal": error.kind} if error.kind else None)
