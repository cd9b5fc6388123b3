"""Batches: the jobs of one `sipmark mark`, one list in the console, or one audit."""

from functools import partial
from typing import Annotated

from fastapi import APIRouter, Query, Request, Response
from fastapi.responses import StreamingResponse

from sipmark.ledger.queue import batches
from sipmark.ledger.tokens import Caller, Scope
from sipmark.records import Json, Status
from sipmark_scheduler.operations import exports
from sipmark_scheduler.operations.jobs import cancel
from sipmark_scheduler.web import access, signed_links
from sipmark_scheduler.web.access import READERS_ONLY, Downloader, Editor
from sipmark_scheduler.web.api import schemas
from sipmark_scheduler.web.downloads import as_file, attachment
from sipmark_scheduler.web.middleware import state_of
from sipmark_scheduler.web.parameters import BatchInPath, Id, Paging, Text
from sipmark_scheduler.web.site import CurrentSite, Site

router = APIRouter(tags=["batches"])


@router.get("/v1/batches", response_model=schemas.Page[schemas.Batch], dependencies=READERS_ONLY)
def search_batches(site: CurrentSite, window: Paging, q: Text = None) -> Json:
    """Newest first. `q` is any part of the label. Scope: `read`."""
    with site.ledger.read() as db:
        page = batches.find_batches(db, window, q)
    return {"items": [batch.as_json() for batch in page.items], "next": page.next}


@router.get("/v1/batches/{id}", response_model=schemas.Batch, dependencies=READERS_ONLY)
def get_batch(batch: BatchInPath) -> Json:
    """Scope: `read`."""
    return batch.as_json()


@router.get(
    "/v1/batches/{id}/jobs",
    response_model=schemas.Page[schemas.Job],
    response_model_exclude_unset=True,
    dependencies=READERS_ONLY,
)
def list_jobs(
    site: CurrentSite,
    batch: BatchInPath,
    window: Paging,
    status: Annotated[list[Status] | None, Query()] = None,
) -> Json:
    """Oldest first: all, or those with any of these statuses. Scope: `read`."""
    with site.ledger.read() as db:
        page = batches.jobs_of_batch(db, window, batch.id, set(status or ()))
    return {"items": [job.as_json() for job in page.items], "next": page.next}


@router.post("/v1/batches/{id}/cancel", response_model=schemas.Batch)
def cancel_batch(site: CurrentSite, caller: Editor, id: Id) -> Json:
    """Cancel its waiting jobs. Scope: `order` for the token's own batches, `manage` for any."""
    access.batch_for(site, caller, id, scope_for_all=Scope.MANAGE)
    return cancel(site.ledger, id)[1].as_json()


@router.post("/v1/batches/{id}/retry", response_model=schemas.Batch)
def retry_batch(site: CurrentSite, caller: Editor, id: Id) -> Json:
    """Queue its failed and cancelled jobs again. Scope: as for cancelling."""
    access.batch_for(site, caller, id, scope_for_all=Scope.MANAGE)
    return site.service.retry(id).as_json()


@router.get("/v1/batches/{id}/copies.zip", **as_file("application/zip", "Its copies."))
def download_batch(site: CurrentSite, caller: Downloader, id: Id, request: Request) -> Response:
    """A folder for each recipient. Scope: `order` for its own; `download` and `read` for any."""
    _check_export(site, caller, id)
    chunks = exports.zip_chunks(site.service, site.delivery, id, caller)
    body = iter(()) if state_of(request).is_head else chunks
    return StreamingResponse(body, 200, attachment(f"batch-{id}.zip"), "application/zip")


@router.post("/v1/batches/{id}/links", **as_file("text/csv", "A row for each copy."))
def make_batch_links(
    site: CurrentSite,
    caller: Downloader,
    id: Id,
    request: Request,
    order: schemas.LinkOrder | None = None,
) -> Response:
    """Its recipients, each with a new link, for a mail merge. Scope: as for the zip."""
    _check_export(site, caller, id)
    address = partial(signed_links.url_of, site, request, caller)
    terms = (order or schemas.LinkOrder()).terms()
    table = exports.link_table(site.ledger, id, caller, terms, address)
    return Response(table, 200, attachment(f"batch-{id}-links.csv"), "text/csv")


def _check_export(site: Site, caller: Caller, id: int) -> None:
    """An export names every recipient, and a batch's id is easy to guess."""
    access.batch_for(site, caller, id, scope_for_all=Scope.READ)
    exports.check_ready(access.batch_for(site, caller, id, scope_for_all=Scope.DOWNLOAD))
