"""Tracing a found file, and keeping its case."""

from fastapi import APIRouter, Request, Response

from sipmark.ledger import cases as records
from sipmark.ledger import copies
from sipmark.ledger.cases import CaseStatus
from sipmark.ledger.paging import Window
from sipmark.ledger.queue.results import TraceRecord
from sipmark.ledger.tokens import Scope
from sipmark_scheduler.operations import cases
from sipmark_scheduler.web import access
from sipmark_scheduler.web.access import CaseEditor, Investigator, Tracer
from sipmark_scheduler.web.console.pages import Form, Upload, go_to, render
from sipmark_scheduler.web.parameters import Id, Paging, Text
from sipmark_scheduler.web.site import CurrentSite
from sipmark_scheduler.web.uploads import files_in, text_in

router = APIRouter()

_CASES_PER_PAGE = 20


@router.get("/traces")
def cases_page(
    request: Request,
    site: CurrentSite,
    caller: Investigator,
    window: Paging,
    q: Text = None,
    status: Text = None,
) -> Response:
    text, wanted = (q or "").strip(), next((s for s in CaseStatus if s == status), None)
    window = Window(window.cursor, _CASES_PER_PAGE)
    with site.ledger.read() as db:
        page = records.find(db, window, access.only_own(caller), text, wanted)
    return render(request, "traces.html", page=page, text=text, wanted=wanted, statuses=CaseStatus)


@router.post("/traces")
def start_trace(site: CurrentSite, caller: Tracer, form: Upload) -> Response:
    case = cases.open_case(
        site.service,
        caller,
        files_in(form),
        key=access.job_key(caller, None),
        source=text_in(form, "source"),
        found_at=text_in(form, "found_at"),
    )
    return go_to(f"/traces/{case}")


@router.get("/traces/{id}")
def case_page(request: Request, site: CurrentSite, caller: Investigator, id: Id) -> Response:
    case = access.case_for(site, caller, id, scope_for_all=Scope.READ)
    verdict = case.job.result_as(TraceRecord)
    with site.ledger.read() as db:
        named = [(match, copies.by_number(db, match.number)) for match in verdict.matches]
        entries = records.history(db, case.id)
        earlier_evidence = set(records.traces_with_evidence(db, case.id)) - {case.job.id}
    return render(
        request,
        "case.html",
        case=case,
        named=named,
        remark=_besides_leads(verdict),
        entries=entries,
        earlier_evidence=earlier_evidence,
        statuses=CaseStatus,
        may_change=caller.may(Scope.TRACE, Scope.MANAGE) and caller.may_change(case.token_id),
    )


@router.post("/traces/{id}")
def change_case(site: CurrentSite, caller: CaseEditor, id: Id, form: Form) -> Response:
    case = access.case_for(site, caller, id, scope_for_all=Scope.MANAGE)
    found_at = (text_in(form, "found_at") or "") if "found_at" in form else None
    wanted = cases.CaseChange(text_in(form, "note"), text_in(form, "status"), found_at)
    cases.change(site.ledger, caller, case.id, wanted)
    return go_to(f"/traces/{case.id}#saved")


@router.post("/traces/{id}/again")
def trace_again(site: CurrentSite, caller: Tracer, id: Id, form: Upload) -> Response:
    case = access.case_for(site, caller, id, scope_for_all=Scope.MANAGE)
    more, key = files_in(form, required=False), access.job_key(caller, None)
    source = text_in(form, "source")
    seconds = cases.MOST_RENDER_SECONDS if "longer" in form else None
    cases.trace_again(site.service, caller, case, more, source, key=key, render_seconds=seconds)
    return go_to(f"/traces/{case.id}")


def _besides_leads(verdict: TraceRecord) -> str:
    """Its reason, without the sentences that the page lists as leads."""
    remark = verdict.reason or ""
    for lead in verdict.leads:
        remark = remark.replace(lead.reason, "")
    return remark.strip()
