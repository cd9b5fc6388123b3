"""Copies: ordering, finding and retiring them, and downloading them by token or by link."""

from typing import Annotated

from fastapi import APIRouter, Query, Request, Response
from starlette.concurrency import run_in_threadpool

from sipmark.ledger import links
from sipmark.ledger.copies import CopySearch
from sipmark.ledger.tokens import Scope
from sipmark.records import CopyRequest, Json
from sipmark_scheduler.operations import copies, issuing
from sipmark_scheduler.operations.delivery import DOWNLOADS
from sipmark_scheduler.operations.views import record_view
from sipmark_scheduler.web import access, conditions, signed_links
from sipmark_scheduler.web.access import Downloader, Editor, Orderer, Revoker, Viewer
from sipmark_scheduler.web.api import schemas
from sipmark_scheduler.web.api.jobs import AS_JOB, accepted
from sipmark_scheduler.web.downloads import as_file, copy_file
from sipmark_scheduler.web.parameters import Id, Paging, Text, Wait
from sipmark_scheduler.web.site import CurrentSite

router = APIRouter(tags=["copies"])
downloads_router = APIRouter(tags=["downloads"])

_MOST_DOWNLOADS = 500  # as many as the largest page of any list
_AS_PDF = as_file("application/pdf", "The copy, or the range that was asked for.", 206)
_AS_PDF["responses"][304] = {"description": "The client has this file. It counts as no download."}


@router.post("/v1/copies", status_code=202, **AS_JOB)
async def order_copy(
    site: CurrentSite,
    caller: Orderer,
    order: schemas.Order,
    request: Request,
    response: Response,
    wait: Wait,
    idempotency_key: schemas.IdempotencyKey = None,
) -> Json:
    """Order a copy with a number of its own. Scope: `order`."""
    job = await run_in_threadpool(
        issuing.order_copy,
        site.service,
        order.master,
        CopyRequest(**order.model_dump(exclude={"master", "link"})),
        caller=caller,
        key=access.job_key(caller, idempotency_key),
        link=order.link.terms() if order.link else None,
    )
    return await accepted(site, request, caller, job, wait, response)


@router.get("/v1/copies", response_model=schemas.Page[schemas.Copy])
def search_copies(
    site: CurrentSite,
    caller: Viewer,
    window: Paging,
    q: Text = None,
    number: int | None = None,
    recipient: Text = None,
    identifier: Text = None,
    title: Text = None,
    master: Text = None,
    partial: Annotated[bool, Query(description="Match any part of a name. Slower.")] = False,
) -> Json:
    """Newest first. `q` is a number, recipient, identifier, file name or title.

    Scope: `order` for the token's own copies, `read` for any.
    """
    owner = access.only_own(caller)
    wanted = CopySearch(q, number, recipient, identifier, title, master, partial, owner)
    with site.ledger.read() as db:
        page = wanted.run(db, window)
    return {
        "items": [record_view(copy, caller).as_json() for copy in page.items],
        "next": page.next,
    }


@router.get("/v1/copies/{number}", response_model=schemas.Copy)
def get_copy(site: CurrentSite, caller: Viewer, number: Id) -> Json:
    """The ledger's row. Scope: `order` for the token's own copies, `read` for any."""
    return record_view(
        access.copy_for(site, caller, number, scope_for_all=Scope.READ), caller
    ).as_json()


@router.patch("/v1/copies/{number}", response_model=schemas.Copy)
def change_copy(site: CurrentSite, caller: Editor, number: Id, change: schemas.CopyChange) -> Json:
    """Retire it from audits. Scope: `order` for the token's own copies, `manage` for any."""
    copy = access.copy_for(site, caller, number, scope_for_all=Scope.MANAGE)
    copies.retire_copy(site.ledger, copy, retired=change.retired)
    return record_view(site.service.copy(number), caller).as_json()


@downloads_router.get("/v1/copies/{number}/file", **_AS_PDF)
async def download_copy(
    site: CurrentSite, caller: Downloader, number: Id, request: Request
) -> Response:
    """Scope: `order` for the token's own copies, `download` for any."""
    copy = await run_in_threadpool(
        access.copy_for, site, caller, number, scope_for_all=Scope.DOWNLOAD
    )
    return await copy_file(site, request, copy, caller.id, "file")


@downloads_router.post("/v1/copies/{number}/links", status_code=201, response_model=schemas.Link)
def make_link(
    site: CurrentSite,
    caller: Downloader,
    number: Id,
    request: Request,
    order: schemas.LinkOrder | None = None,
) -> Json:
    """A link that downloads the copy with no token. Scope: as for the file."""
    copy = access.copy_for(site, caller, number, scope_for_all=Scope.DOWNLOAD)
    link = copies.make_link(site.service, caller, copy, (order or schemas.LinkOrder()).terms())
    return link.as_json() | {"url": signed_links.url_of(site, request, caller, link)}


@downloads_router.get("/v1/copies/{number}/links", response_model=schemas.Page[schemas.LinkState])
def list_links(site: CurrentSite, caller: Viewer, number: Id) -> Json:
    """Newest first, without addresses. Scope: `order` for its own copies, `read` for any."""
    access.copy_for(site, caller, number, scope_for_all=Scope.READ)
    with site.ledger.read() as db:
        return {"items": [link.as_json() for link in links.of_copy(db, number)], "next": None}


@downloads_router.delete("/v1/links/{id}", status_code=204)
def revoke_link(site: CurrentSite, caller: Revoker, id: Id) -> None:
    """Scope: `order` or `download` for the links that the token made, `manage` for any."""
    copies.revoke_link(site.service, access.link_for(site, caller, id))


@downloads_router.get(
    "/v1/copies/{number}/downloads", response_model=schemas.Page[schemas.Download]
)
def list_downloads(site: CurrentSite, caller: Viewer, number: Id) -> Json:
    """The latest 500. Scope: `order` for the token's own copies, `read` for any."""
    access.copy_for(site, caller, number, scope_for_all=Scope.READ)
    with site.ledger.read() as db:
        latest = links.downloads_of(db, number, _MOST_DOWNLOADS)
    return {"items": [download.as_json() for download in latest], "next": None}


@downloads_router.get(DOWNLOADS + "{link}", openapi_extra={"security": []}, **_AS_PDF)
async def follow_link(site: CurrentSite, link: str, request: Request) -> Response:
    """Needs no token."""
    copy, maker, stored = await run_in_threadpool(
        signed_links.followed, site.system, link, resuming=conditions.is_resume(request.headers)
    )
    return await copy_file(site, request, copy, maker.id, "link", stored)
