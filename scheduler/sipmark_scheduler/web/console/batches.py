"""Batches: their progress, cancelling and retrying, and fetching their copies."""

from fastapi import APIRouter, Request, Response

from sipmark.ledger import titles, tokens
from sipmark.ledger.copies import CopyRecord
from sipmark.ledger.paging import Window
from sipmark.ledger.queue import batches, results
from sipmark.ledger.queue.results import Preparation
from sipmark.ledger.tokens import Scope
from sipmark_scheduler.operations import copies
from sipmark_scheduler.operations.views import job_view
from sipmark_scheduler.web import access
from sipmark_scheduler.web.access import READERS_ONLY, Downloader, Editor, Viewer
from sipmark_scheduler.web.api import batches as api
from sipmark_scheduler.web.console.pages import Form, go_to, link_order, render
from sipmark_scheduler.web.parameters import Id, Paging
from sipmark_scheduler.web.site import CurrentSite

router = APIRouter()

_BATCHES_PER_PAGE = 20  # each is counted afresh every second or two


@router.get("/batches", dependencies=READERS_ONLY)
def batches_page(request: Request, site: CurrentSite, window: Paging) -> Response:
    with site.ledger.read() as db:
        page = batches.find_batches(
            db, Window(window.cursor, _BATCHES_PER_PAGE), ended_audits=False
        )
        waiting = batches.open_jobs(db)
    return render(request, "batches.html", page=page, waiting=waiting)


@router.get("/batches/{id}")
def batch_page(
    request: Request,
    site: CurrentSite,
    caller: Viewer,
    id: Id,
    window: Paging,
    problems: bool = False,
) -> Response:
    batch = access.batch_for(site, caller, id, scope_for_all=Scope.READ)
    problems = problems or batch.kind == "audit"
    with site.ledger.read() as db:
        page = batches.jobs_of_batch(db, window, id, results.PROBLEMS if problems else ())
        rows = [job_view(job, caller).result for job in page.items]
        names = titles.names(db, [row.master for row in rows if isinstance(row, Preparation)])
        owner = batches.owner(db, id)
        started_by = None if owner is None else tokens.names(db).get(owner)
    own = owner == caller.id and caller.may(Scope.ORDER)
    return render(
        request,
        "batch.html",
        batch=batch,
        page=page,
        rows=rows,
        copies=[row for row in rows if isinstance(row, CopyRecord)],
        names=names,
        problems=problems,
        started_by=started_by,
        may_change=own or caller.may(Scope.MANAGE),
        may_download=own or caller.may(Scope.DOWNLOAD),
    )


@router.post("/batches/{id}/cancel")
def cancel_batch(site: CurrentSite, caller: Editor, id: Id, _: Form) -> Response:
    api.cancel_batch(site, caller, id)
    return go_to(f"/batches/{id}")


@router.post("/batches/{id}/retry")
def retry_batch(site: CurrentSite, caller: Editor, id: Id, _: Form) -> Response:
    api.retry_batch(site, caller, id)
    return go_to(f"/batches/{id}")


@router.post("/batches/{id}/retire")
def retire_batch(site: CurrentSite, caller: Editor, id: Id, form: Form) -> Response:
    access.batch_for(site, caller, id, scope_for_all=Scope.MANAGE)
    copies.retire(site.ledger, batch=id, retired="undo" not in form)
    return go_to(f"/batches/{id}")


@router.post("/batches/{id}/links")
def make_links(
    request: Request, site: CurrentSite, caller: Downloader, id: Id, form: Form
) -> Response:
    return api.make_batch_links(site, caller, id, request, link_order(form))
