"""A failure as a person sees it in a browser: a colleague in the console, or a buyer at a link."""

import re
from urllib.parse import urlencode, urlsplit

from fastapi import Request, Response

from sipmark_scheduler.operations.delivery import DOWNLOADS
from sipmark_scheduler.web.console.pages import go_to, render
from sipmark_scheduler.web.errors import HttpError
from sipmark_scheduler.web.middleware import SIGN_IN, is_api

_ACTION = re.compile(r"(?P<page>/[a-z]+/[0-9a-f]+)/[a-z]+")


def is_for_a_person(request: Request) -> bool:
    """The console's links to files lead into the API. A program sends its token in a header."""
    follows_link = request.method == "GET" and "authorization" not in request.headers
    in_browser = "text/html" in request.headers.get("accept", "")
    return in_browser and (follows_link or not is_api(request) or _is_buyer(request))


def page_for(request: Request, failure: HttpError) -> Response:
    status = failure.status_code
    if status == 401:
        back = _page_to_return_to(request)
        return go_to(SIGN_IN if back == "/" else f"{SIGN_IN}?{urlencode({'next': back})}")
    if status == 405 and (action := _ACTION.fullmatch(request.scope["path"])):
        return go_to(action["page"])  # Back or Reload, at the answer to a form
    if _is_buyer(request) and status == 409:  # its cause and remedy are for the operator
        remedy = "Nothing is wrong on your side. Please tell whoever sent you this link."
        failure = HttpError(status, "Your copy cannot be downloaded just now", remedy)
    page = render(request, "error.html", status=status, error=failure)
    page.headers.update(failure.headers or {})
    return page


def _is_buyer(request: Request) -> bool:
    return bool(request.scope["path"].startswith(DOWNLOADS))


def _page_to_return_to(request: Request) -> str:
    """A form or a download is no page, so the one that held it. The sign-in checks this."""
    path, query = request.scope["path"], request.scope["query_string"].decode("latin-1")
    if request.method != "GET" or is_api(request) or path.endswith("/report"):
        try:
            _, _, path, query, _ = urlsplit(request.headers.get("referer", "/"))
        except ValueError:
            return "/"
    return f"{path}?{query}" if query else path or "/"
