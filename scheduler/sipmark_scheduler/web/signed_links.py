"""The addresses of download links: `number.token.expiry.signature`.

A link ends early if its token is revoked or renewed. Its row in the ledger holds its cap. Links
from before there were such rows have none, and are signed without its id.
"""

import hmac
import re
import time

from fastapi import Request

from sipmark.app.system import System
from sipmark.ledger import copies, links, tokens
from sipmark.ledger.copies import CopyRecord
from sipmark.ledger.links import StoredLink
from sipmark.ledger.tokens import Caller
from sipmark_scheduler.operations.delivery import link_url, signed_link
from sipmark_scheduler.web.errors import HttpError
from sipmark_scheduler.web.site import Site

_LINK = re.compile(r"([0-9]{1,16})\.([0-9]{1,16})\.([0-9]{1,16})\.[0-9a-f]{64}")
_ASK_FOR_LINK = "Ask whoever gave it to you for a new one."
_ENDINGS = {"revoked": "has been revoked", "used up": "has been used up", "expired": "has expired"}


def url_of(site: Site, request: Request, caller: Caller, link: StoredLink) -> str:
    """Of a link that the caller made."""
    return link_url(site.system, site.origin(request), caller, link)


def followed(
    system: System, given: str, *, resuming: bool
) -> tuple[CopyRecord, Caller, StoredLink | None]:
    """A valid link's copy, maker and row."""
    invalid = HttpError(403, "This link is not valid", _ASK_FOR_LINK)
    if not (parts := _LINK.fullmatch(given)):
        raise invalid
    number, token_id, expiry = map(int, parts.groups())
    with system.ledger.read() as db:
        copy, maker = copies.by_number(db, number), tokens.with_id(db, token_id)
        candidates = [*links.claimed(db, number, token_id, expiry), None]
    if copy is None or maker is None or copy.number is None:
        raise invalid
    for link in candidates:
        signed = signed_link(system, copy.key_id, number, maker, expiry, link.id if link else None)
        if hmac.compare_digest(given, signed):
            status = link.status if link else "expired" if time.time() >= expiry else "valid"
            if status != "valid" and not (resuming and link and link.can_resume):
                raise ended(status)
            return copy, maker, link
    raise invalid


def ended(status: str) -> HttpError:
    return HttpError(410, f"This link {_ENDINGS[status]}", _ASK_FOR_LINK)
