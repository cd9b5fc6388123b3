"""The kinds, priorities, statuses and outcomes of jobs."""

from dataclasses import dataclass
from enum import IntEnum, StrEnum

from sipmark.errors import RefusedError
from sipmark.records import MOST_TEXT_BYTES as MOST_TEXT_BYTES
from sipmark.records import NUMBERS as NUMBERS
from sipmark.records import OPEN as OPEN
from sipmark.records import UNCLAIMED as UNCLAIMED
from sipmark.records import Json as Json
from sipmark.records import Status as Status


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
