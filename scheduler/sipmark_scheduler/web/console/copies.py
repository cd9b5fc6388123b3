"""Searching provenance."""

from dataclasses import replace

from fastapi import APIRouter, Request, Response

from sipmark.ledger.access.tokens import OPERATOR, Scope
from sipmark.ledger.search import CopySearch
from sipmark_scheduler.web import access
from sipmark_scheduler.web.console.pages import render
from sipmark_scheduler.web.parameters import Id, Paging, Text
from sipmark_scheduler.web.site import Here

router = APIRouter(dependencies=access.READERS_ONLY)


@router.get("/copies")
def copies_page(
    request: Request, site: Here, window: Paging, q: Text = None, partial: bool = False
) -> Response:
    wanted = CopySearch((q or "").strip(), partial=partial)
    with site.ledger.read() as db:
        page = wanted.run(db, window)
        if widened := bool(wanted.text and not (page.items or partial or window.cursor)):
            wanted = replace(wanted, partial=True)
            page = wanted.run(db, window)
    return render(request, "copies.html", page=page, wanted=wanted, widened=widened)


@router.get("/copies/{number}")
def copy_page(request: Request, site: Here, number: Id) -> Response:
    copy = access.copy_for(site, OPERATOR, number, anyones=Scope.READ)
    return render(request, "copy.html", copy=copy, ordered_by=access.ordered_by(site, number))
