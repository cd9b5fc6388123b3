"""Two guards against a form that another site submits: where it came from, and its token."""

import hmac

from fastapi import Request
from starlette.datastructures import FormData

from sipmark_scheduler.web.credentials import form_token
from sipmark_scheduler.web.faults import Fault
from sipmark_scheduler.web.gate import visit_of
from sipmark_scheduler.web.site import Here

_REMEDY = "Load the page again, and send the form from there."


async def refuse_other_sites(request: Request, site: Here) -> None:
    if request.method == "GET":
        return
    if relation := request.headers.get("sec-fetch-site"):
        foreign = relation not in ("same-origin", "none")
    else:  # browsers leave that out on plain HTTP, but for loopback
        host = request.headers.get("host")
        own = (None, site.settings.public_url, f"http://{host}", f"https://{host}")
        foreign = request.headers.get("origin") not in own
    if foreign:
        raise Fault(403, "This form was sent from another site", _REMEDY)


def check_form_token(request: Request, form: FormData) -> None:
    if cookie := visit_of(request).cookie:
        given = str(form.get("form_token", "")).encode(errors="replace")
        if not hmac.compare_digest(given, form_token(cookie).encode()):
            raise Fault(403, "This form is not from your present sign-in", _REMEDY)


async def small_form(request: Request) -> FormData:
    return await request.form(max_files=0, max_fields=8)
