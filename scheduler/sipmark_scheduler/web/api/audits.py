"""Audits that have ended, their findings and their reports."""

from typing import Annotated

from fastapi import APIRouter, Query, Response
from fastapi.responses import StreamingResponse

from sipmark.ledger import audits
from sipmark.records import Json
from sipmark_scheduler.operations import audit_reports
from sipmark_scheduler.web import downloads
from sipmark_scheduler.web.access import READERS_ONLY
from sipmark_scheduler.web.api import schemas
from sipmark_scheduler.web.downloads import as_file
from sipmark_scheduler.web.parameters import AuditInPath, Paging, Text
from sipmark_scheduler.web.site import CurrentSite

router = APIRouter(tags=["audits"], dependencies=READERS_ONLY)


@router.get("/v1/audits", response_model=schemas.Page[schemas.Audit])
def search_audits(site: CurrentSite, window: Paging, q: Text = None) -> Json:
    """Newest first. `q` is any part of the label. Scope: `read`."""
    with site.ledger.read() as db:
        page = audits.find(db, window, q)
    return {"items": [audit.as_json() for audit in page.items], "next": page.next}


@router.get("/v1/audits/{id}", response_model=schemas.Audit)
def get_audit(audit: AuditInPath) -> Json:
    """Scope: `read`."""
    return audit.as_json()


@router.get("/v1/audits/{id}/findings", response_model=schemas.Page[schemas.Finding])
def list_findings(
    site: CurrentSite,
    audit: AuditInPath,
    window: Paging,
    change: Annotated[list[audits.Change] | None, Query()] = None,
) -> Json:
    """Found files first: all findings, or those with any of these changes. Scope: `read`."""
    with site.ledger.read() as db:
        changes = change or list(audits.Change)
        page = audits.findings_page(db, site.system.keyring, audit.id, changes, window)
    return {"items": [finding.as_json() for finding in page.items], "next": page.next}


@router.get("/v1/audits/{id}/report", **as_file("text/html", "One page."))
def get_audit_report(site: CurrentSite, audit: AuditInPath) -> Response:
    """Scope: `read`."""
    return downloads.report_page(audit_reports.html(site.system, audit.id))


@router.get("/v1/audits/{id}/report.csv", **as_file("text/csv", "Every finding."))
def get_audit_table(site: CurrentSite, audit: AuditInPath) -> Response:
    """Scope: `read`."""
    headers = downloads.attachment(f"audit-{audit.id}.csv")
    chunks = audit_reports.csv_chunks(site.system, audit.id)
    return StreamingResponse(chunks, headers=headers, media_type="text/csv")
