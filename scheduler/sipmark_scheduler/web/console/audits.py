"""Audits that have ended, and what each found."""

from fastapi import APIRouter, Request, Response

from sipmark.ledger import audits
from sipmark.ledger.paging import Window
from sipmark_scheduler.web.access import READERS_ONLY
from sipmark_scheduler.web.console.pages import render
from sipmark_scheduler.web.parameters import AuditInPath, Paging
from sipmark_scheduler.web.site import CurrentSite

router = APIRouter(dependencies=READERS_ONLY)

_AUDITS_PER_PAGE = 30


@router.get("/audits")
def audits_page(request: Request, site: CurrentSite, window: Paging) -> Response:
    with site.ledger.read() as db:
        page = audits.find(db, Window(window.cursor, _AUDITS_PER_PAGE))
    return render(request, "audits.html", page=page, audits=page.items, slots=_AUDITS_PER_PAGE)


@router.get("/audits/{id}")
def audit_page(
    request: Request, site: CurrentSite, audit: AuditInPath, window: Paging, unchanged: bool = False
) -> Response:
    changes = [audits.Change.SAME] if unchanged else list(audits.CHANGES)
    with site.ledger.read() as db:
        page = audits.findings_page(db, site.system.keyring, audit.id, changes, window)
    return render(request, "audit.html", audit=audit, page=page, unchanged=unchanged)
