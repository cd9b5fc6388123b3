"""The API and the console, as one application behind one gate."""

from importlib.metadata import version
from urllib.parse import urlencode

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse, RedirectResponse
from starlette.exceptions import HTTPException

from sipmark.jobs.contracts import Json
from sipmark_scheduler.web import api, console
from sipmark_scheduler.web.console.pages import render
from sipmark_scheduler.web.faults import fault_of
from sipmark_scheduler.web.gate import DOWNLOADS, SIGN_IN, Gate, is_api, visit_of
from sipmark_scheduler.web.site import Site


class _Application(FastAPI):
    def openapi(self) -> Json:
        """With the token, which the gate asks for and so no route declares."""
        schema = super().openapi()
        schema["components"]["securitySchemes"] = {"token": {"type": "http", "scheme": "bearer"}}
        return schema | {"security": [{"token": []}]}


def build(site: Site) -> FastAPI:
    app = _Application(
        title="sipmark",
        summary="Order marked copies of PDFs, and trace found ones.",
        version=version("sipmark"),
        docs_url=None,  # both would load their scripts from another host
        redoc_url=None,
        redirect_slashes=False,
        generate_unique_id_function=lambda route: route.name,
    )
    for kind in (HTTPException, RequestValidationError):  # the gate catches all others
        app.add_exception_handler(kind, _answer)
    app.state.site = site
    app.include_router(api.router)
    app.include_router(console.router, include_in_schema=False)
    app.add_middleware(Gate, credentials=site.credentials, answer=_answer)
    return app


def _answer(request: Request, error: Exception) -> Response:
    """A failure as JSON for a program, and as a page for a person."""
    fault = fault_of(error, known_caller=visit_of(request).caller is not None)
    path: str = request.scope["path"]
    for_people = not is_api(request) or path.startswith(DOWNLOADS)
    if not (for_people and "text/html" in request.headers.get("accept", "")):
        return JSONResponse(fault.as_json(), fault.status_code, fault.headers)
    if fault.status_code == 401:
        query = request.scope["query_string"].decode("latin-1")
        back = {"next": f"{path}?{query}" if query else path}
        returning = request.method == "GET" and path != "/"
        return RedirectResponse(f"{SIGN_IN}?{urlencode(back)}" if returning else SIGN_IN, 303)
    return render(request, "fault.html", status=fault.status_code, fault=fault)
