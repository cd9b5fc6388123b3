"""Extract jobs: trace found files, and keep the report and the evidence archive in the store."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace

from sipmark.app.circumstances import circumstances_of
from sipmark.app.traces import CaseHeading, TraceResult, extract, findings_json
from sipmark.jobs.kinds import Outcome, Traced, TraceRequest
from sipmark.ledger import cases, found_files
from sipmark.ledger.found_files import FoundVerdict, KnownFile, TracedForAudit
from sipmark.ledger.queue.leases import Lease
from sipmark.records import Status
from sipmark.storage import disk, places
from sipmark.storage.safe_names import safe_part
from sipmark_worker.context import WorkerContext
from sipmark_worker.jobs.embed import digest_at

_CHANGED = "It changed while it was read. The next audit traces it again."


def run(context: WorkerContext, lease: Lease[TraceRequest]) -> Outcome[Traced]:
    if lease.batch is not None:
        return _trace_for_audit(context, lease)

    def heading(_: TraceResult) -> CaseHeading | None:
        with context.system.ledger.read() as db:  # now, as the place is often typed meanwhile
            case = cases.of_job(db, lease.job)
        return CaseHeading(case.id, case.found_at) if case else CaseHeading(lease.job, None)

    return _trace(context, lease.job, lease.request, heading)


def _trace_for_audit(context: WorkerContext, lease: Lease[TraceRequest]) -> Outcome[Traced]:
    """Only a verdict that is news for the file's case gets a report, and keeps the file."""
    system, [place], name = context.system, lease.request.files, lease.request.name
    circumstances = circumstances_of(system)
    context.catalogue.refresh()  # so that the trace knows at least what they say
    judged: list[KnownFile] = []

    def heading(found: TraceResult) -> CaseHeading | None:
        verdict = FoundVerdict.of(found.status, found.reason, findings_json(found))
        with system.ledger.read() as db:
            copies = found_files.copies_state(db, system.keyring, verdict)
            earlier = found_files.known(db, [sha256]).get(sha256)
            case = cases.of_job(db, earlier.case) if earlier and earlier.case else None
        judged.append(KnownFile(sha256, verdict, circumstances, copies))
        if not verdict.is_ours or (case and earlier and verdict.says_the_same_as(earlier.verdict)):
            return None
        return CaseHeading(case.id, case.found_at) if case else CaseHeading(lease.job, name)

    with ExitStack() as opened:
        try:
            file = opened.enter_context(places.local_file(place))
            content, sha256 = opened.enter_context(file.open("rb")), places.sha256(file)
        except OSError as error:
            cause = f"Cannot read {name}: {error.strerror}"
            return Outcome(Status.ERROR, f"{cause}. Check the path and its permissions.")
        request = replace(lease.request, files=(str(file),), report=True)
        outcome = _trace(context, lease.job, request, heading)
        traced, kept = outcome.result, None
        if not (traced and judged):
            return outcome
        if digest_at(str(file)) != sha256:
            for stale in filter(None, (traced.report, traced.evidence)):
                places.remove(stale)
            return Outcome(Status.ERROR, _CHANGED)
        if traced.report:
            kept = system.store.add("found", content, f"/{safe_part(places.name(place))}")
    return replace(outcome, result=TracedForAudit(**vars(traced), file=judged[0], kept=kept))


def _trace(
    context: WorkerContext,
    job: int,
    request: TraceRequest,
    heading: Callable[[TraceResult], CaseHeading | None],
) -> Outcome[Traced]:
    store, settings = context.system.store, context.system.settings
    asked = settings.render_budget if request.render_seconds is None else request.render_seconds
    evidence = report = None
    with disk.draft_in(store.cache) as archive:
        found = extract(
            context.catalogue,
            request.files,
            masters=request.masters,
            passwords=context.passwords,
            report=request.report,
            evidence=archive if request.report else None,
            render_seconds=min(asked, settings.job_seconds / 2),
            case_for=heading,
        )
        if found.has_evidence:
            evidence = store.place("reports", f"trace-{job}.zip")
            places.put(archive, evidence, replace=True)
    findings = findings_json(found)
    if found.report is not None:
        report = store.place("reports", f"trace-{job}.html")
        store.write(report, found.report.encode(errors="replace"), replace=True)
        if found.case and found.case.found_at:
            findings["found_at"] = found.case.found_at  # so that `forget` knows what they show
    reason = " ".join(filter(None, [found.reason, found.evidence_fault]))
    named = tuple(match.number for match in found.matches)
    return Outcome(found.status, reason or None, Traced(named, findings, evidence, report))
