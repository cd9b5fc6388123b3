"""Tracing a found file, and keeping its case."""

from contextlib import suppress

from fastapi import APIRouter, Request, Response

from sipmark.ledger import cases as records
from sipmark.ledger import titles
from sipmark.ledger.cases import CaseStatus
from sipmark.ledger.paging import Window
from sipmark.ledger.queue.results import TraceRecord
from sipmark.ledger.tokens import Scope
from sipmark_scheduler.operations import cases
from sipmark_scheduler.web import access, downloads
from sipmark_scheduler.web.access import CaseEditor, Investigator, Tracer
from sipmark_scheduler.web.api.jobs import get_evidence
from sipmark_scheduler.web.console.pages import Form, Upload, edited, go_to, render
from sipmark_scheduler.web.parameters import Id, Paging, Text
from sipmark_scheduler.web.site import CurrentSite
from sipmark_scheduler.web.uploads import files_in, text_in

router = APIRouter()

_CASES_PER_PAGE = 20
_TITLES_OFFERED = 500  # the newest; a longer list is quicker to search by typing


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
        listed = [cases.summary(db, site.system.keyring, case) for case in page.items]
    return render(
        request,
        "traces.html",
        page=page,
        listed=listed,
        text=text,
        wanted=wanted,
        statuses=CaseStatus,
    )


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
        summary = cases.summary(db, site.system.keyring, case)
        names = titles.names(db, [*case.masters, *(shown.master for shown in verdict.titles)])
        choices = titles.names_to_choose_from(db, caller, _TITLES_OFFERED)
        outdated = cases.has_outdated_evidence(db, case)
        entries = records.history(db, case.id)
        earlier_evidence = set(records.traces_with_evidence(db, case.id)) - {case.job.id}
    return render(
        request,
        "case.html",
        case=case,
        named=summary.named,
        places=[place for place in summary.places if place != case.found_at],
        names=names,
        tried=list(dict.fromkeys(names[each].title for each in case.masters if each in names)),
        choices=choices,
        has_more_choices=len(choices) == _TITLES_OFFERED or not caller.may(Scope.READ),
        file_ids={cases.file_id(place): place for place in case.files},
        outdated=outdated,
        remark=_besides_leads(verdict),
        entries=entries,
        earlier_evidence=earlier_evidence,
        statuses=CaseStatus,
        may_change=caller.may(Scope.TRACE, Scope.MANAGE) and caller.may_change(case.token_id),
    )


@router.post("/traces/{id}")
def change_case(site: CurrentSite, caller: CaseEditor, id: Id, form: Form) -> Response:
    case = access.case_for(site, caller, id, scope_for_all=Scope.MANAGE)
    changed = edited(form, "status", "found_at")
    found_at = (changed["found_at"] or "") if "found_at" in changed else None
    wanted = cases.CaseChange(text_in(form, "note"), changed.get("status"), found_at)
    cases.change(site.ledger, caller, case.id, wanted)
    return go_to(f"/traces/{case.id}#saved")


@router.post("/traces/{id}/again")
def trace_again(site: CurrentSite, caller: Tracer, id: Id, form: Upload) -> Response:
    case = access.case_for(site, caller, id, scope_for_all=Scope.MANAGE)
    more, key = files_in(form, required=False), access.job_key(caller, None)
    masters = cases.masters_called(site.service, text_in(form, "source"))
    if not masters and (chosen := text_in(form, "title")):
        masters = [edition.id for edition in access.title_for(site, caller, chosen).editions]
    if "title" not in form and "source" not in form:  # a button that leaves the choice as it is
        masters = list(case.masters) or None
    seconds = cases.MOST_RENDER_SECONDS if "longer" in form else None
    without = text_in(form, "without")
    with suppress(cases.StillTracingError):  # a second click, or a colleague's
        cases.trace_again(
            site.service, caller, case, more, masters,
            key=key, without=without, render_seconds=seconds,
        )  # fmt: skip
    return go_to(f"/traces/{case.id}")


@router.get("/traces/{id}/report")
def save_report(site: CurrentSite, caller: Investigator, id: Id) -> Response:
    case = access.case_for(site, caller, id, scope_for_all=Scope.READ)
    report = get_evidence(site, caller, case.job.id)
    report.headers.update(downloads.attachment(f"case-{case.id}.html"))
    return report


def _besides_leads(verdict: TraceRecord) -> str:
    """Its reason, without the sentences that the page lists as leads."""
    remark = verdict.reason or ""
    for lead in verdict.leads:
        remark = remark.replace(lead.reason, "")
    return remark.strip()
