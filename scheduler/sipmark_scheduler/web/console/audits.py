"""Audits that have ended, and what each found."""

from fastapi import APIRouter, Request, Response

from sipmark.jobs.kinds import Json
from sipmark.ledger import audits as history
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
        page = history.find_audits(db, Window(window.cursor, _AUDITS_PER_PAGE))
        audits = [_with_not_intact(history.summary(db, audit)) for audit in page.items]
    return render(request, "audits.html", page=page, audits=audits, slots=_AUDITS_PER_PAGE)


@router.get("/audits/{id}")
def audit_page(
    request: Request, site: CurrentSite, audit: AuditInPath, window: Paging, unchanged: bool = False
) -> Response:
    changes = [history.Change.SAME] if unchanged else list(history.CHANGES)
    with site.ledger.read() as db:
        page = history.findings_page(db, site.system.keyring, audit["audit"], changes, window)
    return render(request, "audit.html", audit=audit, page=page, unchanged=unchanged)


def _with_not_intact(audit: Json) -> Json:
    problems = history.problems(audit)
    return audit | {"not_intact": problems["copy"] + problems["master"]}
