"""The console's pages: traces, copies, batches and audits."""

from dataclasses import replace

from fastapi import APIRouter, Request, Response
from fastapi.responses import RedirectResponse

from sipmark.jobs.contracts import Json, Kind, Status
from sipmark.ledger.access.tokens import OPERATOR, Scope
from sipmark.ledger.audits import history
from sipmark.ledger.paging import Window
from sipmark.ledger.provenance import copies
from sipmark.ledger.provenance.search import CopySearch
from sipmark.ledger.queue import batches, results, search
from sipmark_scheduler.web import access, uploads
from sipmark_scheduler.web.access import READERS_ONLY, Investigator, Tracer
from sipmark_scheduler.web.console.rendering import render
from sipmark_scheduler.web.console.sign_in import check_form_token
from sipmark_scheduler.web.errors import HttpError
from sipmark_scheduler.web.parameters import (
    AuditInPath,
    BatchInPath,
    Id,
    Paging,
    Text,
)
from sipmark_scheduler.web.site import CurrentSite

router = APIRouter()

_TRACES_PER_PAGE = 10

_BATCHES_PER_PAGE = 20  # each is counted afresh every second or two
_AUDITS_PER_PAGE = 30


@router.get("/traces")
def traces_page(
    request: Request, site: CurrentSite, caller: Investigator, window: Paging
) -> Response:
    own = None if caller.may(Scope.READ) else access.key_prefix(caller.id)
    with site.ledger.read() as db:
        page = search.single_traces(db, Window(window.cursor, _TRACES_PER_PAGE), own)
    limits = {"most_files": uploads.MOST_FILES, "most_mb": site.settings.upload_mb}
    return render(request, "traces.html", page=page, limits=limits)


@router.post("/traces")
def start_trace(
    request: Request, site: CurrentSite, caller: Tracer, form: uploads.Upload
) -> Response:
    check_form_token(request, form)
    source = str(form.get("source", "")).strip()[:2000]
    job = uploads.start_trace(site, caller, form, source=source, report=True)
    return RedirectResponse(f"/traces/{job}", 303)


@router.get("/traces/{id}")
def verdict_page(request: Request, site: CurrentSite, caller: Investigator, id: Id) -> Response:
    job = access.job_for(site, caller, id)
    if job.kind != Kind.EXTRACT:
        raise HttpError(404, f"Job {id} is not a trace", "Check the id.")
    with site.ledger.read() as db:
        named = [(match, copies.by_number(db, match["number"])) for match in job.result["matches"]]
    return render(request, "verdict.html", job=job, named=named)


@router.get("/copies", dependencies=READERS_ONLY)
def copies_page(
    request: Request, site: CurrentSite, window: Paging, q: Text = None, partial: bool = False
) -> Response:
    wanted = CopySearch((q or "").strip(), partial=partial)
    with site.ledger.read() as db:
        page = wanted.run(db, window)
        if widened := bool(wanted.text and not (page.items or partial or window.cursor)):
            wanted = replace(wanted, partial=True)
            page = wanted.run(db, window)
    return render(request, "copies.html", page=page, wanted=wanted, widened=widened)


@router.get("/copies/{number}", dependencies=READERS_ONLY)
def copy_page(request: Request, site: CurrentSite, number: Id) -> Response:
    copy = access.copy_for(site, OPERATOR, number, scope_for_all=Scope.READ)
    return render(request, "copy.html", copy=copy, ordered_by=access.ordered_by(site, number))


@router.get("/batches", dependencies=READERS_ONLY)
def batches_page(request: Request, site: CurrentSite, window: Paging) -> Response:
    with site.ledger.read() as db:
        page = search.find_batches(db, Window(window.cursor, _BATCHES_PER_PAGE), ended_audits=False)
        waiting = batches.open_jobs(db)
    return render(request, "batches.html", page=page, waiting=waiting)


@router.get("/batches/{id}", dependencies=READERS_ONLY)
def batch_page(request: Request, site: CurrentSite, batch: BatchInPath, window: Paging) -> Response:
    with site.ledger.read() as db:
        page = search.jobs_of_batch(db, window, batch["batch"], results.PROBLEMS)
    return render(request, "batch.html", batch=batch, page=page)


@router.get("/audits", dependencies=READERS_ONLY)
def audits_page(request: Request, site: CurrentSite, window: Paging) -> Response:
    with site.ledger.read() as db:
        page = history.find_audits(db, Window(window.cursor, _AUDITS_PER_PAGE))
        audits = [_with_not_intact(history.summary(db, audit)) for audit in page.items]
    return render(request, "audits.html", page=page, audits=audits, slots=_AUDITS_PER_PAGE)


@router.get("/audits/{id}", dependencies=READERS_ONLY)
def audit_page(
    request: Request, site: CurrentSite, audit: AuditInPath, window: Paging, unchanged: bool = False
) -> Response:
    changes = [history.Change.SAME] if unchanged else list(history.CHANGES)
    with site.ledger.read() as db:
        page = history.findings_page(db, audit["audit"], changes, window)
    return render(request, "audit.html", audit=audit, page=page, unchanged=unchanged)


def _with_not_intact(audit: Json) -> Json:
    counts = [*audit["copies"].items(), *audit["masters"].items()]
    not_intact = sum(
        count for status, count in counts if status not in (Status.INTACT, "unchecked")
    )
    return audit | {"not_intact": not_intact}
