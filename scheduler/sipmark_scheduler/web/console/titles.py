"""Titles: adding them, naming them, and their editions."""

from collections.abc import Sequence

from fastapi import APIRouter, Request, Response

from sipmark.errors import RefusedError, UsageError
from sipmark.ledger import cases
from sipmark.ledger.paging import Window
from sipmark.ledger.titles import Naming, find_titles, may_change, refused_editions
from sipmark.ledger.tokens import Caller, Scope
from sipmark_scheduler.operations import titles
from sipmark_scheduler.operations.views import record_view
from sipmark_scheduler.web import access, uploads
from sipmark_scheduler.web.access import Editor, Orderer, Viewer
from sipmark_scheduler.web.console.corrections import state_of_title
from sipmark_scheduler.web.console.pages import (
    Form,
    Upload,
    check_form_token,
    edited,
    go_to,
    render,
)
from sipmark_scheduler.web.parameters import MasterId, Paging, Text
from sipmark_scheduler.web.site import CurrentSite, Site

router = APIRouter()

_LEAKS_SHOWN = 50  # as many as one page of any other list


@router.get("/titles")
def titles_page(
    request: Request, site: CurrentSite, caller: Viewer, window: Paging, q: Text = None
) -> Response:
    return _titles_page(request, site, caller, window, (q or "").strip(), [])


@router.post("/titles")
def add_titles(
    request: Request, site: CurrentSite, caller: Orderer, form: uploads.TitlesUpload
) -> Response:
    files = uploads.files_in(check_form_token(request, form))
    if refused := titles.add_masters(site.service, files, caller):
        return _titles_page(request, site, caller, Window(), "", refused)
    return go_to("/titles")


@router.get("/titles/{id}")
def title_page(request: Request, site: CurrentSite, caller: Viewer, id: MasterId) -> Response:
    return _title_page(request, site, caller, id)


@router.post("/titles/{id}")
def name_title(
    request: Request, site: CurrentSite, caller: Editor, id: MasterId, form: Form
) -> Response:
    title = access.title_for(site, caller, id)
    wanted = edited(form, "title", "identifier")
    name, identifier = wanted.get("title", title.title), wanted.get("identifier", title.identifier)
    changed: Naming = {} if name == title.title else {"title": name}
    if identifier != title.identifier:
        changed["identifier"] = identifier
    try:
        titles.change(site.ledger, caller, id, changed)
    except titles.NotYoursError:
        raise
    except (RefusedError, UsageError) as error:
        typed = Naming(title=name, identifier=identifier)
        return _title_page(request, site, caller, id, problem=str(error), typed=typed)
    return go_to(f"/titles/{id}#saved")


@router.post("/titles/{id}/editions")
def add_edition(
    request: Request, site: CurrentSite, caller: Orderer, id: MasterId, form: Upload
) -> Response:
    access.title_for(site, caller, id)
    files = uploads.files_in(form)
    for _, content in files:
        if known := titles.of_another_title(site.ledger, content, id):
            return go_to(f"/titles/{known}/move?to={id}&uploaded=true")
    if refused := titles.add_masters(site.service, files, caller, edition_of=id):
        return _title_page(request, site, caller, id, not_added=refused)
    return go_to(f"/titles/{id}")


def _titles_page(
    request: Request,
    site: Site,
    caller: Caller,
    window: Window,
    text: str,
    refused: list[tuple[str, str]],
) -> Response:
    with site.ledger.read() as db:
        page = find_titles(db, window, caller, text)
    shown = [record_view(title, caller) for title in page.items]
    status = 422 if refused else 200
    return render(
        request, "titles.html", status=status, page=page, titles=shown, text=text, refused=refused
    )


def _title_page(
    request: Request,
    site: Site,
    caller: Caller,
    master: str,
    problem: str | None = None,
    typed: Naming | None = None,
    not_added: Sequence[tuple[str, str]] = (),
) -> Response:
    title = access.title_for(site, caller, master)
    editions = [edition.id for edition in title.editions]
    with site.ledger.read() as db:
        leaked = (
            cases.leaks_of_masters(db, site.system.keyring, editions, _LEAKS_SHOWN)
            if caller.may(Scope.READ)
            else []
        )
        own = may_change(db, caller, master)
        refused = [record_view(each, caller) for each in refused_editions(db, caller, master)]
    return render(
        request,
        "title.html",
        status=422 if problem or not_added else 200,
        title=title,
        leaks=leaked,
        own=own,
        seen=state_of_title(title),
        not_added=not_added,
        refused=refused,
        problem=problem,
        typed=typed or title,
    )
