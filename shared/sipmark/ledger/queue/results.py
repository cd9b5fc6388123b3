"""Reading jobs back: where each stands, and its result, which has a type for each kind."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from typing import Any, Literal, TypeVar

from sqlalchemy import Connection, and_, bindparam, case, false, func, select

from sipmark.formats import ALWAYS_BOUND
from sipmark.jobs.kinds import Kind
from sipmark.ledger import copies
from sipmark.ledger.copies import CopyRecord
from sipmark.ledger.models.provenance import Copy, Master
from sipmark.ledger.models.queue import Job
from sipmark.records import OPEN, FoundAs, Json, LeadRecord, MatchRecord, Status, TitleRecord

PAGE = 500  # jobs read at once, so that a large batch is never held in memory; by judgement
# Of a trace that has no verdict, or one from before these fields existed.
NOT_EXAMINED: Json = {"titles": [], "leads": [], "pages": 0, "pages_examined": 0, "unread": []}
_NOT_DONE = (Status.FAILED, Status.REFUSED, Status.CANCELLED)
_NO_PROBLEM = (
    *OPEN,
    Status.MARKED,
    Status.INTACT,
    Status.TRACED,
    Status.CANCELLED,
    Status.READY,
    Status.PURGED,
)
PROBLEMS = tuple(status for status in Status if status not in _NO_PROBLEM)


@dataclass(frozen=True)
class Preparation:
    """What became of a master that was to be prepared, or purged."""

    master: str
    source: str
    status: Status
    reason: str | None
    refusal: str | None

    def as_json(self) -> Json:
        about = {"master": self.master, "source": self.source}
        outcome = {"status": self.status.value, "reason": self.reason}
        return about | outcome | _given(refusal=self.refusal)


@dataclass(frozen=True)
class TraceRecord:
    file: str
    status: Status
    reason: str | None
    matches: tuple[MatchRecord, ...]
    titles: tuple[TitleRecord, ...]
    leads: tuple[LeadRecord, ...]
    pages: int
    pages_examined: int
    report: str | None  # its place in the store
    evidence: str | None  # likewise
    stored: Json  # a verdict is given out as it was recorded, by whichever release

    def as_json(self) -> Json:
        about = {"file": self.file, "status": self.status.value, "reason": self.reason}
        matches = [
            match | {"transferable": is_transferable(match)}
            for match in self.stored.get("matches", ())
        ]
        return about | NOT_EXAMINED | self.stored | {"matches": matches}


@dataclass(frozen=True)
class AuditResult:
    """`found` is what the audit met, and `status` how it left it: the same unless mended."""

    source: str
    status: Status
    reason: str | None
    found: Status
    repaired: bool
    accepted: bool
    carries: tuple[int, ...]  # the numbers of other copies whose marks the file has
    kept: str | None  # where the file that a repair replaced is now
    refusal: str | None

    def as_json(self) -> Json:
        return {
            "source": self.source,
            "status": self.status.value,
            "reason": self.reason,
            "found": self.found.value,
            "repaired": self.repaired,
        } | _given(
            accepted=self.accepted, carries=list(self.carries), kept=self.kept, refusal=self.refusal
        )


@dataclass(frozen=True)
class AuditedCopy(AuditResult):
    number: int
    output: str | None
    recipient: str | None

    def as_json(self) -> Json:
        about = {"number": self.number, "output": self.output, "recipient": self.recipient}
        return about | super().as_json()


@dataclass(frozen=True)
class AuditedMaster(AuditResult):
    master: str

    def as_json(self) -> Json:
        return {"master": self.master} | super().as_json()


JobResult = CopyRecord | Preparation | TraceRecord | AuditedCopy | AuditedMaster
_Result = TypeVar("_Result")


@dataclass(frozen=True)
class JobReport:
    id: int
    kind: Kind
    key: str | None
    state: Literal["queued", "running", "done"]
    result: JobResult  # final once the state is "done"
    made_first: bool = False  # it wrote its copy, and no earlier job had

    def result_as(self, kind: type[_Result]) -> _Result:
        """For a caller who knows what kind of job this is."""
        if not isinstance(self.result, kind):
            raise TypeError(f"Job {self.id} has no {kind.__name__}")
        return self.result

    def as_json(self) -> Json:
        """As the API and webhooks give it: a trace's files by their routes, not their places."""
        about: Json = {"id": self.id, "kind": self.kind.value, "state": self.state}
        if self.state != "done":
            return about
        result = self.result.as_json()
        if isinstance(trace := self.result, TraceRecord):
            result |= _given(
                report=trace.report and f"/v1/jobs/{self.id}/report",
                evidence=trace.evidence and f"/v1/jobs/{self.id}/evidence.zip",
            )
        return about | {"result": result}


def _wrote(job: Any) -> Any:
    """A job that another order of its copy has closed is marked too, but has no start."""
    return and_(job.kind == Kind.EMBED, job.status == Status.MARKED, job.started_at.is_not(None))


_EARLIER = Job.__table__.alias().c
# By the copy alone, so that no planner takes the way through all jobs of one status.
_FIRST_WRITER = select(func.min(case((_wrote(_EARLIER), _EARLIER.id)))).where(
    _EARLIER.copy_id == Job.copy_id
)
_MADE_FIRST = case((_wrote(Job), Job.id == _FIRST_WRITER.scalar_subquery()), else_=false())
_REPORTS = (
    select(Job.id, Job.kind, Job.key, Job.status, Job.reason, Job.request, Job.result)
    .add_columns(*copies.COLUMNS, Master.source.label("master_source"))
    .add_columns(_MADE_FIRST.label("made_first"))
    .outerjoin(Copy, Copy.id == Job.copy_id)
    .outerjoin(Master, Master.id == Job.master_id)
)
_ONE = _REPORTS.where(Job.id == bindparam("job"))
_OF_BATCH = Job.batch_id == bindparam("batch")
_PAGE_OF_BATCH = (
    _REPORTS.where(_OF_BATCH, Job.id > bindparam("after"), Job.id < bindparam("before"))
    .order_by(Job.id)
    .limit(PAGE)
)
# A seek for each status, as a minimum over all three at once would read every open job.
_FIRST_OPEN = select(
    *(select(func.min(Job.id)).where(_OF_BATCH, Job.status == s).scalar_subquery() for s in OPEN)
)


def of_job(db: Connection, job_id: int) -> JobReport | None:
    row = db.execute(_ONE, {"job": job_id}).first() if 0 < job_id < 2**63 else None
    return _report(row) if row else None


def of_batch(db: Connection, batch: int, after: int = 0, before: int = 2**62) -> list[JobReport]:
    """A page of a batch's jobs, in order. Ask again after the last id until none come."""
    bounds = {"batch": batch, "after": after, "before": before}
    return [_report(row) for row in db.execute(_PAGE_OF_BATCH, bounds)]


def problems(db: Connection, batch: int, most: int) -> list[JobReport]:
    """Some of the batch's jobs that were refused, failed, or found a problem."""
    is_problem = Job.status.in_(PROBLEMS)
    found = db.execute(_REPORTS.where(Job.batch_id == batch, is_problem).limit(most))
    return sorted(map(_report, found), key=lambda report: report.id)


def done_among(db: Connection, jobs: Collection[int]) -> list[int]:
    statuses = db.execute(select(Job.id, Job.status).where(Job.id.in_(jobs)))
    return [job for job, status in statuses if status not in OPEN]


def first_open(db: Connection, batch: int) -> int | None:
    """The id of the batch's first job that is not done."""
    firsts = db.execute(_FIRST_OPEN, {"batch": batch}).one()
    return min((first for first in firsts if first is not None), default=None)


def verdict_of(status: str) -> str:
    """An extract job's status, as a trace gives it."""
    return str(Status.QUEUED if status in OPEN else Status.ERROR if status in _NOT_DONE else status)


def _report(row: Any) -> JobReport:
    kind = Kind(row.kind)
    result = _READERS[kind](row)
    if row.status not in OPEN:
        return JobReport(row.id, kind, row.key, "done", result, bool(row.made_first))
    running = row.status == Status.RUNNING
    return JobReport(row.id, kind, row.key, "running" if running else "queued", result)


def _copy(row: Any) -> CopyRecord:
    """A copy that is ordered again may be ordered from another path."""
    copy = CopyRecord.from_row(row, row.status)
    if not row.request:
        return copy
    reason = " ".join(filter(None, [copy.reason, row.request.get("remark")])) or None
    return replace(copy, source=row.request.get("source", copy.source), reason=reason)


def _preparation(row: Any) -> Preparation:
    refusal = (row.result or {}).get("refusal")
    return Preparation(row.master, row.master_source, Status(row.status), row.reason, refusal)


def _trace(row: Any) -> TraceRecord:
    stored = row.result or {}
    return TraceRecord(
        file=row.request["name"],
        status=Status(verdict_of(row.status)),
        reason=row.reason,
        matches=tuple(map(_match, stored.get("matches", ()))),
        titles=tuple(map(title_record, stored.get("titles", ()))),
        leads=tuple(LeadRecord(lead["number"], lead["reason"]) for lead in stored.get("leads", ())),
        pages=stored.get("pages", 0),
        pages_examined=stored.get("pages_examined", 0),
        report=stored.get("report"),
        evidence=stored.get("evidence"),
        stored=stored,
    )


def is_transferable(match: Json) -> bool:
    """Releases before 0.3.0 did not say, so it is judged by the methods that named the copy."""
    return bool(match.get("transferable", ALWAYS_BOUND not in match.get("methods", ())))


def _match(stored: Json) -> MatchRecord:
    return MatchRecord(
        number=stored["number"],
        recipient=stored["recipient"],
        source=stored["source"],
        identifier=stored.get("identifier"),
        columns=stored.get("columns") or {},
        methods=tuple(stored["methods"]),
        false_match=stored["false_match"],
        pages=tuple(stored.get("pages", ())),
        transferable=is_transferable(stored),
    )


def title_record(stored: Json) -> TitleRecord:
    pages, found_as = tuple(stored["pages"]), FoundAs(stored["found_as"])
    return TitleRecord(stored["title"], stored["identifier"], stored["master"], pages, found_as)


def _audited_copy(row: Any) -> AuditedCopy:
    found = vars(_audit_result(row, row.source))
    return AuditedCopy(**found, number=row.number, output=row.output, recipient=row.recipient)


def _audited_master(row: Any) -> AuditedMaster:
    return AuditedMaster(**vars(_audit_result(row, row.master_source)), master=row.master)


def _audit_result(row: Any, source: str) -> AuditResult:
    found = Status.QUEUED if row.status in OPEN else Status(row.status)
    found = Status.UNREADABLE if found in _NOT_DONE else found
    stored = row.result or {}
    repaired, accepted = bool(stored.get("repaired")), bool(stored.get("accepted"))
    return AuditResult(
        source=source,
        status=Status.INTACT if repaired or accepted else found,
        reason=row.reason,
        found=found,
        repaired=repaired,
        accepted=accepted,
        carries=tuple(stored.get("carries", ())),
        kept=stored.get("kept"),
        refusal=stored.get("refusal"),
    )


def _given(**fields: object) -> Json:
    """Fields that are left out when they are empty."""
    return {name: value for name, value in fields.items() if value}


_READERS: dict[Kind, Callable[[Any], JobResult]] = {
    Kind.EMBED: _copy,
    Kind.REMAKE: _copy,
    Kind.PREPARE: _preparation,
    Kind.PURGE: _preparation,
    Kind.EXTRACT: _trace,
    Kind.AUDIT_COPY: _audited_copy,
    Kind.AUDIT_MASTER: _audited_master,
}
