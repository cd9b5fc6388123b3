"""Reading the console's forms, with two checks against those that another site submits (CSRF)."""

import hmac
from typing import Annotated

from fastapi import Depends, Request, Response
from fastapi.responses import RedirectResponse
from starlette.datastructures import FormData

from sipmark.ledger.access.links import DAY
from sipmark_scheduler.web import uploads
from sipmark_scheduler.web.api.schemas import LinkOrder
from sipmark_scheduler.web.credentials import form_token
from sipmark_scheduler.web.errors import HttpError
from sipmark_scheduler.web.middleware import state_of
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


def check_form_token(request: Request, form: FormData) -> FormData:
    if cookie := state_of(request).cookie:
        given = str(form.get("form_token", "")).encode(errors="replace")
        if not hmac.compare_digest(given, form_token(cookie).encode()):
            raise HttpError(403, "This form is not from your current sign-in", _REMEDY)
    return form


def link_order(form: FormData) -> LinkOrder:
    try:
        days, cap = (uploads.text_in(form, name) for name in ("days", "downloads"))
        return LinkOrder(seconds=int(days or 1) * DAY, downloads=int(cap) if cap else None)
    except ValueError:
        cause = "A link lasts 1 to 30 days, and allows at least one download"
        raise HttpError(422, cause, "Correct the form.") from None


def go_to(page: str) -> Response:
    """The answer to a form that has been acted on, so that a reload does not send it again."""
    return RedirectResponse(page, 303)


async def small_form(request: Request) -> FormData:
    return await request.form(max_files=0, max_fields=8)


async def _form(request: Request) -> FormData:
    return check_form_token(request, await small_form(request))


async def _upload(request: Request, form: uploads.Upload) -> FormData:
    return check_form_token(request, form)


# A route names these after its caller, so that the scope is checked before the body is read.
Form = Annotated[FormData, Depends(_form)]
Upload = Annotated[FormData, Depends(_upload)]
