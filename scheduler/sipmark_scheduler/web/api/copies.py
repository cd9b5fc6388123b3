"""Uploading masters, and ordering, finding and downloading copies."""

import math
import time
from datetime import UTC, datetime
from typing import Annotated, Any

from fastapi import APIRouter, Depends, Query, Request, Response

from sipmark.jobs.contracts import Json
from sipmark.ledger.access.tokens import Caller, Scope
from sipmark.ledger.provenance.search import CopySearch
from sipmark_scheduler.web import access, credentials, downloads, uploads
from sipmark_scheduler.web.access import READERS_ONLY, Downloader, Orderer
from sipmark_scheduler.web.api import schemas
from sipmark_scheduler.web.api.jobs import AS_JOB, accepted
from sipmark_scheduler.web.errors import HttpError
from sipmark_scheduler.web.middleware import DOWNLOADS
from sipmark_scheduler.web.parameters import Id, Paging, Text
from sipmark_scheduler.web.site import CurrentSite

masters_router = APIRouter(tags=["masters"])

_HEADER_WITHIN = 4096
router = APIRouter(tags=["copies"])

_AS_PDF: dict[str, Any] = {
    "response_class": Response,
    "responses": {200: {"content": {"application/pdf": {}}, "description": "The copy."}},
}
_Viewer = Annotated[Caller, Depends(access.require_scope(Scope.ORDER, Scope.READ))]


@masters_router.post(
    "/v1/masters",
    status_code=201,
    response_model=schemas.Master,
    openapi_extra=uploads.openapi_body(several=False),
)
def upload_master(site: CurrentSite, _: Orderer, form: uploads.Upload) -> Json:
    """Store an unmarked PDF. The same bytes give the same id. Scope: `order`."""
    file, *more = uploads.files_in(form)
    if more:
        raise HttpError(422, "The request has more than one file", "Upload one master at a time.")
    # A server does not parse strangers' PDFs: any deeper problem is for a confined worker to find.
    if not (head := file.file.read(_HEADER_WITHIN)):
        raise HttpError(422, "The file is empty", "Export or download it again.")
    if b"%PDF-" not in head:
        raise HttpError(422, "The file is not a PDF", "Export it as one.")
    file.file.seek(0)
    return {"id": site.service.add_master(file.file, uploads.name_of(file))}


@router.post("/v1/copies", status_code=202, **AS_JOB)
def order_copy(
    site: CurrentSite,
    caller: Orderer,
    order: schemas.Order,
    response: Response,
    idempotency_key: schemas.IdempotencyKey = None,
) -> Json:
    """Order a copy with a number of its own. Scope: `order`."""
    with site.write_lock():
        job = site.service.order_copy(key=access.job_key(caller, idempotency_key), **dict(order))
    return accepted(site, caller, job, response)


@router.get("/v1/copies", response_model=schemas.Page[schemas.Copy], dependencies=READERS_ONLY)
def search_copies(
    site: CurrentSite,
    window: Paging,
    q: Text = None,
    number: int | None = None,
    recipient: Text = None,
    identifier: Text = None,
    title: Text = None,
    master: Text = None,
    partial: Annotated[bool, Query(description="Match any part of a name. Slower.")] = False,
) -> Json:
    """Newest first. `q` is a number, recipient, identifier, file name or title. Scope: `read`."""
    wanted = CopySearch(q, number, recipient, identifier, title, master, partial)
    with site.ledger.read() as db:
        return vars(wanted.run(db, window))


@router.get("/v1/copies/{number}", response_model=schemas.Copy)
def get_copy(site: CurrentSite, caller: _Viewer, number: Id) -> Json:
    """The ledger's row. Scope: `order` for the token's own copies, `read` for any."""
    return access.copy_for(site, caller, number, scope_for_all=Scope.READ)


@router.get("/v1/copies/{number}/file", **_AS_PDF)
def download_copy(site: CurrentSite, caller: Downloader, number: Id) -> Response:
    """Scope: `order` for the token's own copies, `download` for any."""
    return downloads.copy_file(access.copy_for(site, caller, number, scope_for_all=Scope.DOWNLOAD))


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
    downloads.check_made(copy)
    expiry = math.ceil(time.time()) + (order or schemas.LinkOrder()).seconds
    link = credentials.signed_link(site.system, copy, caller, expiry)
    return {
        "url": site.origin(request) + DOWNLOADS + link,
        "expires_at": datetime.fromtimestamp(expiry, UTC).isoformat(),
    }


@router.head(DOWNLOADS + "{link}", include_in_schema=False)
@router.get(DOWNLOADS + "{link}", openapi_extra={"security": []}, **_AS_PDF)
def follow_link(site: CurrentSite, link: str) -> Response:
    """Needs no token."""
    return downloads.copy_file(credentials.copy_of_link(site.system, link))
