"""What all of the console's routes share: rendering a page, and reading the form that it sends.

A page's style and script travel in it, so it needs no other request. There are two checks against
forms that another site submits (CSRF): where the request came from, and a token in the form.
"""

import base64
import hashlib
import hmac
import re
from functools import reduce
from pathlib import Path
from typing import Annotated, Any
from urllib.parse import urlencode

from fastapi import Depends, Request, Response
from fastapi.responses import HTMLResponse, RedirectResponse
from jinja2 import Environment, FileSystemLoader, StrictUndefined
from markupsafe import Markup
from starlette.datastructures import FormData

from sipmark.app.logs import printable
from sipmark.ledger.links import DAY, MOST_DAYS
from sipmark.records import TRANSFERABLE
from sipmark.storage import places
from sipmark_scheduler.operations.cases import MOST_FILES
from sipmark_scheduler.operations.views import telling_details, title_name
from sipmark_scheduler.web import uploads
from sipmark_scheduler.web.api.schemas import LinkOrder
from sipmark_scheduler.web.errors import HttpError
from sipmark_scheduler.web.middleware import form_token, state_of
from sipmark_scheduler.web.site import CurrentSite
from sipmark_scheduler.web.uploads import MOST_TITLES

_HERE = Path(__file__).parent
_STYLE = "".join(file.read_text("utf-8") for file in sorted(_HERE.glob("static/*.css")))
_SCRIPT = (_HERE / "static/console.js").read_text("utf-8")
_RESEND = "Load the page again, and send the form from there."
_TONES = {
    "good": (
        "marked",
        "traced",
        "intact",
        "done",
        "repaired",
        "accepted",
        "resolved",
        "ready",
        "valid",
        "sent",
    ),
    "odd": ("inconclusive", "rewritten", "refused", "reported", "withdrawn"),
    "bad": (
        *("failed", "error", "swapped", "stripped", "unreadable", "missing", "damaged"),
        *("altered", "leaked", "yours"),
    ),
    "busy": ("queued", "running", "open", "preparing", "sending"),
}
_TONE_OF = {word: tone for tone, words in _TONES.items() for word in words}
_LOOPBACK = re.compile(r"https?://(localhost|127\.[0-9.]+|\[::1\])(:[0-9]+)?")
# Reasons are written for the commands, and name their options.
_ADVICE = {
    " `sipmark retry` queues it again.": "",
    "`sipmark titles withdraw --undo` offers it again": "Offer it again on its page",
    "--render-seconds gives more": "Trace it again with more time",
    "allow it with --break-signatures": "allow it under “More options” when you issue it",
    "Give it with --password-file": "The operator can give it to the server with --password-file",
}


def _hash(source: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(source.encode()).digest()).decode()}'"


_POLICY = (
    f"default-src 'none'; style-src {_hash(_STYLE)}; script-src {_hash(_SCRIPT)}; img-src data:; "
    "connect-src 'self'; frame-src 'self'; form-action 'self'; base-uri 'none'; "
    "frame-ancestors 'none'"
)


def _as_text(value: object) -> object:
    """Escaping comes after this. It shows what could reorder or hide the text around it."""
    return value if isinstance(value, Markup) else printable("" if value is None else value)


def _power_above(chance: float) -> int:
    """The exponent of a power of ten that the chance does not pass."""
    return next(power for power in range(-300, 1) if chance <= float(f"1e{power}"))


def _advice(reason: str) -> str:
    return reduce(lambda text, words: text.replace(*words), _ADVICE.items(), reason)


def _counted(count: int, one: str, many: str = "") -> str:
    return f"{count:,} {one if count == 1 else many or one + 's'}"


_templates = Environment(
    loader=FileSystemLoader(_HERE / "templates"),
    autoescape=True,
    finalize=_as_text,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
    auto_reload=False,
)
_templates.globals |= {"style": Markup(_STYLE), "script": Markup(_SCRIPT)}
_templates.globals |= {"most_days": MOST_DAYS, "most_files": MOST_FILES, "most_titles": MOST_TITLES}
_templates.globals |= {"transferable": TRANSFERABLE}
_templates.filters |= {
    "advice": _advice,
    "amount": "{:,}".format,
    "counted": _counted,
    "file_name": places.name,
    "telling_details": telling_details,
    "title_name": title_name,
    "power_above": _power_above,
    "tone": lambda word: _TONE_OF.get(word, "plain"),
}


def render(request: Request, template: str, *, status: int = 200, **context: Any) -> Response:
    def link(**changes: object) -> str:
        """This page's address, with some of its query changed."""
        query = {**request.query_params, **changes}
        return "?" + urlencode({name: value for name, value in query.items() if value is not None})

    state, site = state_of(request), request.app.state.site
    html = _templates.get_template(template).render(
        visitor=state.caller,
        form_token=state.cookie and form_token(state.cookie),
        paged="cursor" in request.query_params,
        link=link,
        upload_mb=site.settings.upload_mb,
        local_links=bool(_LOOPBACK.fullmatch(site.origin(request))),
        **context,
    )
    return HTMLResponse(html, status, {"Content-Security-Policy": _POLICY})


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
        raise HttpError(403, "This form was sent from another site", _RESEND)


def check_form_token(request: Request, form: FormData) -> FormData:
    if cookie := state_of(request).cookie:
        given = str(form.get("form_token", "")).encode(errors="replace")
        if not hmac.compare_digest(given, form_token(cookie).encode()):
            raise HttpError(403, "This form is not from your current sign-in", _RESEND)
    return form


def edited(form: FormData, *names: str) -> dict[str, str | None]:
    """Those of these fields that the visitor changed. A colleague may have changed the others.

    `parts.was` puts into the form what each field held when the page was made.
    """
    return {
        name: typed
        for name in names
        if name in form
        for typed in [uploads.text_in(form, name)]
        if f"was_{name}" not in form or typed != uploads.text_in(form, f"was_{name}")
    }


def link_order(form: FormData) -> LinkOrder:
    try:
        days, cap = (uploads.text_in(form, name) for name in ("days", "downloads"))
        return LinkOrder(seconds=int(days or 1) * DAY, downloads=int(cap) if cap else None)
    except ValueError:
        cause = f"A link lasts 1 to {MOST_DAYS} days, and allows at least one download"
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
