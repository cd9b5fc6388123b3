"""Extract jobs: trace found files."""

from sipmark.installation.extraction import extract
from sipmark.jobs.contracts import Json, Outcome
from sipmark.ledger.queue.leases import Lease
from sipmark_worker.context import WorkerContext


def trace_files(context: WorkerContext, lease: Lease) -> Outcome:
    request = lease.request or {}
    found = extract(
        context.catalogue,
        request["files"],
        masters=request["masters"],
        passwords=context.passwords,
        report=request["report"],
    )
    result: Json = {"matches": list(found.matches)}
    if found.report is not None:
        store = context.system.store
        result["report"] = store.place("reports", f"trace-{lease.job}.html")
        store.write(result["report"], found.report.encode(errors="replace"), replace=True)
    return Outcome(found.status, found.reason, result)
