"""Sending a batch's copies by e-mail."""

from collections import Counter
from contextlib import closing
from typing import Any

from fastapi import APIRouter, Request, Response

from sipmark.errors import SipmarkError
from sipmark.ledger import mailings
from sipmark.ledger.mailings import MailRequest, MailStatus
from sipmark.ledger.tokens import Caller, Scope
from sipmark_scheduler.operations import mailing
from sipmark_scheduler.operations.messages import DEFAULT_TEMPLATE
from sipmark_scheduler.service.mail_server import MailServer
from sipmark_scheduler.web import access, uploads
from sipmark_scheduler.web.access import Downloader
from sipmark_scheduler.web.console.pages import Form, go_to, link_order, render
from sipmark_scheduler.web.errors import HttpError
from sipmark_scheduler.web.parameters import Id
from sipmark_scheduler.web.site import CurrentSite, Site

router = APIRouter()

_MOST_ROWS = 500  # what needs attention comes first, and `sipmark send --dry-run` lists all
_ORDER = [MailStatus.REFUSED, MailStatus.FAILED, MailStatus.SENDING, MailStatus.QUEUED]


@router.get("/batches/{id}/mail")
def mail_page(request: Request, site: CurrentSite, caller: Downloader, id: Id) -> Response:
    _check_sender(site, caller, id)
    with site.ledger.read() as db:
        last = mailings.latest(db, id)
    template, attach = (last.template, last.attach) if last else (DEFAULT_TEMPLATE, False)
    typed = {"message": template, "how": "attach" if attach else "links"}
    return _page(request, site, id, typed | {"days": str(mailing.DEFAULT_DAYS)})


@router.post("/batches/{id}/mail")
def send_mail(
    request: Request, site: CurrentSite, caller: Downloader, id: Id, form: Form
) -> Response:
    _check_sender(site, caller, id)
    names = "message", "how", "days", "downloads", "trial", "step"
    typed = {name: uploads.text_in(form, name) or "" for name in names}
    attach, terms = typed["how"] == "attach", link_order(form).terms()
    asked = MailRequest(id, typed["message"], attach, site.origin(request), caller.id, True)
    try:
        if typed["step"] not in ("trial", "send"):
            return _page(request, site, id, typed, text=mailing.preview(site.ledger, asked, terms))
        with closing(MailServer(site.mail)) as server:
            server.connect()
            if typed["step"] == "trial":
                server.send(mailing.trial(site.ledger, asked, terms, server.sender, typed["trial"]))
                return _page(request, site, id, typed, tried=True)
        mailing.queue(site.ledger, asked, terms)
    except SipmarkError as error:
        return _page(request, site, id, typed, status=422, problem=str(error))
    return go_to(f"/batches/{id}/mail")


def _check_sender(site: Site, caller: Caller, batch: int) -> None:
    """Not a shop, even for its own batch: it could write anything in the publisher's name."""
    access.batch_for(site, caller, batch, scope_for_all=Scope.READ)
    if not (caller.may(Scope.READ) and caller.may(Scope.DOWNLOAD)):
        cause = "This needs a token with the scopes read and download"
        raise HttpError(403, cause, "The operator can create one with `sipmark token create`.")


def _page(request: Request, site: Site, id: int, typed: dict[str, str], **more: Any) -> Response:
    messages = mailing.messages(site.ledger, id)
    messages.sort(key=lambda message: [*_ORDER, message.status].index(message.status))
    shown: dict[str, Any] = {"text": None, "tried": False, "problem": None} | more
    return render(
        request,
        "mail.html",
        batch=id,
        typed={"downloads": "", "trial": ""} | typed,
        sender=site.mail.mail_from if site.mail.is_set else None,
        counts=Counter(str(message.status) for message in messages),
        messages=messages[:_MOST_ROWS],
        **shown,
    )
