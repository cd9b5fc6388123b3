"""What identifies a caller: a token, or a sign-in cookie."""

import hmac

from sipmark.ledger import tokens
from sipmark.ledger.database import Ledger
from sipmark.ledger.tokens import OPERATOR, Caller

COOKIE = "sipmark_sign_in"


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
