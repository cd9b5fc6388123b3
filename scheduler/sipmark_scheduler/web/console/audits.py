"""Audits over time, and what each found."""

from fastapi import APIRouter, Request, Response

from sipmark.jobs.contracts import Json, Status
from sipmark.ledger import search
from sipmark.ledger.paging import Window
from sipmark_scheduler.operations.audit import history
from sipmark_scheduler.web.access import READERS_ONLY
from sipmark_scheduler.web.console.pages import render
from sipmark_scheduler.web.parameters import AuditInPath, Paging, findings_page
from sipmark_scheduler.web.site import Here

router = APIRouter(dependencies=READERS_ONLY)

_AT_ONCE = 30


@router.get("/audits")
def audits_page(request: Request, site: Here, window: Paging) -> Response:
    with site.ledger.read() as db:
        page = search.find_audits(db, Window(window.cursor, _AT_ONCE))
        audits = [_with_amiss(history.summary(db, audit)) for audit in page.items]
    return render(request, "audits.html", page=page, audits=audits, slots=_AT_ONCE)


@router.get("/audits/{id}")
def audit_page(
    request: Request, site: Here, audit: AuditInPath, window: Paging, unchanged: bool = False
) -> Response:
    changes = [history.Change.SAME] if unchanged else list(history.CHANGES)
    with site.ledger.read() as db:
        page = findings_page(db, audit["audit"], changes, window)
    return render(request, "audit.html", audit=audit, page=page, unchanged=unchanged)


def _with_amiss(audit: Json) -> Json:
    counts = [*audit["copies"].items(), *audit["masters"].items()]
    amiss = sum(count for status, count in counts if status not in (Status.INTACT, "unchecked"))
    return audit | {"amiss": amiss}
