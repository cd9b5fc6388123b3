"""Correcting a title's editions, and withdrawing or purging it.

Each form says which state of the title its page showed, and does nothing to another.
"""

import hashlib
from typing import Annotated

from fastapi import APIRouter, Depends, Request, Response
from starlette.datastructures import FormData

from sipmark.ledger.paging import Window
from sipmark.ledger.titles import Title, find_titles, may_change
from sipmark.ledger.tokens import Caller, Scope
from sipmark_scheduler.operations import titles
from sipmark_scheduler.operations.views import record_view
from sipmark_scheduler.web import access
from sipmark_scheduler.web.access import Editor
from sipmark_scheduler.web.console.pages import Form, go_to, render
from sipmark_scheduler.web.errors import HttpError
from sipmark_scheduler.web.parameters import MasterId, Text
from sipmark_scheduler.web.site import CurrentSite, Site

router = APIRouter()

Manager = Annotated[Caller, Depends(access.require_scope(Scope.MANAGE))]

_TITLES_OFFERED = 20  # others are found by the search


def state_of_title(*shown: Title) -> str:
    """It changes with the titles' editions, or with which one is current."""
    state = [(title.id, [edition.id for edition in title.editions]) for title in shown]
    return hashlib.sha256(repr(state).encode()).hexdigest()


def _check_unchanged(form: FormData, *now: Title) -> None:
    if form.get("seen") != state_of_title(*now):
        cause = "The title's editions have changed since that page was shown"
        raise HttpError(409, cause, "Nothing more was done. Open the title again, and look.")


@router.post("/titles/{id}/current")
def make_current(site: CurrentSite, caller: Editor, id: MasterId, form: Form) -> Response:
    if (title := access.title_for(site, caller, id)).editions[0].id != id:
        _check_unchanged(form, title)
        titles.make_current(site.ledger, caller, id)
    return go_to(f"/titles/{id}")


@router.post("/titles/{id}/detach")
def detach(site: CurrentSite, caller: Editor, id: MasterId, form: Form) -> Response:
    if (title := access.title_for(site, caller, id)).editions[1:]:
        _check_unchanged(form, title)
        titles.detach(site.ledger, caller, id)
    return go_to(f"/titles/{id}")


@router.get("/titles/{id}/move")
def move_page(
    request: Request,
    site: CurrentSite,
    caller: Editor,
    id: MasterId,
    to: Text = None,
    q: Text = None,
    uploaded: bool = False,
) -> Response:
    """Offers titles to move an edition to, and then says what moving it to one would do."""
    title = access.title_for(site, caller, id)
    target = access.title_for(site, caller, to) if to else None
    if target and target.first_edition == title.first_edition:
        return go_to(f"/titles/{id}")
    return render(
        request,
        "move.html",
        title=title,
        edition=next(edition for edition in title.editions if edition.id == id),
        target=target,
        seen=target and state_of_title(title, target),
        offered=[] if target else _other_titles(site, caller, title, (q or "").strip()),
        text=q or "",
        uploaded=uploaded,
    )


def _other_titles(site: Site, caller: Caller, own: Title, text: str) -> list[Title]:
    with site.ledger.read() as db:
        return [
            record_view(title, caller)
            for title in find_titles(db, Window(None, _TITLES_OFFERED), caller, text).items
            if title.first_edition != own.first_edition
            and not (title.withdrawn or title.status == "refused")
            and may_change(db, caller, title.id)
        ]


@router.post("/titles/{id}/move")
def move(site: CurrentSite, caller: Editor, id: MasterId, form: Form) -> Response:
    title = access.title_for(site, caller, id)
    target = access.title_for(site, caller, str(form.get("to", "")))
    if target.first_edition != title.first_edition:
        _check_unchanged(form, title, target)
        titles.move(site.ledger, caller, id, target.id)
    return go_to(f"/titles/{id}")


@router.post("/titles/{id}/withdraw")
def withdraw(site: CurrentSite, caller: Editor, id: MasterId, form: Form) -> Response:
    _check_unchanged(form, access.title_for(site, caller, id))
    titles.withdraw(site.ledger, caller, id, undo="undo" in form)
    return go_to(f"/titles/{id}")


@router.get("/titles/{id}/purge")
def purge_page(request: Request, site: CurrentSite, caller: Manager, id: MasterId) -> Response:
    return _purge_page(request, site, caller, id, changed=False)


@router.post("/titles/{id}/purge")
def purge(
    request: Request, site: CurrentSite, caller: Manager, id: MasterId, form: Form
) -> Response:
    """Only if it would lose exactly what the page said."""
    title = access.title_for(site, caller, id)
    if not (losses := titles.losses(site.ledger, caller, id)).editions:
        return go_to(f"/titles/{id}")
    if (form.get("seen"), form.get("copies")) != (state_of_title(title), str(losses.copies)):
        return _purge_page(request, site, caller, id, changed=True)
    return go_to(f"/batches/{titles.purge(site.service, caller, id)}")


def _purge_page(
    request: Request, site: Site, caller: Caller, master: str, *, changed: bool
) -> Response:
    title = access.title_for(site, caller, master)
    return render(
        request,
        "purge.html",
        status=409 if changed else 200,
        title=title,
        losses=titles.losses(site.ledger, caller, master),
        seen=state_of_title(title),
        changed=changed,
    )
