"""Tracing found files, and asking after jobs."""

from typing import Annotated, Any

from fastapi import APIRouter, Depends, Query, Response
from fastapi.responses import HTMLResponse

from sipmark.jobs.contracts import Json
from sipmark.ledger.access.tokens import Caller, Scope
from sipmark_scheduler.web import access, downloads, uploads
from sipmark_scheduler.web.access import Investigator, Tracer
from sipmark_scheduler.web.api import shapes
from sipmark_scheduler.web.parameters import Id
from sipmark_scheduler.web.site import Here, Site
from sipmark_scheduler.web.views import job_view

router = APIRouter(tags=["jobs"])

AS_JOB: dict[str, Any] = {"response_model": shapes.Job, "response_model_exclude_unset": True}
AS_HTML: dict[str, Any] = {
    "response_class": Response,
    "responses": {200: {"content": {HTMLResponse.media_type: {}}, "description": "One page."}},
}
_Asker = Annotated[Caller, Depends(access.needs(Scope.ORDER, Scope.TRACE, Scope.READ))]


def accepted(site: Site, caller: Caller, job: int, response: Response) -> Json:
    response.headers["Location"] = f"/v1/jobs/{job}"
    return job_view(access.job_for(site, caller, job), caller)


@router.post("/v1/traces", status_code=202, openapi_extra=uploads.described(several=True), **AS_JOB)
def trace(
    site: Here,
    caller: Tracer,
    form: uploads.Upload,
    response: Response,
    report: Annotated[bool, Query(description="Also make the evidence report.")] = False,
    source: Annotated[
        str | None, Query(max_length=2000, description="Only this master: id, title or name.")
    ] = None,
    idempotency_key: shapes.IdempotencyKey = None,
) -> Json:
    """Name the copy behind a PDF or picture. Several are weighed as one leak. Scope: `trace`."""
    job = uploads.start_trace(site, caller, form, source=source, report=report, key=idempotency_key)
    return accepted(site, caller, job, response)


@router.get("/v1/jobs/{id}", **AS_JOB)
def get_job(site: Here, caller: _Asker, id: Id) -> Json:
    """Scope: `order` or `trace` for the token's own jobs, `read` for any."""
    return job_view(access.job_for(site, caller, id), caller)


@router.get("/v1/jobs/{id}/report", **AS_HTML)
def get_evidence(site: Here, caller: Investigator, id: Id) -> Response:
    """The evidence of a trace. Scope: `trace` for the token's own, `read` for any."""
    return downloads.evidence(access.job_for(site, caller, id))
