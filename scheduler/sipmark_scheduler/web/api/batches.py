"""Batches: the jobs of one `sipmark mark`, one list of recipients, or one audit."""

from collections.abc import Callable, Coroutine
from functools import partial
from typing import Annotated, Any

from fastapi import APIRouter, Depends, Query, Request, Response
from fastapi.responses import StreamingResponse
from fastapi.routing import APIRoute

from sipmark.ledger.queue import batches
from sipmark.ledger.tokens import Caller, Scope
from sipmark.records import Json, Status
from sipmark_scheduler.operations import exports, issuing
from sipmark_scheduler.operations.jobs import cancel
from sipmark_scheduler.operations.views import job_view
from sipmark_scheduler.web import access, signed_links
from sipmark_scheduler.web.access import READERS_ONLY, Downloader, Editor, Orderer, Viewer
from sipmark_scheduler.web.api import schemas
from sipmark_scheduler.web.downloads import as_file, attachment
from sipmark_scheduler.web.errors import HttpError
from sipmark_scheduler.web.middleware import state_of
from sipmark_scheduler.web.parameters import BatchInPath, Id, Paging, Text
from sipmark_scheduler.web.site import CurrentSite, Site

router = APIRouter(tags=["batches"])

_MOST_LIST_MB = 5  # as in the console


class _RouteForLists(APIRoute):
    """FastAPI reads a body before any dependency runs, so its limit has to be raised here."""

    def get_route_handler(self) -> Callable[[Request], Coroutine[Any, Any, Response]]:
        handle = super().get_route_handler()

        async def handle_list(request: Request) -> Response:
            await access.require_scope(Scope.ORDER)(request)
            state = state_of(request)
            state.most_bytes, state.limit = _MOST_LIST_MB << 20, f"{_MOST_LIST_MB} MB"
            return await handle(request)

        return handle_list


orders_router = APIRouter(tags=["batches"], route_class=_RouteForLists)


@orders_router.post("/v1/batches", status_code=202, response_model=schemas.Batch)
def order_batch(
    site: CurrentSite,
    caller: Orderer,
    order: schemas.BatchOrder,
    response: Response,
    idempotency_key: schemas.IdempotencyKey = None,
) -> Json:
    """Order each title for each recipient: all of them, or none. Scope: `order`."""
    key, wanted = access.job_key(caller, idempotency_key), order.copy_requests()
    batch = issuing.order_batch(site.service, order.titles, wanted, caller=caller, key=key)
    response.headers["Location"] = f"/v1/batches/{batch}"
    return access.batch_for(site, caller, batch, scope_for_all=Scope.READ).as_json()


def _own_or_read(site: CurrentSite, caller: Viewer, id: Id) -> None:
    with site.ledger.read() as db:
        if not (caller.may(Scope.READ) or batches.owner(db, id) == caller.id):
            cause = "This needs a token with the scope read, or the one that ordered the batch"
            raise HttpError(403, cause, "Check the id and the token.")


@router.get("/v1/batches", response_model=schemas.Page[schemas.Batch], dependencies=READERS_ONLY)
def search_batches(site: CurrentSite, window: Paging, q: Text = None) -> Json:
    """Newest first. `q` is any part of the label. Scope: `read`."""
    with site.ledger.read() as db:
        page = batches.find_batches(db, window, q)
    return {"items": [batch.as_json() for batch in page.items], "next": page.next}


@router.get("/v1/batches/{id}", response_model=schemas.Batch, dependencies=[Depends(_own_or_read)])
def get_batch(batch: BatchInPath) -> Json:
    """Scope: `order` for the token's own batches, `read` for any."""
    return batch.as_json()


@router.get(
    "/v1/batches/{id}/jobs",
    response_model=schemas.Page[schemas.Job],
    response_model_exclude_unset=True,
    dependencies=[Depends(_own_or_read)],
)
def list_jobs(
    site: CurrentSite,
    caller: Viewer,
    batch: BatchInPath,
    window: Paging,
    status: Annotated[list[Status] | None, Query()] = None,
) -> Json:
    """Oldest first: all, or those with any of these statuses. Scope: as for the batch."""
    with site.ledger.read() as db:
        page = batches.jobs_of_batch(db, window, batch.id, set(status or ()))
    return {"items": [job_view(job, caller).as_json() for job in page.items], "next": page.next}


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
