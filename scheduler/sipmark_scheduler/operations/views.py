"""Jobs and copies as they are shown outside."""

import re

from sipmark.jobs.contracts import Json, Status
from sipmark.ledger.access.tokens import OPERATOR, Caller, Scope
from sipmark.ledger.queue.results import JobReport


def job_view(job: JobReport, caller: Caller = OPERATOR) -> Json:
    view: Json = {"id": job.id, "kind": job.kind.value, "state": job.state}
    if job.state != "done":
        return view
    result = dict(job.result)
    if result.get("report"):
        result["report"] = f"/v1/jobs/{job.id}/report"
    if result["status"] == Status.REFUSED and not caller.may(Scope.TRACE, Scope.READ):
        # Else ordering from a found file would be a way to learn its number.
        result["reason"] = re.sub(r"\b(?:copy|number) \d+", "a marked copy", result["reason"])
    return view | {"result": result}
