"""Copies: searching them, and each one's record, audit, leaks, links and downloads."""

from dataclasses import replace

from fastapi import APIRouter, Request, Response

from sipmark.jobs.contracts import Json
from sipmark.ledger.access import links, tokens
from sipmark.ledger.access.tokens import Scope
from sipmark.ledger.audits import history
from sipmark.ledger.cases import leaks
from sipmark.ledger.provenance import retention
from sipmark.ledger.provenance.search import CopySearch
from sipmark_scheduler.operations import retiring
from sipmark_scheduler.operations.views import record_view
from sipmark_scheduler.web import access, signed_links
from sipmark_scheduler.web.access import READERS_ONLY, Downloader, Editor, Revoker, Viewer
from sipmark_scheduler.web.api import links as api
from sipmark_scheduler.web.console.batches import link_order
from sipmark_scheduler.web.console.forms import Form, go_to
from sipmark_scheduler.web.console.rendering import render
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
) -> Response:
    wanted = CopySearch((q or "").strip(), master=master, partial=partial)
    with site.ledger.read() as db:
        page = wanted.run(db, window)
        if widened := bool(wanted.text and not (page.items or partial or window.cursor)):
            wanted = replace(wanted, partial=True)
            page = wanted.run(db, window)
        numbers = [copy["number"] for copy in page.items if copy["number"]]
        checks, leaked = history.latest_checks(db, numbers), leaks.among(db, numbers)
    context: Json = {"wanted": wanted, "widened": widened, "checks": checks, "leaked": leaked}
    return render(request, "copies.html", page=page, **context)


@router.get("/copies/{number}")
def copy_page(request: Request, site: CurrentSite, caller: Viewer, number: Id) -> Response:
    copy = access.copy_for(site, caller, number, scope_for_all=Scope.READ)
    with site.ledger.read() as db:
        owner, names = retention.owner(db, number), tokens.names(db)
        shown: Json = {
            "kept": retention.is_kept(db, number),
            "downloads": links.downloads_of(db, number, _SHOWN),
            "check": history.latest_checks(db, [number]).get(number),
            "leaks": leaks.of_copy(db, number, _SHOWN),
        }
        its_links = links.of_copy(db, number)[:_SHOWN]
    if not caller.may(Scope.READ):
        shown |= {"check": None, "leaks": None}
    own = owner == caller.id and caller.may(Scope.ORDER)
    may_download = own or caller.may(Scope.DOWNLOAD)
    urls = {
        link.id: signed_links.url_of(site, request, caller, link)
        for link in its_links
        if may_download and link.token_id == caller.id and link.status == "valid"
    }
    return render(
        request,
        "copy.html",
        copy=record_view(copy, caller),
        ordered_by=None if owner is None else names.get(owner),
        links=its_links,
        urls=urls,
        names=names,
        may_download=may_download,
        may_change=own or caller.may(Scope.MANAGE),
        **shown,
    )


@router.post("/copies/{number}/retire")
def retire_copy(site: CurrentSite, caller: Editor, number: Id, form: Form) -> Response:
    copy = access.copy_for(site, caller, number, scope_for_all=Scope.MANAGE)
    retiring.retire_copy(site.ledger, copy, retired="undo" not in form)
    return go_to(f"/copies/{number}")


@router.post("/copies/{number}/links")
def make_link(
    request: Request, site: CurrentSite, caller: Downloader, number: Id, form: Form
) -> Response:
    api.make_link(site, caller, number, request, link_order(form))
    return go_to(f"/copies/{number}#links")


@router.post("/links/{id}/revoke")
def revoke_link(site: CurrentSite, caller: Revoker, id: Id, _: Form) -> Response:
    api.revoke_link(site, caller, id)
    return go_to(f"/copies/{access.link_for(site, caller, id).number}#links")
