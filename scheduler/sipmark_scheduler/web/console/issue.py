"""Issuing copies to a list. The form carries everything, so nothing is kept before the order."""

import base64
import hashlib
import secrets
from collections.abc import AsyncIterator, Iterable
from dataclasses import astuple, dataclass, replace
from functools import partial
from typing import Annotated, Self

from fastapi import APIRouter, Depends, Query, Request, Response
from starlette.datastructures import FormData

from sipmark.errors import RefusedError, UsageError
from sipmark.ledger import titles
from sipmark.ledger.paging import Window
from sipmark.ledger.titles import Title
from sipmark.ledger.tokens import Caller
from sipmark.records import CopyRequest, Json
from sipmark_scheduler.lists import (
    ColumnNeededError,
    RecipientList,
    SheetNeededError,
    read_list,
    sheet_names,
)
from sipmark_scheduler.operations import issuing, refusals, stamps
from sipmark_scheduler.operations.plan import requests_for
from sipmark_scheduler.operations.views import record_view
from sipmark_scheduler.web import access, uploads
from sipmark_scheduler.web.access import Orderer
from sipmark_scheduler.web.console.pages import check_form_token, go_to, render
from sipmark_scheduler.web.errors import HttpError
from sipmark_scheduler.web.middleware import state_of
from sipmark_scheduler.web.site import CurrentSite, Site

router = APIRouter()

MOST_LIST_MB = 5  # far more than a list of as many people as one batch may have
_MOST_FIELDS = 1000  # each ticked title is one
_TITLES_OFFERED = 100  # others are found by the search
_LIKELY_COLUMNS = ("full name", "name", "email", "e-mail", "email address", "e-mail address")


@dataclass(frozen=True)
class Draft:
    """What the form says so far."""

    masters: tuple[str, ...] = ()
    content: bytes = b""  # of the list
    file_name: str = ""  # empty if the list was pasted
    also_pasted: str = ""  # beside a file, until one of the two is chosen
    sheet: str = ""
    has_no_headings: bool = False
    column: str = ""
    stamp: str = ""
    stamp_pages: str = "all"
    stamp_style: str = "margin"
    keep_images: bool = False
    break_signatures: bool = False

    @classmethod
    def of(cls, form: FormData) -> Self:
        def text(name: str) -> str:
            return uploads.text_in(form, name) or ""

        file_name, content = _list_in(form)
        has_both = file_name and text("list") and form.get("action") != "use-file"
        # What was chosen for another list, or another reading of it, may mean something else here.
        is_same = text("choices_of") == _digest(content)
        draft = cls(
            masters=tuple(map(str, form.getlist("master"))),
            content=content,
            file_name=file_name,
            also_pasted=str(form["list"]) if has_both else "",
            sheet=text("sheet") if is_same else "",
            has_no_headings=is_same and "no_headings" in form,
            stamp=text("stamp"),
            stamp_pages=text("stamp_pages") or "all",
            stamp_style=text("stamp_style") or "margin",
            keep_images="keep_images" in form,
            break_signatures="break_signatures" in form,
        )
        return replace(draft, column=text("column") if text("column_of") == draft.reading else "")

    @property
    def digest(self) -> str:
        return _digest(repr(astuple(replace(self, masters=tuple(sorted(self.masters))))).encode())

    @property
    def list_digest(self) -> str:
        return _digest(self.content)

    @property
    def reading(self) -> str:
        return _digest(repr((self.list_digest, self.sheet, self.has_no_headings)).encode())

    def read_list(self) -> RecipientList:
        if not self.content.strip():
            raise UsageError("There is no list", "Paste one, or choose a file.")
        if self.also_pasted:
            raise UsageError("There is both a pasted list and a file", "Choose which one to use.")
        name = self.file_name or "The list"
        how = partial(read_list, sheet=self.sheet or None, has_no_headings=self.has_no_headings)
        try:
            return how(self.content, name, self.column or None)
        except ColumnNeededError as error:
            # A command must not guess. Here the reading is shown before anything is issued.
            headings = {heading.casefold(): heading for heading in error.headings}
            likely = next((headings[each] for each in _LIKELY_COLUMNS if each in headings), None)
            if self.column or likely is None:
                raise
            return how(self.content, name, likely)

    def common(self) -> CopyRequest:
        stamp, pages = (self.stamp, self.stamp_pages) if self.stamp else (None, None)
        return CopyRequest(
            stamp=stamp,
            stamp_pages=pages,
            stamp_style=self.stamp_style if self.stamp else None,
            keep_images=self.keep_images,
            break_signatures=self.break_signatures,
        )


async def _received(request: Request) -> AsyncIterator[FormData]:
    state, most = state_of(request), 2 * MOST_LIST_MB << 20  # a file comes back in base64
    state.most_bytes, state.limit = 2 * most, f"{MOST_LIST_MB} MB"
    async with request.form(max_files=1, max_fields=_MOST_FIELDS, max_part_size=most) as form:
        yield check_form_token(request, form)


IssueForm = Annotated[FormData, Depends(_received)]


def _list_in(form: FormData) -> tuple[str, bytes]:
    """A newly chosen file, or else the one chosen before, or else what was pasted."""
    keeps_file = form.get("action") not in ("remove", "use-pasted")
    if files := uploads.files_in(form, required=False):
        name, content = files[0][0], files[0][1].read()
    elif (name := uploads.text_in(form, "file_name") or "") and keeps_file:
        try:
            content = base64.b64decode(str(form.get("carried", "")), validate=True)
        except ValueError:
            raise HttpError(400, "The form's list is damaged", "Choose the file again.") from None
    else:
        name, content = "", str(form.get("list", "")).encode(errors="replace")
    if len(content) > MOST_LIST_MB << 20:
        raise HttpError(413, f"The list is larger than {MOST_LIST_MB} MB", "Split it.")
    return name, content


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


@router.get("/issue")
def issue_page(
    request: Request,
    site: CurrentSite,
    caller: Orderer,
    master: Annotated[list[str] | None, Query(max_length=_TITLES_OFFERED)] = None,
) -> Response:
    chosen = _titles_of(site, caller, master or ())
    return _page(request, site, caller, Draft(tuple(title.id for title in chosen)), "", {})


@router.post("/issue")
def issue(request: Request, site: CurrentSite, caller: Orderer, form: IssueForm) -> Response:
    """Shows what would be issued. Only a draft that was shown, and is unchanged, is issued."""
    draft, action = Draft.of(form), form.get("action")
    chosen = _titles_of(site, caller, draft.masters)
    draft = replace(draft, masters=tuple(title.id for title in chosen))
    search, review = uploads.text_in(form, "q") or "", Json()
    if action in ("find", "remove"):
        return _page(request, site, caller, draft, search, review)
    try:
        read = draft.read_list()
        review |= {"list": read, "headings": read.headings}  # shown whatever else is wrong
        issuing.check_batch(chosen, len(read.recipients))
        wanted = requests_for(read, draft.common())
        if action == "issue" and form.get("reviewed") == draft.digest:
            key = access.job_key(caller, f"{form.get('nonce')} {draft.digest}")
            batch = issuing.issue(site.service, chosen, wanted, caller=caller, key=key)
            return go_to(f"/batches/{batch}")
        review["forecast"] = forecast = refusals.forecast(site.system, chosen, wanted)
        if forecast.first_made is None:
            raise RefusedError("No copy could be made", "Mend the causes below, and check again.")
        if draft.stamp:
            edition, first = forecast.first_made
            review["line"], picture = stamps.preview(site.system, edition.id, first)
            review["preview"] = base64.b64encode(picture).decode()
        review |= {"chosen": chosen, "changed": action == "issue", "nonce": secrets.token_hex(16)}
    except (UsageError, RefusedError) as error:
        review["problem"] = f"{error.cause.rstrip('.')}. {_remedy(error)}"
        if isinstance(error, ColumnNeededError):
            review["headings"] = error.headings
    review["sheets"] = [] if draft.also_pasted else sheet_names(draft.content)
    return _page(request, site, caller, draft, search, review)


def _titles_of(site: Site, caller: Caller, editions: Iterable[str]) -> list[Title]:
    """Each title once, in the edition that is current now: the form may be older than that."""
    found = (access.title_for(site, caller, edition) for edition in editions)
    return list({title.id: title for title in found}.values())


def _page(
    request: Request, site: Site, caller: Caller, draft: Draft, search: str, review: Json
) -> Response:
    with site.ledger.read() as db:
        page = titles.find_titles(db, Window(None, _TITLES_OFFERED), caller, search[:2000])
    offered = {t.id: record_view(t, caller) for t in page.items if issuing.is_issuable(t)}
    others = _titles_of(site, caller, (id for id in draft.masters if id not in offered))
    return render(
        request,
        "issue.html",
        status=422 if "problem" in review else 200,
        draft=draft,
        offered=[*others, *offered.values()],
        searchable=bool(page.next or search),
        search=search,
        review=review,
        pasted=draft.also_pasted if draft.file_name else draft.content.decode(),
        carried=base64.b64encode(draft.content).decode() if draft.file_name else "",
        most_mb=MOST_LIST_MB,
    )


def _remedy(error: UsageError | RefusedError) -> str:
    if isinstance(error, SheetNeededError):
        return "Choose the sheet, and check again."
    needs_column = isinstance(error, ColumnNeededError) and error.headings
    choose = "Choose the column of names, or say that the first row is a person. Then check again."
    return choose if needs_column else error.remedy
