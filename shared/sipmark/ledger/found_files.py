"""The files that audits find in folders. Each is known by its content, and traced once.

A verdict is kept with the circumstances of its trace, and holds until one of those changes. A file
of ours opens a case. Such a file, and one that was not read whole, has a finding, which later
audits share while it stays the same. A stranger's file is only counted.
"""

import hashlib
import json
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any, NamedTuple, Self

from sqlalchemy import Connection, delete, func, insert, select, update

from sipmark.jobs.kinds import Kind, Priority, Traced, TraceRequest
from sipmark.ledger import cases, inheritance, seals
from sipmark.ledger.audits import MENDED, Change, FoundTally
from sipmark.ledger.models.audits import IS_FOUND_FILE, Audit, AuditListing, Finding, FoundFile
from sipmark.ledger.models.provenance import Copy, Master
from sipmark.ledger.models.queue import Job
from sipmark.ledger.queue import requests, results
from sipmark.ledger.queue.leases import JobRun
from sipmark.ledger.queue.results import NOT_EXAMINED
from sipmark.ledger.values import GONE, storable
from sipmark.records import TRANSFERABLE, Json, Status
from sipmark.storage.keyring import Keyring

_READ_AT_ONCE = 500  # hashes in one statement: well below any database's limit on parameters


class ListedFile(NamedTuple):
    place: str
    sha256: str | None  # None if it cannot be read


@dataclass(frozen=True)
class FoundVerdict:
    """What an audit keeps of a trace. It has copies' numbers, and no recipient."""

    status: Status
    reason: str | None = None
    named: tuple[int, ...] = ()
    examined: Json = field(default_factory=NOT_EXAMINED.copy)  # as a trace's row has these

    @classmethod
    def of(cls, status: str, reason: str | None, findings: Json) -> Self:
        """`findings` are the other fields of a trace's row."""
        matches = findings.get("matches", [])
        leads = (lead["reason"] for lead in findings.get("leads", []))
        set_aside = [lead for lead in leads if lead not in (reason or "")]
        return cls(
            Status(results.verdict_of(status)),
            " ".join(filter(None, [*map(_how_read, matches), reason, *set_aside])) or None,
            tuple(sorted(match["number"] for match in matches)),
            {name: findings.get(name, unknown) for name, unknown in NOT_EXAMINED.items()},
        )

    @property
    def masters(self) -> set[str]:
        return {title["master"] for title in self.examined["titles"]}

    @property
    def leads(self) -> set[int]:
        return {lead["number"] for lead in self.examined["leads"]}

    @property
    def is_ours(self) -> bool:
        return bool(self.named or self.masters or self.leads)

    @property
    def is_unread(self) -> bool:
        """Some of the file was not looked at, so it may hold anything."""
        left: int = self.examined["pages"] - self.examined["pages_examined"]
        return self.status == Status.ERROR or left > 0 or bool(self.examined["unread"])

    @property
    def carries(self) -> str | None:
        return json.dumps(list(self.named)) if self.named else None

    def says_the_same_as(self, other: "FoundVerdict") -> bool:
        alike = (self.status, self.named) == (other.status, other.named)
        return alike and self.is_ours == other.is_ours


def _how_read(match: Json) -> str:
    chance = max(match["false_match"], 1e-300)
    read = f"Read by {', '.join(match['methods'])}; false match at most {chance:.1e}."
    return f"{read} {TRANSFERABLE}" if results.is_transferable(match) else read


@dataclass(frozen=True)
class Circumstances:
    """All that a verdict depends on, besides the file and the records of its own copies."""

    release: str
    catalogue: str  # as `catalogue_state` gives it
    secrets: Sequence[str]  # the ids of the keys at hand, and keyed digests of the passwords
    render_seconds: float


@dataclass(frozen=True)
class KnownFile:
    sha256: str
    verdict: FoundVerdict
    circumstances: Circumstances
    copies: str  # as `copies_state` gave it
    case: int | None = None

    @classmethod
    def from_row(cls, row: Any) -> Self:
        named, examined = tuple(json.loads(row.carries or "[]")), NOT_EXAMINED | row.examined
        verdict = FoundVerdict(Status(row.status), row.reason, named, examined)
        return cls(row.sha256, verdict, Circumstances(**row.circumstances), row.copies, row.case_id)


@dataclass(frozen=True, kw_only=True)
class TracedForAudit(Traced):
    file: KnownFile
    kept: str | None  # the file's place in the store, if this trace belongs in its case

    def as_json(self) -> Json:
        return super().as_json() | {"sha256": self.file.sha256}


def catalogue_state(db: Connection) -> str:
    """Changes when a master becomes traceable, is purged, or is mended. Orders leave it alone."""
    prepared = select(func.count(), func.sum(Master.id)).where(Master.formats.is_not(None))
    count, ids = db.execute(prepared).one()
    mending = [
        audit
        for audit, changes in db.execute(select(Audit.id, Audit.changes))
        if any(change in changes for change in MENDED)
    ]
    mended = select(func.max(Finding.id)).where(Finding.audit_id.in_(mending))
    mended = mended.where(Finding.subject == "master", Finding.change.in_(MENDED))
    return f"{count}/{ids}/{db.scalar(mended)}"


def copies_state(db: Connection, keyring: Keyring, verdict: FoundVerdict) -> str:
    """Changes with the records of the copies that a file with this verdict is, or could be."""
    if not verdict.is_ours:
        return ""
    numbers = {*verdict.named, *verdict.leads}
    on_record = sorted(
        filter(None, db.scalars(select(Copy.number).where(Copy.number.in_(numbers))))
    )
    candidates = select(func.count(Copy.number)).join(Master)
    state = [
        on_record,
        sorted(seals.unsound(db, keyring, numbers)),
        [bool(inheritance.unsearched(db, number)) for number in on_record],
        verdict.status == Status.INCONCLUSIVE
        and db.scalar(candidates.where(Master.sha256.in_(verdict.masters))),
    ]
    return hashlib.sha256(json.dumps(state).encode()).hexdigest()


def known(db: Connection, hashes: Collection[str | None]) -> dict[str, KnownFile]:
    wanted = sorted(filter(None, set(hashes)))
    found: dict[str, KnownFile] = {}
    for start in range(0, len(wanted), _READ_AT_ONCE):
        some = select(FoundFile).where(FoundFile.sha256.in_(wanted[start : start + _READ_AT_ONCE]))
        found |= {row.sha256: KnownFile.from_row(row) for row in db.execute(some)}
    return found


def to_trace(
    db: Connection, keyring: Keyring, files: Sequence[ListedFile], now: Circumstances
) -> list[str]:
    """One place for each content whose verdict is not known, or may have changed."""

    def holds(file: KnownFile) -> bool:
        then = file.circumstances
        return (
            (then.release, then.catalogue) == (now.release, now.catalogue)
            and set(now.secrets) <= set(then.secrets)
            and not (file.verdict.is_unread and now.render_seconds > then.render_seconds)
            and file.copies == copies_state(db, keyring, file.verdict)
        )

    earlier = known(db, [file.sha256 for file in files])
    settled = {sha256 for sha256, file in earlier.items() if holds(file)}
    first_places: dict[str, str] = {}
    for file in files:
        if file.sha256 not in settled:
            first_places.setdefault(file.sha256 or file.place, file.place)
    return list(first_places.values())


def add_to_audit(
    db: Connection, audit: int, files: Sequence[ListedFile], traced: Sequence[str]
) -> None:
    if files:
        listed = {"files": [file.place for file in files], "hashes": [f.sha256 for f in files]}
        db.execute(insert(AuditListing).values(batch_id=audit, listed=listed))
    if traced:
        job = insert(Job).values(kind=Kind.EXTRACT, priority=Priority.AUDIT.value, batch_id=audit)
        traces = (requests.extract_request([place], place) for place in traced)
        db.execute(job, [{"request": trace.as_json()} for trace in traces])


def remember(db: Connection, runs: Sequence[JobRun]) -> None:
    """Keep the verdicts of the audits' traces among these jobs, which have just ended."""
    for run in runs:
        request, result = run.lease.request, run.outcome.result
        if isinstance(request, TraceRequest) and isinstance(result, TracedForAudit):
            case = _store(db, result.file)
            if result.kept:
                stored = replace(request, files=(result.kept,), report=True)
                case = cases.add_from_audit(db, case, run.lease.job, stored)
                own = update(FoundFile).where(FoundFile.sha256 == result.file.sha256)
                db.execute(own.values(case_id=case))


def _store(db: Connection, file: KnownFile) -> int | None:
    """Gives its case. The row stays locked, so two audits at once open only one."""
    from sqlalchemy.dialects import postgresql, sqlite  # slow to load, and seldom needed

    values = _columns(file.verdict) | {
        "circumstances": asdict(file.circumstances),
        "copies": file.copies,
    }
    dialect = sqlite if db.dialect.name == "sqlite" else postgresql
    row = dialect.insert(FoundFile).values(sha256=file.sha256, **values)
    row = row.on_conflict_do_update(index_elements=["sha256"], set_=values)
    case: int | None = db.scalar(row.returning(FoundFile.case_id))
    return case


def _columns(verdict: FoundVerdict) -> Json:
    """Those that a found file and its findings share."""
    return {name: getattr(verdict, name) for name in ("status", "reason", "carries", "examined")}


class _Seen(NamedTuple):
    place: str
    sha256: str | None
    verdict: FoundVerdict | None  # None if the audit was cancelled first
    case: int | None = None


def record_findings(db: Connection, audit: int) -> tuple[Counter[str], FoundTally]:
    """As an audit is closed. Gives the files' counts by status too."""
    counts: Counter[str] = Counter()
    ours, unread = [], []
    for seen in _seen_by(db, audit):
        counts[seen.verdict.status.value if seen.verdict else "unchecked"] += 1
        if seen.verdict and (seen.verdict.is_ours or (seen.case and seen.verdict.is_unread)):
            ours.append(seen)
        elif seen.verdict and seen.verdict.is_unread:
            unread.append(seen)
    ours.sort(key=lambda seen: not (seen.verdict and seen.verdict.named))
    unchanged = _add_findings(db, audit, [*ours, *unread]) if ours or unread else []
    db.execute(delete(AuditListing).where(AuditListing.batch_id == audit))
    strangers = counts.total() - counts["unchecked"] - len(ours) - len(unread)
    return counts, FoundTally(len(ours), len(unread), strangers, tuple(sorted(unchanged)))


def _seen_by(db: Connection, audit: int) -> Iterator[_Seen]:
    traces = select(Job.request, Job.status, Job.reason, Job.result).order_by(Job.id)
    rows = db.execute(traces.where(Job.batch_id == audit, Job.kind == Kind.EXTRACT))
    jobs = {job.request["name"]: job for job in rows}
    listed = db.scalar(select(AuditListing.listed).where(AuditListing.batch_id == audit))
    hashes: dict[str, str | None] = dict.fromkeys(jobs)  # release 0.2.0 kept no listing
    if listed:
        hashes = dict(zip(map(storable, listed["files"]), listed["hashes"], strict=True))
    by_hash = {hashes.get(place): job for place, job in jobs.items() if hashes.get(place)}
    read = {place: (job.result or {}).get("sha256") for place, job in jobs.items()}
    files = known(db, [*hashes.values(), *read.values()])
    for place, listed_hash in hashes.items():
        # A file may have changed between its listing and its trace.
        sha256 = read.get(place) or listed_hash
        job = jobs.get(place) or by_hash.get(listed_hash)
        file = files.get(sha256 or "")
        if job and job.status == Status.CANCELLED:
            yield _Seen(place, sha256, None)
        elif job and "sha256" not in (job.result or {}):
            verdict = FoundVerdict.of(job.status, job.reason, job.result or {})
            yield _Seen(place, sha256, verdict, file.case if file else None)
        elif file:
            yield _Seen(place, sha256, file.verdict, file.case)


def _add_findings(db: Connection, audit: int, files: Sequence[_Seen]) -> list[int]:
    """Gives the ids of the earlier findings that still hold, and so need no new row."""
    latest = select(func.max(Finding.id)).where(IS_FOUND_FILE).group_by(Finding.file)
    columns = Finding.id, Finding.file, Finding.sha256, Finding.status, Finding.carries
    found = select(*columns, Finding.case_id).where(Finding.id.in_(latest)).order_by(Finding.id)
    by_place = {row.file: row for row in db.execute(found)}
    # What was last reported of each content, wherever it lay.
    reported = {row.sha256: _gist(row._mapping) for row in by_place.values() if row.sha256}
    # A file may stay in its folder under a name that has been erased here, and must not return.
    erased = {row.sha256: row for row in by_place.values() if row.sha256 and GONE in row.file}
    lasting = _findings_of_last_search(db, audit)
    unchanged, rows = [], []
    for seen in files:
        assert seen.verdict
        row = {"file": seen.place, "sha256": seen.sha256, "case_id": seen.case}
        row |= _columns(seen.verdict)
        earlier = by_place.get(seen.place) or erased.get(seen.sha256)
        if earlier and not earlier.sha256 and earlier.id not in lasting:
            earlier = None  # it could be read in between
        if not seen.sha256:
            is_same = bool(earlier and _gist(earlier._mapping) == _gist(row))
        else:
            is_same = reported.get(seen.sha256) == _gist(row)
        if is_same and earlier and _gist(earlier._mapping) == _gist(row):
            unchanged.append(earlier.id)
            continue
        was_known = earlier or seen.sha256 in reported
        change = Change.SAME if is_same else Change.CHANGED if was_known else Change.NEW
        rows.append(row | {"change": change, "before": earlier.status if earlier else None})
    if rows:
        db.execute(insert(Finding).values(audit_id=audit, subject="found"), rows)
    return unchanged


def _gist(finding: Mapping[Any, Any]) -> tuple[object, ...]:
    return tuple(finding[name] for name in ("sha256", "status", "carries", "case_id"))


def _findings_of_last_search(db: Connection, audit: int) -> set[int]:
    """Not every audit looks for found files."""
    searched = select(Audit.id, Audit.found_files).where(Audit.found_files.is_not(None))
    whole = searched.where(Audit.id < audit, ~Audit.cancelled).order_by(Audit.id.desc())
    if (last := db.execute(whole.limit(1)).first()) is None:
        return set()
    own = select(Finding.id).where(Finding.audit_id == last.id, IS_FOUND_FILE)
    return {*db.scalars(own), *FoundTally(**last.found_files).unchanged}
