"""Single jobs: an order's or a trace's."""

from typing import Annotated, Any

from fastapi import APIRouter, Depends, Request, Response
from fastapi.responses import StreamingResponse
from starlette.concurrency import run_in_threadpool

from sipmark.ledger.copies import CopyRecord
from sipmark.ledger.queue.results import TraceRecord
from sipmark.ledger.tokens import Caller, Scope
from sipmark.records import Json, Status
from sipmark.storage.places import FileVersion, current_version
from sipmark_scheduler.operations import cases
from sipmark_scheduler.operations.copies import link_of_order
from sipmark_scheduler.operations.views import job_view
from sipmark_scheduler.web import access, downloads, signed_links
from sipmark_scheduler.web.access import Investigator
from sipmark_scheduler.web.api import schemas
from sipmark_scheduler.web.downloads import as_file
from sipmark_scheduler.web.errors import HttpError
from sipmark_scheduler.web.parameters import Id, Wait
from sipmark_scheduler.web.site import CurrentSite, Site

router = APIRouter(tags=["jobs"])

AS_JOB: dict[str, Any] = {"response_model": schemas.Job, "response_model_exclude_unset": True}
_JobViewer = Annotated[Caller, Depends(access.require_scope(Scope.ORDER, Scope.TRACE, Scope.READ))]


async def accepted(
    site: Site, request: Request, caller: Caller, job: int, wait: int | None, response: Response
) -> Json:
    response.headers["Location"] = f"/v1/jobs/{job}"
    if wait is not None:
        response.headers["Preference-Applied"] = f"wait={wait}"
        await site.wait_for(job, wait)
    return await run_in_threadpool(_view, site, request, caller, job)


@router.get("/v1/jobs/{id}", **AS_JOB)
async def get_job(
    site: CurrentSite, caller: _JobViewer, id: Id, request: Request, wait: Wait
) -> Json:
    """Scope: `order` or `trace` for the token's own jobs, `read` for any."""
    view = await run_in_threadpool(_view, site, request, caller, id)
    if view["state"] == "done" or not wait:
        return view
    await site.wait_for(id, wait)
    return await run_in_threadpool(_view, site, request, caller, id)


@router.get("/v1/jobs/{id}/report", **as_file("text/html", "One page."))
def get_evidence(site: CurrentSite, caller: Investigator, id: Id) -> Response:
    """The report of a trace. Scope: `trace` for the token's own, `read` for any."""
    trace = access.job_for(site, caller, id).result
    place = trace.report if isinstance(trace, TraceRecord) else None
    report = _stored(place, id, "report", "Trace with ?report=true.")
    html = b"".join(report.read()).decode(errors="replace")
    with site.ledger.read() as db:
        return downloads.report_page(cases.current_report(db, id, html))


@router.get("/v1/jobs/{id}/evidence.zip", **as_file("application/zip", "For `sipmark verify`."))
def get_evidence_archive(site: CurrentSite, caller: Investigator, id: Id) -> Response:
    """What a stranger needs to check the verdict. It can make the copy again.

    Scope: `trace` for the token's own cases, `read` and `download` for any.
    """
    job = access.job_for(site, caller, id)
    if not caller.may(Scope.DOWNLOAD):
        access.case_for(site, caller, id, scope_for_all=Scope.DOWNLOAD)
    trace = job.result
    place = trace.evidence if isinstance(trace, TraceRecord) else None
    remedy = "A trace with ?report=true has it, if it names a copy."
    archive = _stored(place, id, "evidence", remedy)
    headers = downloads.attachment(f"evidence-{id}.zip") | {"Content-Length": str(archive.size)}
    return StreamingResponse(archive.read(slowly=True), 200, headers, "application/zip")


def _stored(place: str | None, job: int, what: str, remedy: str) -> FileVersion:
    if not place:
        raise HttpError(404, f"Job {job} has no {what}", remedy)
    try:
        return current_version(place)
    except OSError as error:
        cause = f"The {what} cannot be read: {error.strerror}"
        raise HttpError(404, cause, "Trace the file again.") from error


def _view(site: Site, request: Request, caller: Caller, job_id: int) -> Json:
    job = access.job_for(site, caller, job_id)
    view, copy = job_view(job, caller).as_json(), job.result
    number = copy.number if isinstance(copy, CopyRecord) and copy.status == Status.MARKED else None
    if number and access.owns_job(caller, job):
        link = link_of_order(site.service, caller, number)
        if not link.revoked_at:
            view["url"] = signed_links.url_of(site, request, caller, link)
    return view
