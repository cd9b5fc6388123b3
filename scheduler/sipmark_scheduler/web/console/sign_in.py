"""Signing in and out, and two checks against forms that another site submits (CSRF)."""

import hmac
import re
from typing import Annotated

from fastapi import APIRouter, Depends, Request, Response
from fastapi.responses import RedirectResponse
from starlette.datastructures import FormData

from sipmark.ledger.access.tokens import Scope
from sipmark_scheduler.web.access import Investigator
from sipmark_scheduler.web.console.rendering import render
from sipmark_scheduler.web.credentials import COOKIE, form_token
from sipmark_scheduler.web.errors import HttpError
from sipmark_scheduler.web.middleware import SIGN_IN, state_of
from sipmark_scheduler.web.site import CurrentSite

_REMEDY = "Load the page again, and send the form from there."


async def refuse_other_sites(request: Request, site: CurrentSite) -> None:
    if request.method == "GET":
        return
    if relation := request.headers.get("sec-fetch-site"):
        foreign = relation not in ("same-origin", "none")
    else:  # browsers leave that out on plain HTTP, but for loopback
        host = request.headers.get("host")
        own = (None, site.settings.public_url, f"http://{host}", f"https://{host}")
        foreign = request.headers.get("origin") not in own
    if foreign:
        raise HttpError(403, "This form was sent from another site", _REMEDY)


router = APIRouter()

# Nothing that a browser could read as another host: no "//", no backslash, no control.
_OWN_PAGE = re.compile(r"/[a-z]+(/[0-9]+)?(\?[\w%&=+.*~-]*)?", re.ASCII)


def check_form_token(request: Request, form: FormData) -> None:
    if cookie := state_of(request).cookie:
        given = str(form.get("form_token", "")).encode(errors="replace")
        if not hmac.compare_digest(given, form_token(cookie).encode()):
            raise HttpError(403, "This form is not from your current sign-in", _REMEDY)


async def _small_form(request: Request) -> FormData:
    return await request.form(max_files=0, max_fields=8)


Form = Annotated[FormData, Depends(_small_form)]


@router.get("/")
def home(caller: Investigator) -> Response:
    return RedirectResponse("/traces" if caller.may(Scope.TRACE) else "/copies", 303)


@router.get(SIGN_IN)
def sign_in_page(request: Request, next: str = "/") -> Response:
    return render(request, "sign_in.html", next=next, problem=None)


@router.post(SIGN_IN)
def sign_in(request: Request, site: CurrentSite, form: Form) -> Response:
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
def sign_out(request: Request, site: CurrentSite, _: Investigator, form: Form) -> Response:
    check_form_token(request, form)
    if cookie := state_of(request).cookie:
        site.credentials.sign_out(cookie)
    response = RedirectResponse(SIGN_IN, 303)
    response.delete_cookie(COOKIE)
    return response
