"""What identifies a caller: a token, a sign-in cookie, or a download link for one copy."""

import hmac
import re
import time

from sipmark.installation.system import System
from sipmark.jobs.contracts import Json
from sipmark.ledger.access import tokens
from sipmark.ledger.access.tokens import OPERATOR, Caller
from sipmark.ledger.database import Ledger
from sipmark.ledger.provenance import copies
from sipmark_scheduler.web.errors import HttpError

COOKIE = "sipmark_sign_in"
_LINK = re.compile(r"([0-9]{1,16})\.([0-9]{1,16})\.([0-9]{1,16})\.[0-9a-f]{64}")
_ASK_FOR_LINK = "Ask whoever gave it to you for a new one."


class Credentials:
    """Nothing is remembered between requests, so a revoked token is refused at the very next."""

    def __init__(self, ledger: Ledger, operator_token: str) -> None:
        self._ledger = ledger
        self._operator = tokens.digest_of(operator_token)

    def of_token(self, secret: str) -> Caller | None:
        if hmac.compare_digest(tokens.digest_of(secret), self._operator):
            return OPERATOR
        with self._ledger.read() as db:
            return tokens.with_secret(db, secret)

    def of_cookie(self, cookie: str) -> Caller | None:
        with self._ledger.read() as db:
            return tokens.signed_in(db, self._digests(cookie))

    def sign_in(self, caller: Caller, seconds: float) -> str:
        """Gives the cookie."""
        cookie = tokens.new_secret()
        plain, operators = self._digests(cookie)
        with self._ledger.write() as db:
            tokens.sign_in(db, caller, operators if caller == OPERATOR else plain, seconds)
        return cookie

    def sign_out(self, cookie: str) -> None:
        with self._ledger.write() as db:
            tokens.sign_out(db, self._digests(cookie))

    def _digests(self, cookie: str) -> tuple[str, str]:
        # The operator's depends on SIPMARK_API_TOKEN, so changing that signs the operator out.
        return tokens.digest_of(f"token {cookie}"), tokens.digest_of(f"{self._operator} {cookie}")


def form_token(cookie: str) -> str:
    """What the console's forms carry. Another site may send the cookie, but cannot read it."""
    return tokens.digest_of(f"form {cookie}")


def signed_link(system: System, copy: Json, caller: Caller, expiry: int) -> str:
    """`number.token.expiry.signature`. It ends early if its token is revoked or renewed."""
    claim = f"{copy['number']}.{caller.id}.{expiry}"
    secret = system.keyring.get(copy["key_id"]).draw("download links", 0, 32)
    return f"{claim}.{hmac.digest(secret, f'{claim}.{caller.digest}'.encode(), 'sha256').hex()}"


def copy_of_link(system: System, link: str) -> Json:
    invalid = HttpError(403, "This link is not valid", _ASK_FOR_LINK)
    if not (parts := _LINK.fullmatch(link)):
        raise invalid
    number, token_id, expiry = map(int, parts.groups())
    with system.ledger.read() as db:
        copy, caller = copies.by_number(db, number), tokens.with_id(db, token_id)
    if copy is None or caller is None or copy["number"] is None:
        raise invalid
    if not hmac.compare_digest(link, signed_link(system, copy, caller, expiry)):
        raise invalid
    if time.time() >= expiry:
        raise HttpError(410, "This link has expired", _ASK_FOR_LINK)
    return copy
