"""Traces, and the cases that they become."""

from typing import Annotated

from fastapi import APIRouter, Query, Request, Response
from starlette.concurrency import run_in_threadpool

from sipmark.ledger import cases as records
from sipmark.ledger.cases import CaseReport, CaseStatus
from sipmark.ledger.database import Connection
from sipmark.ledger.tokens import Caller, Scope
from sipmark.records import Json
from sipmark_scheduler.operations import cases
from sipmark_scheduler.operations.views import job_view
from sipmark_scheduler.web import access, uploads
from sipmark_scheduler.web.access import CaseEditor, Investigator, Tracer
from sipmark_scheduler.web.api import schemas
from sipmark_scheduler.web.api.jobs import AS_JOB, accepted
from sipmark_scheduler.web.parameters import Id, Paging, Text, Wait
from sipmark_scheduler.web.site import CurrentSite

router = APIRouter(tags=["cases"])

_Source = Annotated[
    str | None,
    Query(max_length=2000, description="Only this master: id, identifier, title or name."),
]
_RenderSeconds = Annotated[
    int | None,
    Query(ge=0, le=cases.MOST_RENDER_SECONDS, description="The time for pages without live text."),
]


@router.post(
    "/v1/traces",
    status_code=202,
    openapi_extra=uploads.openapi_body(several=True, found_at="Where it was found."),
    **AS_JOB,
)
async def trace(
    site: CurrentSite,
    caller: Tracer,
    form: uploads.Upload,
    request: Request,
    response: Response,
    wait: Wait,
    report: Annotated[bool, Query(description="Also make the report and the evidence.")] = False,
    source: _Source = None,
    render_seconds: _RenderSeconds = None,
    idempotency_key: schemas.IdempotencyKey = None,
) -> Json:
    """Name the copy behind a PDF, picture or archive. Several files count as one leak.

    The job's id is also that of its case. Scope: `trace`.
    """
    job = await run_in_threadpool(
        cases.open_case,
        site.service,
        caller,
        uploads.files_in(form),
        key=access.job_key(caller, idempotency_key),
        source=source,
        found_at=uploads.text_in(form, "found_at"),
        report=report,
        render_seconds=render_seconds,
    )
    return await accepted(site, request, caller, job, wait, response)


@router.get(
    "/v1/cases", response_model=schemas.Page[schemas.Case], response_model_exclude_unset=True
)
def search_cases(
    site: CurrentSite,
    caller: Investigator,
    window: Paging,
    q: Text = None,
    status: CaseStatus | None = None,
) -> Json:
    """Newest first. `q` is part of a file's name, a place, a note, or a named copy's record.

    Scope: `trace` for the token's own cases, `read` for any.
    """
    with site.ledger.read() as db:
        page = records.find(db, window, access.only_own(caller), q, status)
        return {"items": [_case_json(db, case, caller) for case in page.items], "next": page.next}


@router.get("/v1/cases/{id}", response_model=schemas.Case, response_model_exclude_unset=True)
def get_case(site: CurrentSite, caller: Investigator, id: Id) -> Json:
    """Scope: `trace` for the token's own cases, `read` for any."""
    case = access.case_for(site, caller, id, scope_for_all=Scope.READ)
    with site.ledger.read() as db:
        return _case_json(db, case, caller)


@router.patch("/v1/cases/{id}", response_model=schemas.Case, response_model_exclude_unset=True)
def change_case(site: CurrentSite, caller: CaseEditor, id: Id, change: schemas.CaseChange) -> Json:
    """Add a note, or set the place or status. Scope: `trace` for its own, `manage` for any."""
    case = access.case_for(site, caller, id, scope_for_all=Scope.MANAGE)
    found_at = (change.found_at or "") if "found_at" in change.model_fields_set else None
    wanted = cases.CaseChange(change.note, change.status, found_at)
    cases.change(site.ledger, caller, case.id, wanted)
    changed = access.case_for(site, caller, id, scope_for_all=Scope.MANAGE)
    with site.ledger.read() as db:
        return _case_json(db, changed, caller)


@router.post(
    "/v1/cases/{id}/traces",
    status_code=202,
    openapi_extra=uploads.openapi_body(several=True, required=False),
    **AS_JOB,
)
async def trace_again(
    site: CurrentSite,
    caller: Tracer,
    id: Id,
    form: uploads.Upload,
    request: Request,
    response: Response,
    wait: Wait,
    source: _Source = None,
    render_seconds: _RenderSeconds = None,
) -> Json:
    """Trace its stored files again, with any more. Scope: `trace`; for another's, `manage` too."""

    def start() -> int:
        case = access.case_for(site, caller, id, scope_for_all=Scope.MANAGE)
        more, key = uploads.files_in(form, required=False), access.job_key(caller, None)
        masters = cases.masters_called(site.service, source)
        return cases.trace_again(
            site.service, caller, case, more, masters, key=key, render_seconds=render_seconds
        )

    return await accepted(site, request, caller, await run_in_threadpool(start), wait, response)


def _case_json(db: Connection, case: CaseReport, caller: Caller) -> Json:
    return {
        "id": case.id,
        "found_at": case.found_at,
        "status": case.status.value,
        "created_at": case.created_at.isoformat(timespec="seconds"),
        "job": job_view(case.job, caller).as_json(),
        "history": [event.as_json() for event in records.history(db, case.id)],
    }
