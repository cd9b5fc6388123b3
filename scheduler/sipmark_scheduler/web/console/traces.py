"""Dropping a found file, and reading the verdict."""

from fastapi import APIRouter, Request, Response
from fastapi.responses import RedirectResponse

from sipmark.jobs.contracts import Kind
from sipmark.ledger import search
from sipmark.ledger.access.tokens import Scope
from sipmark.ledger.paging import Window
from sipmark.ledger.provenance import copies
from sipmark_scheduler.web import access, uploads
from sipmark_scheduler.web.access import Investigator, Tracer
from sipmark_scheduler.web.console.forms import check_form_token
from sipmark_scheduler.web.console.pages import render
from sipmark_scheduler.web.faults import Fault
from sipmark_scheduler.web.parameters import Id, Paging
from sipmark_scheduler.web.site import Here

router = APIRouter()

_EARLIER = 10


@router.get("/traces")
def traces_page(request: Request, site: Here, caller: Investigator, window: Paging) -> Response:
    own = None if caller.may(Scope.READ) else access.key_prefix(caller.id)
    with site.ledger.read() as db:
        page = search.single_traces(db, Window(window.cursor, _EARLIER), own)
    limits = {"most_files": uploads.MOST_FILES, "most_mb": site.settings.upload_mb}
    return render(request, "traces.html", page=page, limits=limits)


@router.post("/traces")
def drop(request: Request, site: Here, caller: Tracer, form: uploads.Upload) -> Response:
    check_form_token(request, form)
    source = str(form.get("source", "")).strip()[:2000]
    job = uploads.start_trace(site, caller, form, source=source, report=True)
    return RedirectResponse(f"/traces/{job}", 303)


@router.get("/traces/{id}")
def verdict_page(request: Request, site: Here, caller: Investigator, id: Id) -> Response:
    job = access.job_for(site, caller, id)
    if job.kind != Kind.EXTRACT:
        raise Fault(404, f"Job {id} is not a trace", "Check the id.")
    with site.ledger.read() as db:
        named = [(match, copies.by_number(db, match["number"])) for match in job.result["matches"]]
    return render(request, "verdict.html", job=job, named=named)
