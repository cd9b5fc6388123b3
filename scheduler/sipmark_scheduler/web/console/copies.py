"""Copies: searching them, and each one's record, audit, leaks, links and downloads."""

from fastapi import APIRouter, Request, Response

from sipmark.ledger import audits, cases
from sipmark.ledger.copies import CopySearch
from sipmark.ledger.tokens import Scope
from sipmark_scheduler.operations import copies
from sipmark_scheduler.operations.views import record_view
from sipmark_scheduler.web import access, signed_links
from sipmark_scheduler.web.access import READERS_ONLY, Downloader, Editor, Revoker, Viewer
from sipmark_scheduler.web.console.pages import Form, go_to, link_order, render
from sipmark_scheduler.web.parameters import Id, Paging, Text
from sipmark_scheduler.web.site import CurrentSite

router = APIRouter()

_SHOWN = 50  # of a copy's leaks, links and downloads


@router.get("/copies", dependencies=READERS_ONLY)
def copies_page(
    request: Request,
    site: CurrentSite,
    window: Paging,
    q: Text = None,
    master: Text = None,
    partial: bool = False,
    people: bool = False,
) -> Response:
    wanted = CopySearch((q or "").strip(), master=master, partial=partial, only_people=people)
    found = copies.search_widening(site.ledger, wanted, window)
    with site.ledger.read() as db:
        numbers = [copy.number for copy in found.page.items if copy.number]
        checks, leaked = audits.latest_checks(db, numbers), cases.leaked_among(db, numbers)
    return render(
        request,
        "copies.html",
        page=found.page,
        wanted=wanted,
        widened=found.widened,
        is_mixed=found.is_mixed,
        checks=checks,
        leaked=leaked,
    )


@router.get("/copies/{number}")
def copy_page(request: Request, site: CurrentSite, caller: Viewer, number: Id) -> Response:
    copy = access.copy_for(site, caller, number, scope_for_all=Scope.READ)
    history = copies.copy_history(site.system, number, _SHOWN)
    reader = caller.may(Scope.READ)
    own = history.owner == caller.id and caller.may(Scope.ORDER)
    may_download = own or caller.may(Scope.DOWNLOAD)
    urls = {
        link.id: signed_links.url_of(site, request, caller, link)
        for link in history.links
        if may_download and link.token_id == caller.id and link.status == "valid"
    }
    return render(
        request,
        "copy.html",
        copy=record_view(copy, caller),
        urls=urls,
        may_download=may_download,
        may_change=own or caller.may(Scope.MANAGE),
        history=history,
        check=history.check if reader else None,
        leaks=history.leaks if reader else None,
    )


@router.post("/copies/{number}/retire")
def retire_copy(site: CurrentSite, caller: Editor, number: Id, form: Form) -> Response:
    copy = access.copy_for(site, caller, number, scope_for_all=Scope.MANAGE)
    copies.retire_copy(site.ledger, copy, retired="undo" not in form)
    return go_to(f"/copies/{number}")


@router.post("/copies/{number}/links")
def make_link(site: CurrentSite, caller: Downloader, number: Id, form: Form) -> Response:
    copy = access.copy_for(site, caller, number, scope_for_all=Scope.DOWNLOAD)
    copies.make_link(site.service, caller, copy, link_order(form).terms())
    return go_to(f"/copies/{number}#links")


@router.post("/links/{id}/revoke")
def revoke_link(site: CurrentSite, caller: Revoker, id: Id, _: Form) -> Response:
    copies.revoke_link(site.service, link := access.link_for(site, caller, id))
    return go_to(f"/copies/{link.number}#links")
