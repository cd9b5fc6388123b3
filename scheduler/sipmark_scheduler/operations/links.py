"""Making and revoking download links. Their addresses are the web server's to sign."""

from sipmark.jobs.contracts import Json
from sipmark.ledger.access import links
from sipmark.ledger.access.links import StoredLink, Terms
from sipmark.ledger.access.tokens import Caller
from sipmark_scheduler.operations.delivery import check_made
from sipmark_scheduler.operations.service import Service


def make_link(service: Service, caller: Caller, copy: Json, terms: Terms) -> StoredLink:
    check_made(copy)
    with service.writing() as db:
        return links.add(db, [copy["number"]], caller.id, terms)[0]


def revoke_link(service: Service, link: StoredLink) -> None:
    with service.writing() as db:
        links.revoke(db, link.id)


def link_of_order(service: Service, caller: Caller, number: int) -> StoredLink:
    """One for each order, so that asking again neither lifts its cap nor undoes its revocation."""
    with service.system.ledger.read() as db:
        link = links.of_order(db, number, caller.id)
    if link is None or link.status == "expired":
        with service.writing(alone="links") as db:
            if link := links.of_order(db, number, caller.id):
                return links.renew(db, link) if link.status == "expired" else link
            [link] = links.add(db, [number], caller.id, Terms(), of_order=True)
    return link
