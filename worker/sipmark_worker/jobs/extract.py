"""Extract jobs: trace found files, and keep the report and the evidence archive in the store."""

from sipmark.app.traces import extract, findings_json
from sipmark.jobs.kinds import Outcome
from sipmark.ledger.queue.leases import Lease
from sipmark.storage import disk, places
from sipmark_worker.context import WorkerContext


def trace_files(context: WorkerContext, lease: Lease) -> Outcome:
    request, store = lease.request or {}, context.system.store
    settings = context.system.settings
    asked = request.get("render_seconds", settings.render_budget)
    with disk.draft_in(store.cache) as archive:
        found = extract(
            context.catalogue,
            request["files"],
            masters=request["masters"],
            passwords=context.passwords,
            report=request["report"],
            evidence=archive if request["report"] else None,
            render_seconds=min(asked, settings.job_seconds / 2),
        )
        result = findings_json(found)
        if found.has_evidence:
            result["evidence"] = store.place("reports", f"trace-{lease.job}.zip")
            places.put(archive, result["evidence"], replace=True)
    if found.report is not None:
        result["report"] = store.place("reports", f"trace-{lease.job}.html")
        store.write(result["report"], found.report.encode(errors="replace"), replace=True)
    reason = " ".join(filter(None, [found.reason, found.evidence_fault]))
    return Outcome(found.status, reason or None, result)
