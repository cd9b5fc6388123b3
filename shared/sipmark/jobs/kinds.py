"""The kinds of job: what each is asked, what it gives, and how it is queued.

A new kind takes a row in `KINDS`, at the end of this file, and a handler in the worker's `jobs`.
One whose result is shown to users also takes a reader in `ledger/queue/results.py`.
"""

from dataclasses import dataclass
from enum import IntEnum, StrEnum
from typing import Generic, Protocol, Self, TypeVar

from sipmark.errors import RefusedError
from sipmark.formats import FORMATS, Format
from sipmark.records import CopyRequest, Json, Status


class Kind(StrEnum):
    EMBED = "embed"
    EXTRACT = "extract"
    AUDIT_COPY = "audit-copy"
    AUDIT_MASTER = "audit-master"
    PREPARE = "prepare"  # an uploaded master, ahead of its first copy
    REMAKE = "remake"  # a copy that is no longer in the store, for a download
    PURGE = "purge"  # a withdrawn title, by its first edition


class Priority(IntEnum):
    """Lower goes first. Each has a queue in Redis."""

    ORDER = 0  # short jobs that a buyer waits for; every worker keeps room for them
    PREPARATION = 1  # an upload, or an order whose master must be prepared first
    TRACE = 2
    CATALOGUE = 3
    AUDIT = 6


class Result:
    """What a job gives beyond its status and its reason."""

    def as_json(self) -> Json | None:
        """What the job's row keeps of it."""
        return None


@dataclass(frozen=True)
class Made(Result):
    """A copy that lies at its place and was read back. The copy's own row keeps it."""

    sha256: str
    methods: tuple[str, ...]
    left_out: str | None = None
    omissions: str | None = None  # sealed


@dataclass(frozen=True)
class Refusal(Result):
    """A job of any kind may end in one. `kind` is that of `RefusedError`."""

    kind: str | None

    def as_json(self) -> Json | None:
        return {"refusal": self.kind} if self.kind else None


@dataclass(frozen=True)
class Audited(Result):
    carries: tuple[int, ...] = ()  # the other copies whose marks the file has
    repaired: bool = False
    accepted: bool = False  # the file at its place is now recorded as the copy
    kept: str | None = None  # the place in the store of what the repair replaced
    made: Made | None = None
    read_back: bytes | None = None  # for the copy's row, if every method was read from its file

    def as_json(self) -> Json | None:
        stored = {"carries": list(self.carries), "repaired": self.repaired, "kept": self.kept}
        stored["accepted"] = self.accepted
        return {name: value for name, value in stored.items() if value} or None


@dataclass(frozen=True)
class Traced(Result):
    named: tuple[int, ...]  # the copies that the verdict names
    findings: Json  # as `sipmark trace --json` prints them
    evidence: str | None = None  # these two are places in the store
    report: str | None = None

    def as_json(self) -> Json:
        files = {"evidence": self.evidence, "report": self.report}
        return self.findings | {name: place for name, place in files.items() if place}


ResultT_co = TypeVar("ResultT_co", bound=Result, covariant=True)


@dataclass(frozen=True)
class Outcome(Generic[ResultT_co]):
    """How one run of a job ended. The status QUEUED means an outage: try again later."""

    status: Status
    reason: str | None = None
    result: ResultT_co | None = None

    @property
    def made(self) -> Made | None:
        """The copy that the run put in place, if it did."""
        result = self.result.made if isinstance(self.result, Audited) else self.result
        return result if isinstance(result, Made) else None


def refusal_of(error: RefusedError) -> Outcome[Refusal]:
    return Outcome(Status.REFUSED, str(error), Refusal(error.kind))


@dataclass(frozen=True)
class StoredJob:
    """What the ledger has for a job when it is claimed: its own JSON, and what it is about."""

    asked: Json
    master: "JobMaster | None"
    copy: "JobCopy | None"


class Request(Protocol):
    """All that a handler is told."""

    @classmethod
    def of(cls, job: StoredJob) -> Self | None:
        """None if the ledger lacks a part of it."""


@dataclass(frozen=True)
class JobMaster:
    id: int
    sha256: str
    source: str
    formats: tuple[Format, ...]  # those that it has been prepared for

    @classmethod
    def of(cls, job: StoredJob) -> "JobMaster | None":
        return job.master


@dataclass(frozen=True)
class JobCopy:
    id: int
    number: int
    master: JobMaster
    wanted: CopyRequest
    stamp: str | None  # the line as the copy shows it
    output: str
    place: str
    key_id: str
    format_version: int
    made: Made | None  # when it was last written
    hashes: frozenset[str] = frozenset()  # of every file that it has had
    read_back: bytes | None = None  # as its last audit left it
    omissions: str | None = None  # sealed

    @classmethod
    def of(cls, job: StoredJob) -> "JobCopy | None":
        return job.copy

    @property
    def format(self) -> Format:
        return FORMATS[self.format_version]


@dataclass(frozen=True)
class CopyAudit:
    copy: JobCopy
    repair: bool
    accept: bool

    @classmethod
    def of(cls, job: StoredJob) -> Self | None:
        repair, accept = (bool(job.asked.get(name)) for name in ("repair", "accept"))
        return cls(job.copy, repair, accept) if job.copy else None


@dataclass(frozen=True)
class MasterAudit:
    master: JobMaster
    repair: bool

    @classmethod
    def of(cls, job: StoredJob) -> Self | None:
        return cls(job.master, bool(job.asked.get("repair"))) if job.master else None


@dataclass(frozen=True)
class TraceRequest:
    """The files at these places, as one leak."""

    files: tuple[str, ...]
    name: str  # what the result calls them
    masters: tuple[str, ...] | None = None
    report: bool = False
    render_seconds: int | None = None

    @classmethod
    def of(cls, job: StoredJob) -> Self | None:
        match job.asked:
            case {"files": files, "name": name, "masters": masters, "report": report}:
                among = None if masters is None else tuple(masters)
                return cls(tuple(files), name, among, report, job.asked.get("render_seconds"))
        return None

    def as_json(self) -> Json:
        """Idempotency keys are stored with a digest of this, so a later field may be absent."""
        return {
            "files": list(self.files),
            "name": self.name,
            "masters": None if self.masters is None else sorted(self.masters),
            "report": self.report,
        } | ({} if self.render_seconds is None else {"render_seconds": self.render_seconds})


def copy_in(request: object) -> JobCopy | None:
    """The copy that a request is about, if it is about one."""
    subject = request.copy if isinstance(request, CopyAudit) else request
    return subject if isinstance(subject, JobCopy) else None


@dataclass(frozen=True)
class JobKind:
    request: type[Request]
    result: type[Result]
    priorities: tuple[Priority, ...]  # those that it is queued at, the usual one first
    bundle: int = 1  # how many may share one message, and its two writes to the ledger
    # It is the order of a copy. So it is bundled by master, and shares its fate with other
    # orders of the same copy, and with those of a master that cannot be prepared.
    orders_copy: bool = False
    has_webhook: bool = False  # when it is no part of a batch

    @property
    def priority(self) -> Priority:
        return self.priorities[0]


# Chosen, not measured: enough jobs that a message's cost is small beside their work. A worker
# hands back what it has not started after two seconds, so too many do little harm.
_BUNDLE = 16
_AUDIT_BUNDLE = 96  # these jobs are so much shorter
_ORDERED = Priority.ORDER, Priority.PREPARATION, Priority.CATALOGUE
_TRACED = Priority.TRACE, Priority.AUDIT

KINDS: dict[str, JobKind] = {
    Kind.EMBED: JobKind(JobCopy, Made, _ORDERED, _BUNDLE, orders_copy=True, has_webhook=True),
    Kind.REMAKE: JobKind(JobCopy, Made, (Priority.ORDER, Priority.PREPARATION), _BUNDLE),
    Kind.PREPARE: JobKind(JobMaster, Result, (Priority.PREPARATION, Priority.CATALOGUE)),
    Kind.PURGE: JobKind(JobMaster, Result, (Priority.CATALOGUE,)),
    # A found file may crash its process, which must fail no other job.
    Kind.EXTRACT: JobKind(TraceRequest, Traced, _TRACED, has_webhook=True),
    Kind.AUDIT_COPY: JobKind(CopyAudit, Audited, (Priority.AUDIT,), _AUDIT_BUNDLE),
    Kind.AUDIT_MASTER: JobKind(MasterAudit, Audited, (Priority.AUDIT,), _AUDIT_BUNDLE),
}


def orders_copy(kind: str) -> bool:
    """False for a kind that this release does not know, which a later one may have queued."""
    return kind in KINDS and KINDS[kind].orders_copy
