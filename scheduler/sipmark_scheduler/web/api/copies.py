"""Ordering, finding and retiring copies."""

from typing import Annotated

from fastapi import APIRouter, Query, Request, Response
from starlette.concurrency import run_in_threadpool

from sipmark.ledger.copies import CopySearch
from sipmark.ledger.tokens import Scope
from sipmark.records import CopyRequest, Json
from sipmark_scheduler.operations import copies, issuing
from sipmark_scheduler.operations.views import record_view
from sipmark_scheduler.web import access
from sipmark_scheduler.web.access import Editor, Orderer, Viewer
from sipmark_scheduler.web.api import schemas
from sipmark_scheduler.web.api.jobs import AS_JOB, accepted
from sipmark_scheduler.web.parameters import Id, Paging, Text, Wait
from sipmark_scheduler.web.site import CurrentSite

router = APIRouter(tags=["copies"])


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
