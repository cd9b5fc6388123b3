"""Extract jobs: trace found files, and keep the report and the evidence archive in the store."""

from sipmark.app.traces import extract, findings_json
from sipmark.jobs.kinds import Outcome, Traced, TraceRequest
from sipmark.ledger.queue.leases import Lease
from sipmark.storage import disk, places
from sipmark_worker.context import WorkerContext


def run(context: WorkerContext, lease: Lease[TraceRequest]) -> Outcome[Traced]:
    request, store = lease.request, context.system.store
    settings = context.system.settings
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
        )
        if found.has_evidence:
            evidence = store.place("reports", f"trace-{lease.job}.zip")
            places.put(archive, evidence, replace=True)
    if found.report is not None:
        report = store.place("reports", f"trace-{lease.job}.html")
        store.write(report, found.report.encode(errors="replace"), replace=True)
    reason = " ".join(filter(None, [found.reason, found.evidence_fault]))
    named = tuple(match.number for match in found.matches)
    return Outcome(
        found.status, reason or None, Traced(named, findings_json(found), evidence, report)
    )
