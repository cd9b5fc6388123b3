"""Traces, jobs, and batches: the jobs of one `sipmark mark` or of one audit."""

from typing import Annotated, Any

from fastapi import APIRouter, Depends, Query, Response
from fastapi.responses import HTMLResponse

from sipmark.jobs.contracts import Json, Status
from sipmark.ledger.access.tokens import Caller, Scope
from sipmark.ledger.queue import search
from sipmark_scheduler.operations.lookup import job_view
from sipmark_scheduler.web import access, downloads, uploads
from sipmark_scheduler.web.access import READERS_ONLY, Investigator, Tracer
from sipmark_scheduler.web.api import schemas
from sipmark_scheduler.web.parameters import BatchInPath, Id, Paging, Text
from sipmark_scheduler.web.site import CurrentSite, Site

router = APIRouter(tags=["jobs"])

AS_JOB: dict[str, Any] = {"response_model": schemas.Job, "response_model_exclude_unset": True}
AS_HTML: dict[str, Any] = {
    "response_class": Response,
    "responses": {200: {"content": {HTMLResponse.media_type: {}}, "description": "One page."}},
}
_JobViewer = Annotated[Caller, Depends(access.require_scope(Scope.ORDER, Scope.TRACE, Scope.READ))]
batches_router = APIRouter(tags=["batches"], dependencies=READERS_ONLY)


def accepted(site: Site, caller: Caller, job: int, response: Response) -> Json:
    response.headers["Location"] = f"/v1/jobs/{job}"
    return job_view(access.job_for(site, caller, job), caller)


@router.post(
    "/v1/traces", status_code=202, openapi_extra=uploads.openapi_body(several=True), **AS_JOB
)
def trace(
    site: CurrentSite,
    caller: Tracer,
    form: uploads.Upload,
    response: Response,
    report: Annotated[bool, Query(description="Also make the evidence report.")] = False,
    source: Annotated[
        str | None, Query(max_length=2000, description="Only this master: id, title or name.")
    ] = None,
    idempotency_key: schemas.IdempotencyKey = None,
) -> Json:
    """Name the copy behind a PDF or picture. Several files count as one leak. Scope: `trace`."""
    job = uploads.start_trace(site, caller, form, source=source, report=report, key=idempotency_key)
    return accepted(site, caller, job, response)


@router.get("/v1/jobs/{id}", **AS_JOB)
def get_job(site: CurrentSite, caller: _JobViewer, id: Id) -> Json:
    """Scope: `order` or `trace` for the token's own jobs, `read` for any."""
    return job_view(access.job_for(site, caller, id), caller)


@router.get("/v1/jobs/{id}/report", **AS_HTML)
def get_evidence(site: CurrentSite, caller: Investigator, id: Id) -> Response:
    """The evidence of a trace. Scope: `trace` for the token's own, `read` for any."""
    return downloads.evidence(access.job_for(site, caller, id))


@batches_router.get("/v1/batches", response_model=schemas.Page[schemas.Batch])
def search_batches(site: CurrentSite, window: Paging, q: Text = None) -> Json:
    """Newest first. `q` is any part of the label. Scope: `read`."""
    with site.ledger.read() as db:
        return vars(search.find_batches(db, window, q))


@batches_router.get("/v1/batches/{id}", response_model=schemas.Batch)
def get_batch(batch: BatchInPath) -> Json:
    """Scope: `read`."""
    return batch


@batches_router.get(
    "/v1/batches/{id}/jobs",
    response_model=schemas.Page[schemas.Job],
    response_model_exclude_unset=True,
)
def list_jobs(
    site: CurrentSite,
    batch: BatchInPath,
    window: Paging,
    status: Annotated[list[Status] | None, Query()] = None,
) -> Json:
    """Oldest first: all, or those with any of these statuses. Scope: `read`."""
    with site.ledger.read() as db:
        page = search.jobs_of_batch(db, window, batch["batch"], set(status or ()))
    return {"items": [job_view(job) for job in page.items], "next": page.next}
