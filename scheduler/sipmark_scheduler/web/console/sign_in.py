"""Signing in with a token, and out again."""

import re
from typing import Annotated

from fastapi import APIRouter, Depends, Request, Response
from fastapi.responses import RedirectResponse
from starlette.datastructures import FormData

from sipmark.ledger.access.tokens import Scope
from sipmark_scheduler.web.access import Investigator
from sipmark_scheduler.web.console.forms import check_form_token, small_form
from sipmark_scheduler.web.console.pages import render
from sipmark_scheduler.web.credentials import COOKIE
from sipmark_scheduler.web.gate import SIGN_IN, visit_of
from sipmark_scheduler.web.site import Here

router = APIRouter()

Form = Annotated[FormData, Depends(small_form)]
# Nothing that a browser could read as another host: no "//", no backslash, no control.
_OWN_PAGE = re.compile(r"/[a-z]+(/[0-9]+)?(\?[\w%&=+.*~-]*)?", re.ASCII)


@router.get("/")
def home(caller: Investigator) -> Response:
    return RedirectResponse("/traces" if caller.may(Scope.TRACE) else "/copies", 303)


@router.get(SIGN_IN)
def sign_in_page(request: Request, next: str = "/") -> Response:
    return render(request, "sign_in.html", next=next, problem=None)


@router.post(SIGN_IN)
def sign_in(request: Request, site: Here, form: Form) -> Response:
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
    response = RedirectResponse(page, 303)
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
def sign_out(request: Request, site: Here, _: Investigator, form: Form) -> Response:
    check_form_token(request, form)
    if cookie := visit_of(request).cookie:
        site.credentials.sign_out(cookie)
    response = RedirectResponse(SIGN_IN, 303)
    response.delete_cookie(COOKIE)
    return response
