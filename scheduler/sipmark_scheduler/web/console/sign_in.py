"""Signing in and out, and the first page."""

import re
from typing import Annotated

from fastapi import APIRouter, Depends, Request, Response
from starlette.datastructures import FormData

from sipmark.ledger import copies, titles
from sipmark.ledger.paging import Window
from sipmark.ledger.tokens import Scope
from sipmark_scheduler.web.access import Investigator
from sipmark_scheduler.web.console.pages import Form, go_to, render, small_form
from sipmark_scheduler.web.middleware import COOKIE, SIGN_IN, state_of
from sipmark_scheduler.web.site import CurrentSite

router = APIRouter()

# Nothing that a browser could read as another host: no "//", no backslash, no control.
_OWN_PAGE = re.compile(r"/[a-z]+(/[0-9a-f]+)?(\?[\w%&=+.*~-]*)?", re.ASCII)


@router.get("/")
def home(request: Request, site: CurrentSite, caller: Investigator) -> Response:
    """Until there is a copy, it says what to do."""
    with site.ledger.read() as db:
        if not copies.exist(db, copies.query()):
            has_title = bool(titles.find_titles(db, Window(None, 1), caller, None).items)
            return render(request, "welcome.html", has_title=has_title)
    return go_to("/traces" if caller.may(Scope.TRACE) else "/copies")


@router.get(SIGN_IN)
def sign_in_page(request: Request, next: str = "/") -> Response:
    return render(request, "sign_in.html", next=next, problem=None)


@router.post(SIGN_IN)
def sign_in(
    request: Request, site: CurrentSite, form: Annotated[FormData, Depends(small_form)]
) -> Response:
    wanted = str(form.get("next", ""))
    page = wanted if _OWN_PAGE.fullmatch(wanted) else "/"
    caller = site.credentials.of_token(str(form.get("token", "")).strip())
    if caller is None:
        problem = "That token is wrong, or has been revoked."
        return render(request, "sign_in.html", status=401, next=page, problem=problem)
    if not caller.may(Scope.TRACE, Scope.READ):
        problem = "The console needs a token with the scope trace or read."
        return render(request, "sign_in.html", status=403, next=page, problem=problem)
    seconds = site.settings.sign_in_hours * 3600
    response = go_to(page)
    response.set_cookie(
        COOKIE,
        site.credentials.sign_in(caller, seconds),
        max_age=round(seconds) + 1,
        secure=site.origin(request).startswith("https:"),
        httponly=True,
        samesite="lax",
    )
    return response


@router.post("/sign-out")
def sign_out(request: Request, site: CurrentSite, caller: Investigator, _: Form) -> Response:
    if cookie := state_of(request).cookie:
        site.credentials.sign_out(cookie)
    response = go_to(SIGN_IN)
    response.delete_cookie(COOKIE)
    return response
