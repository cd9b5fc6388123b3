"""Download links, which stand in for a token: for one copy, and for a while.

A link is `number.token.expiry.signature`. It ends early if its token is revoked or renewed.
"""

import hmac
import re
import time

from sipmark.installation.system import System
from sipmark.jobs.contracts import Json
from sipmark.ledger.access import tokens
from sipmark.ledger.access.tokens import Caller
from sipmark.ledger.provenance import copies
from sipmark_scheduler.web.faults import Fault

_LINK = re.compile(r"([0-9]{1,16})\.([0-9]{1,16})\.([0-9]{1,16})\.[0-9a-f]{64}")
_REMEDY = "Ask whoever gave it to you for a new one."


def signed(system: System, copy: Json, caller: Caller, expiry: int) -> str:
    claim = f"{copy['number']}.{caller.id}.{expiry}"
    secret = system.keyring.get(copy["key_id"]).draw("download links", 0, 32)
    return f"{claim}.{hmac.digest(secret, f'{claim}.{caller.digest}'.encode(), 'sha256').hex()}"


def copy_behind(system: System, link: str) -> Json:
    invalid = Fault(403, "This link is not valid", _REMEDY)
    if not (parts := _LINK.fullmatch(link)):
        raise invalid
    number, token_id, expiry = map(int, parts.groups())
    with system.ledger.read() as db:
        copy, caller = copies.by_number(db, number), tokens.with_id(db, token_id)
    if copy is None or caller is None or copy["number"] is None:
        raise invalid
    if not hmac.compare_digest(link, signed(system, copy, caller, expiry)):
        raise invalid
    if time.time() >= expiry:
        raise Fault(410, "This link has expired", _REMEDY)
    return copy
