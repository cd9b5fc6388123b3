"""Issuing copies to a list. The form carries everything, so nothing is kept before the order."""

import base64
import hashlib
import secrets
from collections.abc import AsyncIterator
from dataclasses import astuple, dataclass, replace
from typing import Annotated, Self

from fastapi import APIRouter, Depends, Query, Request, Response
from starlette.datastructures import FormData

from sipmark.errors import RefusedError, UsageError
from sipmark.jobs.contracts import Json
from sipmark.ledger.access.tokens import Caller
from sipmark.ledger.paging import Window
from sipmark.ledger.provenance import titles
from sipmark_scheduler.lists import ColumnNeededError, read_list
from sipmark_scheduler.operations import issuing
from sipmark_scheduler.operations.mark import stamps
from sipmark_scheduler.operations.mark.orders import CopyRequest
from sipmark_scheduler.operations.mark.plan import requests_for
from sipmark_scheduler.operations.views import record_view
from sipmark_scheduler.web import access, uploads
from sipmark_scheduler.web.access import Orderer
from sipmark_scheduler.web.console.forms import check_form_token, go_to
from sipmark_scheduler.web.console.rendering import render, title_name
from sipmark_scheduler.web.errors import HttpError
from sipmark_scheduler.web.middleware import state_of
from sipmark_scheduler.web.site import CurrentSite, Site

router = APIRouter()

_MOST_LIST_MB = 5
_TITLES_OFFERED = 100
_MOST_FIELDS = 1000
_PASTED = "The list"
_ISSUABLE = ("ready", "preparing", "unprepared")


@dataclass(frozen=True)
class Draft:
    """What the form says so far."""

    masters: tuple[str, ...] = ()
    content: bytes = b""  # of the list
    file_name: str = ""  # empty if the list was pasted
    column: str = ""
    stamp: str = ""
    stamp_pages: str = "all"
    keep_images: bool = False
    break_signatures: bool = False

    @classmethod
    def of(cls, form: FormData) -> Self:
        def text(name: str) -> str:
            return uploads.text_in(form, name) or ""

        file_name, content = _list_in(form)
        return cls(
            tuple(dict.fromkeys(map(str, form.getlist("master")))),
            content,
            file_name,
            # A heading that was chosen for another list may mean something else in this one.
            text("column") if text("column_of") == _digest(content) else "",
            text("stamp"),
            text("stamp_pages") or "all",
            "keep_images" in form,
            "break_signatures" in form,
        )

    @property
    def digest(self) -> str:
        return _digest(repr(astuple(replace(self, masters=tuple(sorted(self.masters))))).encode())

    def common(self) -> CopyRequest:
        stamp, pages = (self.stamp, self.stamp_pages) if self.stamp else (None, None)
        return CopyRequest(stamp=stamp, stamp_pages=pages, keep_images=self.keep_images)


async def _received(request: Request) -> AsyncIterator[FormData]:
    state, most = state_of(request), 2 * _MOST_LIST_MB << 20  # a file comes back in base64
    state.most_bytes, state.limit = 2 * most, f"{_MOST_LIST_MB} MB"
    async with request.form(max_files=1, max_fields=_MOST_FIELDS, max_part_size=most) as form:
        yield check_form_token(request, form)


@router.get("/issue")
def issue_page(
    request: Request,
    site: CurrentSite,
    caller: Orderer,
    master: Annotated[list[str] | None, Query(max_length=_TITLES_OFFERED)] = None,
) -> Response:
    return _page(request, site, caller, Draft(tuple(master or ())), "", {})


@router.post("/issue")
def issue(
    request: Request,
    site: CurrentSite,
    caller: Orderer,
    form: Annotated[FormData, Depends(_received)],
) -> Response:
    """Shows what would be issued. Only a draft that was shown, and is unchanged, is issued."""
    draft, action = Draft.of(form), form.get("action")
    search, review = uploads.text_in(form, "q") or "", Json()
    if action in ("find", "remove"):
        return _page(request, site, caller, draft, search, review)
    try:
        chosen, wanted = _read(site, caller, draft, review)
        if action == "issue" and form.get("reviewed") == draft.digest:
            key = access.job_key(caller, f"{form.get('nonce')} {draft.digest}")
            return go_to(f"/batches/{_issue(site, caller, draft, chosen, wanted, key)}")
        if draft.stamp:
            review["preview"] = base64.b64encode(
                stamps.preview(site.system, chosen[0]["id"], wanted[0])
            ).decode()
            review["line"] = stamps.line_of(wanted[0])
        review |= {"chosen": chosen, "changed": action == "issue", "nonce": secrets.token_hex(16)}
    except (UsageError, RefusedError) as error:
        review["problem"] = f"{error.cause.rstrip('.')}. {_remedy(error)}"
        if isinstance(error, ColumnNeededError):
            review["headings"] = error.headings
    return _page(request, site, caller, draft, search, review)


def _read(
    site: Site, caller: Caller, draft: Draft, review: Json
) -> tuple[list[Json], list[CopyRequest]]:
    """Notes in `review` how the list was read, so that it is shown whatever else is wrong."""
    if not draft.content.strip():
        raise UsageError("There is no list", "Paste one, or choose a file.")
    read = read_list(draft.content, draft.file_name or _PASTED, draft.column or None)
    review |= {"list": read, "headings": read.headings}
    if not draft.masters:
        raise UsageError("No title is chosen", "Tick at least one.")
    issuing.check_size(len(draft.masters), len(read.recipients))
    chosen = [access.master_for(site, caller, master) for master in draft.masters]
    if unready := next((each for each in chosen if each["status"] not in _ISSUABLE), None):
        raise RefusedError(f"{title_name(unready)} is not ready", "See why under Titles.")
    return chosen, requests_for(read, draft.common())


def _issue(
    site: Site,
    caller: Caller,
    draft: Draft,
    chosen: list[Json],
    wanted: list[CopyRequest],
    key: str,
) -> int:
    others = f" and {len(chosen) - 1} more" if chosen[1:] else ""
    people = "1 recipient" if len(wanted) == 1 else f"{len(wanted):,} recipients"
    return issuing.issue(
        site.service,
        draft.masters,
        wanted,
        caller=caller,
        key=key,
        label=f"{title_name(chosen[0])}{others}, for {people}",
        break_signatures=draft.break_signatures,
    )


def _page(
    request: Request, site: Site, caller: Caller, draft: Draft, search: str, review: Json
) -> Response:
    with site.ledger.read() as db:
        page = titles.find_titles(db, Window(None, _TITLES_OFFERED), caller, search[:2000])
    offered = {t["id"]: record_view(t, caller) for t in page.items if t["status"] in _ISSUABLE}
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
        list_digest=_digest(draft.content),
        most_mb=_MOST_LIST_MB,
    )


def _list_in(form: FormData) -> tuple[str, bytes]:
    """A newly chosen file, or else the one chosen before, or else what was pasted."""
    if files := uploads.files_in(form, required=False):
        name, content = files[0][0], files[0][1].read()
    elif (name := uploads.text_in(form, "file_name") or "") and form.get("action") != "remove":
        try:
            content = base64.b64decode(str(form.get("carried", "")), validate=True)
        except ValueError:
            raise HttpError(400, "The form's list is damaged", "Choose the file again.") from None
    else:
        name, content = "", str(form.get("list", "")).encode(errors="replace")
    if len(content) > _MOST_LIST_MB << 20:
        raise HttpError(413, f"The list is larger than {_MOST_LIST_MB} MB", "Split it.")
    return name, content


def _remedy(error: UsageError | RefusedError) -> str:
    needs_column = isinstance(error, ColumnNeededError) and error.headings
    return "Choose the column of names, and check again." if needs_column else error.remedy


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
