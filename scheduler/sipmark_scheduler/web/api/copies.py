"""Ordering, finding and fetching copies."""

import math
import time
from datetime import UTC, datetime
from typing import Annotated, Any

from fastapi import APIRouter, Depends, Query, Request, Response

from sipmark.jobs.contracts import Json
from sipmark.ledger.access.tokens import Caller, Scope
from sipmark.ledger.search import CopySearch
from sipmark_scheduler.web import access, downloads, links
from sipmark_scheduler.web.access import READERS_ONLY, Downloader, Orderer
from sipmark_scheduler.web.api import shapes
from sipmark_scheduler.web.api.jobs import AS_JOB, accepted
from sipmark_scheduler.web.gate import DOWNLOADS
from sipmark_scheduler.web.parameters import Id, Paging, Text
from sipmark_scheduler.web.site import Here

router = APIRouter(tags=["copies"])

_AS_PDF: dict[str, Any] = {
    "response_class": Response,
    "responses": {200: {"content": {"application/pdf": {}}, "description": "The copy."}},
}
_Viewer = Annotated[Caller, Depends(access.needs(Scope.ORDER, Scope.READ))]


@router.post("/v1/copies", status_code=202, **AS_JOB)
def order_copy(
    site: Here,
    caller: Orderer,
    order: shapes.Order,
    response: Response,
    idempotency_key: shapes.IdempotencyKey = None,
) -> Json:
    """Order a copy with a number of its own. Scope: `order`."""
    with site.in_turn():
        job = site.service.order_copy(key=access.job_key(caller, idempotency_key), **dict(order))
    return accepted(site, caller, job, response)


@router.get("/v1/copies", response_model=shapes.Page[shapes.Copy], dependencies=READERS_ONLY)
def search_copies(
    site: Here,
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


@router.get("/v1/copies/{number}", response_model=shapes.Copy)
def get_copy(site: Here, caller: _Viewer, number: Id) -> Json:
    """The ledger's row. Scope: `order` for the token's own copies, `read` for any."""
    return access.copy_for(site, caller, number, anyones=Scope.READ)


@router.get("/v1/copies/{number}/file", **_AS_PDF)
def download_copy(site: Here, caller: Downloader, number: Id) -> Response:
    """Scope: `order` for the token's own copies, `download` for any."""
    return downloads.copy_file(access.copy_for(site, caller, number, anyones=Scope.DOWNLOAD))


@router.post("/v1/copies/{number}/links", status_code=201, response_model=shapes.Link)
def make_link(
    site: Here,
    caller: Downloader,
    number: Id,
    request: Request,
    order: shapes.LinkOrder | None = None,
) -> Json:
    """A link that downloads the copy with no token. Scope: as for the file."""
    copy = access.copy_for(site, caller, number, anyones=Scope.DOWNLOAD)
    downloads.check_made(copy)
    expiry = math.ceil(time.time()) + (order or shapes.LinkOrder()).seconds
    return {
        "url": site.origin(request) + DOWNLOADS + links.signed(site.system, copy, caller, expiry),
        "expires_at": datetime.fromtimestamp(expiry, UTC).isoformat(),
    }


@router.head(DOWNLOADS + "{link}", include_in_schema=False)
@router.get(DOWNLOADS + "{link}", openapi_extra={"security": []}, **_AS_PDF)
def follow_link(site: Here, link: str) -> Response:
    """Needs no token."""
    return downloads.copy_file(links.copy_behind(site.system, link))
