"""Audits that have ended, and what each found."""

from fastapi import APIRouter, Request, Response

from sipmark.ledger import audits
from sipmark.ledger.audits import Change, Section
from sipmark.ledger.paging import Window
from sipmark_scheduler.operations import audit_reports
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
        left = [audits.as_left(db, audit) for audit in page.items]
    return render(request, "audits.html", page=page, audits=left, slots=_AUDITS_PER_PAGE)


@router.get("/audits/{id}")
def audit_page(
    request: Request,
    site: CurrentSite,
    audit: AuditInPath,
    window: Paging,
    part: Section | None = None,
) -> Response:
    """The first page of each section, or any page of one."""
    keyring, window = site.system.keyring, window if part else Window(None, window.limit)
    with site.ledger.read() as db:
        sizes = audits.section_sizes(db, audit)
        pages = {
            section: audits.findings_page(db, keyring, audit.id, list(Change), window, section)
            for section in sizes
            if part in (None, section)
        }
        left = audits.as_left(db, audit)
    return render(
        request,
        "audit.html",
        audit=left,
        pages=pages,
        part=part,
        headings=audit_reports.HEADINGS,
        headline=audit_reports.headline(audit, sizes),
        strangers=audit_reports.strangers_line(audit),
    )
