"""Issuing copies to a list."""

import base64
import secrets
from typing import Annotated

from fastapi import APIRouter, Query, Request, Response

from sipmark.errors import RefusedError, UsageError
from sipmark.jobs.contracts import Json
from sipmark.ledger.access.tokens import Caller
from sipmark.ledger.paging import Window
from sipmark.ledger.provenance import titles
from sipmark_scheduler.lists import ColumnNeededError
from sipmark_scheduler.operations import issuing
from sipmark_scheduler.operations.mark import stamps
from sipmark_scheduler.operations.mark.plan import requests_for
from sipmark_scheduler.operations.views import record_view
from sipmark_scheduler.web import access, uploads
from sipmark_scheduler.web.access import Orderer
from sipmark_scheduler.web.console.draft import MOST_LIST_MB, Draft, IssueForm
from sipmark_scheduler.web.console.forms import go_to
from sipmark_scheduler.web.console.rendering import render
from sipmark_scheduler.web.site import CurrentSite, Site

router = APIRouter()

_TITLES_OFFERED = 100


@router.get("/issue")
def issue_page(
    request: Request,
    site: CurrentSite,
    caller: Orderer,
    master: Annotated[list[str] | None, Query(max_length=_TITLES_OFFERED)] = None,
) -> Response:
    return _page(request, site, caller, Draft(tuple(master or ())), "", {})


@router.post("/issue")
def issue(request: Request, site: CurrentSite, caller: Orderer, form: IssueForm) -> Response:
    """Shows what would be issued. Only a draft that was shown, and is unchanged, is issued."""
    draft, action = Draft.of(form), form.get("action")
    search, review = uploads.text_in(form, "q") or "", Json()
    if action in ("find", "remove"):
        return _page(request, site, caller, draft, search, review)
    try:
        read = draft.read_list()
        review |= {"list": read, "headings": read.headings}  # shown whatever else is wrong
        chosen = [access.master_for(site, caller, master) for master in draft.masters]
        issuing.check_batch(chosen, len(read.recipients))
        wanted = requests_for(read, draft.common())
        if action == "issue" and form.get("reviewed") == draft.digest:
            key = access.job_key(caller, f"{form.get('nonce')} {draft.digest}")
            breaking = draft.break_signatures
            batch = issuing.issue(
                site.service, chosen, wanted, caller=caller, key=key, break_signatures=breaking
            )
            return go_to(f"/batches/{batch}")
        if draft.stamp:
            picture = stamps.preview(site.system, chosen[0]["id"], wanted[0])
            review["preview"] = base64.b64encode(picture).decode()
            review["line"] = stamps.line_of(wanted[0])
        review |= {"chosen": chosen, "changed": action == "issue", "nonce": secrets.token_hex(16)}
    except (UsageError, RefusedError) as error:
        review["problem"] = f"{error.cause.rstrip('.')}. {_remedy(error)}"
        if isinstance(error, ColumnNeededError):
            review["headings"] = error.headings
    return _page(request, site, caller, draft, search, review)


def _page(
    request: Request, site: Site, caller: Caller, draft: Draft, search: str, review: Json
) -> Response:
    with site.ledger.read() as db:
        page = titles.find_titles(db, Window(None, _TITLES_OFFERED), caller, search[:2000])
    offered = {t["id"]: record_view(t, caller) for t in page.items if issuing.is_issuable(t)}
    others = [access.master_for(site, caller, id) for id in draft.masters if id not in offered]
    return render(
        request,
        "issue.html",
        status=422 if "problem" in review else 200,
        draft=draft,
        offered=[*others, *offered.values()],
        searchable=bool(page.next or search),
        search=search,
        review=review,
        pasted="" if draft.file_name else draft.content.decode(),
        carried=base64.b64encode(draft.content).decode() if draft.file_name else "",
        most_mb=MOST_LIST_MB,
    )


def _remedy(error: UsageError | RefusedError) -> str:
    needs_column = isinstance(error, ColumnNeededError) and error.headings
    return "Choose the column of names, and check again." if needs_column else error.remedy
