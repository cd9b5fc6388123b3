"""Uploading masters, and listing, correcting and withdrawing titles."""

from typing import Annotated, cast

from fastapi import APIRouter, Depends
from starlette.concurrency import run_in_threadpool

from sipmark.ledger.queue import batches
from sipmark.ledger.titles import Naming, find_masters, find_titles, to_order
from sipmark.ledger.tokens import Caller, Scope
from sipmark.records import Json
from sipmark_scheduler.operations import titles
from sipmark_scheduler.operations.views import record_view
from sipmark_scheduler.web import access, uploads
from sipmark_scheduler.web.access import Editor, Orderer, Viewer
from sipmark_scheduler.web.api import schemas
from sipmark_scheduler.web.errors import HttpError
from sipmark_scheduler.web.parameters import MasterId, Paging, Text, Wait
from sipmark_scheduler.web.site import CurrentSite

router = APIRouter(tags=["masters"])

Manager = Annotated[Caller, Depends(access.require_scope(Scope.MANAGE))]

_USUAL_WAIT = 3  # seconds; many HTTP clients give up after 5
_DETAILS = {
    "title": "Its name, in place of the one in the PDF.",
    "identifier": "Such as an ISBN. If a title has it already, this is its new edition.",
}


@router.post(
    "/v1/masters",
    status_code=201,
    response_model=schemas.Master,
    openapi_extra=uploads.openapi_body(several=False, required=True, **_DETAILS),
)
async def upload_master(
    site: CurrentSite, caller: Orderer, wait: Wait, form: uploads.Upload
) -> Json:
    """Store an unmarked PDF and prepare it. The same bytes give the same id. Scope: `order`."""
    (name, content), *more = uploads.files_in(form)
    if more:
        raise HttpError(422, "The request has more than one file", "Upload one master at a time.")
    details = {field: text for field in _DETAILS if (text := uploads.text_in(form, field))}
    master, job = await run_in_threadpool(
        titles.add_master, site.service, content, name, caller, cast(Naming, details)
    )
    if job:
        await site.wait_for(job, _USUAL_WAIT if wait is None else wait)
    return (await run_in_threadpool(access.master_for, site, caller, master)).as_json()


@router.get("/v1/masters", response_model=schemas.Page[schemas.Master])
def search_masters(site: CurrentSite, caller: Viewer, window: Paging, q: Text = None) -> Json:
    """Newest first. `q` is an id or identifier, or part of a title or file name.

    Scope: `order` for the token's uploads and the titles that have an identifier, `read` for all.
    """
    with site.ledger.read() as db:
        page = find_masters(db, window, caller, q)
    return {
        "items": [record_view(master, caller).as_json() for master in page.items],
        "next": page.next,
    }


@router.get("/v1/titles", response_model=schemas.Page[schemas.Title])
def search_titles(site: CurrentSite, caller: Viewer, window: Paging, q: Text = None) -> Json:
    """The same masters, as the editions of titles."""
    with site.ledger.read() as db:
        page = find_titles(db, window, caller, q)
    return {
        "items": [record_view(title, caller).as_json() for title in page.items],
        "next": page.next,
    }


@router.get("/v1/masters/{id}", response_model=schemas.Master)
def get_master(site: CurrentSite, caller: Viewer, id: MasterId) -> Json:
    """Scope: as for the list."""
    return access.master_for(site, caller, id).as_json()


@router.patch("/v1/masters/{id}", response_model=schemas.Master)
def change_title(
    site: CurrentSite, caller: Editor, id: MasterId, change: schemas.TitleChange
) -> Json:
    """Name or withdraw its title. Scope: `order` for the token's own, `manage` for any."""
    access.title_for(site, caller, id)
    given = change.model_dump(exclude_unset=True)
    withdrawn = given.pop("withdrawn", None)
    titles.change(site.ledger, caller, id, cast(Naming, given))
    if withdrawn is not None:
        titles.withdraw(site.ledger, caller, id, undo=not withdrawn)
    return access.master_for(site, caller, id).as_json()


@router.post("/v1/masters/{id}/current", response_model=schemas.Title)
def make_edition_current(site: CurrentSite, caller: Editor, id: MasterId) -> Json:
    """Orders by the title's identifier get this edition. Scope: as for naming."""
    access.title_for(site, caller, id)
    titles.make_current(site.ledger, caller, id)
    return access.title_for(site, caller, id).as_json()


@router.post("/v1/masters/{id}/move", response_model=schemas.Title)
def move_edition(site: CurrentSite, caller: Editor, id: MasterId, to: schemas.EditionMove) -> Json:
    """Make it the current edition of another title. Scope: as for naming, for both titles."""
    access.title_for(site, caller, id)
    with site.ledger.read() as db:
        other = to_order(db, caller, to.title)
    titles.move(site.ledger, caller, id, access.title_for(site, caller, other or "").id)
    return access.title_for(site, caller, id).as_json()


@router.post("/v1/masters/{id}/detach", status_code=204)
def detach_edition(site: CurrentSite, caller: Editor, id: MasterId) -> None:
    """Make it a title by itself, with no identifier. Scope: as for naming."""
    access.title_for(site, caller, id)
    titles.detach(site.ledger, caller, id)


@router.get("/v1/masters/{id}/purge", response_model=schemas.Losses)
def preview_purge(site: CurrentSite, caller: Manager, id: MasterId) -> Json:
    """What a purge of its title would take away. Nothing is changed. Scope: `manage`."""
    access.title_for(site, caller, id)
    return titles.losses(site.ledger, caller, id).as_json()


@router.post("/v1/masters/{id}/purge", status_code=202, response_model=schemas.Batch)
def purge_title(site: CurrentSite, caller: Manager, id: MasterId) -> Json:
    """Withdraw its title and free its files. Its copies never trace again. Scope: `manage`."""
    access.title_for(site, caller, id)
    batch = titles.purge(site.service, caller, id)
    with site.ledger.read() as db:
        return batches.summary(db, batch).as_json()
