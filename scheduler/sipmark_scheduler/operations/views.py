"""Jobs, copies and masters as a caller may see them."""

from sipmark.errors import MarkedMasterError
from sipmark.jobs.kinds import Json, Kind, Status
from sipmark.ledger.queue.results import JobReport
from sipmark.ledger.tokens import OPERATOR, Caller, Scope
from sipmark.storage import places

_MARKED_MASTER = "It is a marked copy, or was made from one. Mark its master instead."
_FAILED = "The server could not do it. The operator can see why, and can try it again."


def job_view(job: JobReport, caller: Caller = OPERATOR) -> Json:
    view: Json = {"id": job.id, "kind": job.kind.value, "state": job.state}
    if job.state != "done":
        return view
    if job.kind != Kind.EXTRACT:
        return view | {"result": record_view(job.result, caller)}
    routes = {"report": "report", "evidence": "evidence.zip"}  # in place of where they are stored
    files = {name: f"/v1/jobs/{job.id}/{routes[name]}" for name in routes if job.result.get(name)}
    return view | {"result": job.result | files}


def title_name(record: Json) -> str:
    """Of a master or a copy: its file's name, if it has no other."""
    return record["title"] or places.name(record["source"])


def record_view(record: Json, caller: Caller) -> Json:
    """Of a copy, a master or a title."""
    shown = dict(record)
    if shown.get("refusal") == MarkedMasterError.kind and not caller.may(Scope.TRACE, Scope.READ):
        # Else ordering from a found file would be a way to learn its number.
        shown["reason"] = _MARKED_MASTER
    if not caller.sees_paths:
        shown["source"] = places.name(shown["source"])
        if "output" in shown:
            shown["output"] = None
        if shown["status"] in (Status.FAILED, Status.QUEUED):  # such reasons name disks and hosts
            shown["reason"] = _FAILED if shown["status"] == Status.FAILED else None
    if "editions" in shown:
        shown["editions"] = [record_view(edition, caller) for edition in shown["editions"]]
    return shown
