"""Downloading copies, with a token or through a link, and who has done so."""

from fastapi import APIRouter, Request, Response
from starlette.concurrency import run_in_threadpool

from sipmark.ledger import links
from sipmark.ledger.tokens import Scope
from sipmark.records import Json
from sipmark_scheduler.operations import copies as linking
from sipmark_scheduler.web import access, signed_links
from sipmark_scheduler.web.access import Downloader, Revoker, Viewer
from sipmark_scheduler.web.api import schemas
from sipmark_scheduler.web.downloads import as_file, copy_file
from sipmark_scheduler.web.middleware import DOWNLOADS
from sipmark_scheduler.web.parameters import Id
from sipmark_scheduler.web.site import CurrentSite

router = APIRouter(tags=["downloads"])

_MOST_DOWNLOADS = 500
_AS_PDF = as_file("application/pdf", "The copy, or the range that was asked for.", 206)


@router.get("/v1/copies/{number}/file", **_AS_PDF)
async def download_copy(
    site: CurrentSite, caller: Downloader, number: Id, request: Request
) -> Response:
    """Scope: `order` for the token's own copies, `download` for any."""
    copy = await run_in_threadpool(
        access.copy_for, site, caller, number, scope_for_all=Scope.DOWNLOAD
    )
    return await copy_file(site, request, copy, caller.id, "file")


@router.post("/v1/copies/{number}/links", status_code=201, response_model=schemas.Link)
def make_link(
    site: CurrentSite,
    caller: Downloader,
    number: Id,
    request: Request,
    order: schemas.LinkOrder | None = None,
) -> Json:
    """A link that downloads the copy with no token. Scope: as for the file."""
    copy = access.copy_for(site, caller, number, scope_for_all=Scope.DOWNLOAD)
    link = linking.make_link(site.service, caller, copy, (order or schemas.LinkOrder()).terms())
    return link.as_json() | {"url": signed_links.url_of(site, request, caller, link)}


@router.get("/v1/copies/{number}/links", response_model=schemas.Page[schemas.LinkState])
def list_links(site: CurrentSite, caller: Viewer, number: Id) -> Json:
    """Newest first, without addresses. Scope: `order` for its own copies, `read` for any."""
    access.copy_for(site, caller, number, scope_for_all=Scope.READ)
    with site.ledger.read() as db:
        return {"items": [link.as_json() for link in links.of_copy(db, number)], "next": None}


@router.delete("/v1/links/{id}", status_code=204)
def revoke_link(site: CurrentSite, caller: Revoker, id: Id) -> None:
    """Scope: `order` or `download` for the links that the token made, `manage` for any."""
    linking.revoke_link(site.service, access.link_for(site, caller, id))


@router.get("/v1/copies/{number}/downloads", response_model=schemas.Page[schemas.Download])
def list_downloads(site: CurrentSite, caller: Viewer, number: Id) -> Json:
    """The latest 500. Scope: `order` for the token's own copies, `read` for any."""
    access.copy_for(site, caller, number, scope_for_all=Scope.READ)
    with site.ledger.read() as db:
        latest = links.downloads_of(db, number, _MOST_DOWNLOADS)
    return {"items": [download.as_json() for download in latest], "next": None}


@router.get(DOWNLOADS + "{link}", openapi_extra={"security": []}, **_AS_PDF)
async def follow_link(site: CurrentSite, link: str, request: Request) -> Response:
    """Needs no token."""
    copy, maker, stored = await run_in_threadpool(signed_links.followed, site.system, link)
    return await copy_file(site, request, copy, maker.id, "link", stored)
