"""Tokens and the console's sign-ins. Only hashes of their secrets are kept."""

import hashlib
import re
import secrets
from collections.abc import Collection
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any

from sqlalchemy import ColumnElement, Connection, delete, insert, select, update

from sipmark.errors import UsageError
from sipmark.jobs.kinds import Json
from sipmark.ledger.database import Clock
from sipmark.ledger.models.access import SignIn, Token
from sipmark.ledger.values import now


class Scope(StrEnum):
    ORDER = "order"
    TRACE = "trace"
    READ = "read"
    # Apart from READ, because whoever holds another's copy can leak it in their name.
    DOWNLOAD = "download"
    METRICS = "metrics"
    MANAGE = "manage"  # change the titles, batches, copies, links and cases of others


@dataclass(frozen=True)
class Caller:
    """Whoever showed a token. `digest` changes whenever its secret does."""

    id: int
    name: str
    scopes: frozenset[Scope]
    digest: str = field(default="", repr=False)
    own_masters: bool = False  # it may use only the masters that it uploaded
    rate: int | None = None  # requests a minute
    sees_paths: bool = True

    def may(self, *any_of: Scope) -> bool:
        return not self.scopes.isdisjoint(any_of)

    def may_change(self, owner: int | None) -> bool:
        """Whether it may change something that belongs to this token."""
        return owner == self.id or self.may(Scope.MANAGE)


OPERATOR = Caller(0, "operator", frozenset(Scope))  # who has SIPMARK_API_TOKEN
_STAFF = frozenset({Scope.TRACE, Scope.READ, Scope.MANAGE})  # scopes that no shop has
_BEYOND_OWN = _STAFF | {Scope.DOWNLOAD}


def new_secret() -> str:
    return f"sipmark_{secrets.token_hex(24)}"


def digest_of(secret: str) -> str:
    # A slow hash protects what can be guessed, which 192 random bits cannot.
    return hashlib.sha256(secret.encode(errors="replace")).hexdigest()


def create(db: Connection, name: str, scopes: Collection[Scope], **limits: object) -> Json:
    """The new token with its secret, which is never seen again. Needs `alone="tokens"`."""
    if not re.fullmatch(r"\w[\w.@-]{0,63}", name):
        raise UsageError(f"{name!r} cannot name a token", "Use up to 64 letters, digits and .@-_")
    if name == OPERATOR.name or db.scalar(select(Token.id).where(Token.name == name)):
        raise UsageError(f"There is already a token named {name}", "Choose another name.")
    secret, ordered = new_secret(), tuple(scope.value for scope in Scope if scope in scopes)
    db.execute(insert(Token).values(name=name, scopes=ordered, digest=digest_of(secret)))
    is_staff = not _STAFF.isdisjoint(scopes)
    return limit(db, name, **{"sees_paths": is_staff} | limits) | {"token": secret}


def limit(db: Connection, name: str, **limits: object) -> Json:
    """Set any of `own_masters`, `rate` and `sees_paths`."""
    token = _named(db, name)
    if limits.get("own_masters") and (wide := _BEYOND_OWN.intersection(token.scopes)):
        cause = f"A token with the scope {min(wide)} cannot be limited to its own masters"
        raise UsageError(cause, "That scope covers every copy. Make a token without it.")
    if limits.get("sees_paths") is False and (wide := _STAFF.intersection(token.scopes)):
        cause = f"A token with the scope {min(wide)} always sees paths"
        raise UsageError(cause, "Make a token without that scope.")
    if limits:
        db.execute(update(Token).where(Token.id == token.id).values(limits))
    return _describe(_named(db, name))


def renew(db: Connection, name: str) -> Json:
    """Give a token a new secret, even if it was revoked. The old one ends at once."""
    secret = new_secret()
    return _change(db, name, digest=digest_of(secret), revoked_at=None) | {"token": secret}


def revoke(db: Connection, name: str) -> Json:
    return _change(db, name, revoked_at=_named(db, name).revoked_at or now())


def every(db: Connection) -> list[Json]:
    return [_describe(row) for row in db.execute(select(Token).order_by(Token.id))]


def with_secret(db: Connection, secret: str) -> Caller | None:
    return _caller(db, Token.digest == digest_of(secret))


def with_id(db: Connection, token_id: int | None) -> Caller | None:
    return _caller(db, Token.id == token_id) if token_id else OPERATOR


def names(db: Connection) -> dict[int, str]:
    """By id, those of revoked tokens too."""
    return {OPERATOR.id: OPERATOR.name} | dict(db.execute(select(Token.id, Token.name)).all())


def sign_in(db: Connection, caller: Caller, digest: str, seconds: float) -> None:
    db.execute(delete(SignIn).where(SignIn.expires_at < Clock()))
    values = {"digest": digest, "token_id": caller.id or None, "expires_at": Clock() + seconds}
    db.execute(insert(SignIn).values(values))


def signed_in(db: Connection, digests: Collection[str]) -> Caller | None:
    current = SignIn.digest.in_(digests), SignIn.expires_at > Clock()
    row = db.execute(select(SignIn.token_id).where(*current)).first()
    return with_id(db, row.token_id) if row else None


def sign_out(db: Connection, digests: Collection[str]) -> None:
    db.execute(delete(SignIn).where(SignIn.digest.in_(digests)))


def _caller(db: Connection, condition: ColumnElement[bool]) -> Caller | None:
    row = db.execute(select(Token).where(condition, Token.revoked_at.is_(None))).first()
    if row is None:
        return None
    limits = row.own_masters, row.rate, row.sees_paths
    return Caller(row.id, row.name, frozenset(map(Scope, row.scopes)), row.digest, *limits)


def _named(db: Connection, name: str) -> Any:
    if row := db.execute(select(Token).where(Token.name == name)).first():
        return row
    raise UsageError(f"There is no token named {name}", "`sipmark token list` shows them all.")


def _change(db: Connection, name: str, **values: object) -> Json:
    token_id = _named(db, name).id
    db.execute(update(Token).where(Token.id == token_id).values(values))
    db.execute(delete(SignIn).where(SignIn.token_id == token_id))
    return _describe(_named(db, name))


def _describe(token: Any) -> Json:
    return {
        "name": token.name,
        "scopes": list(token.scopes),
        "own_masters": token.own_masters,
        "rate": token.rate,
        "sees_paths": token.sees_paths,
        "created_at": token.created_at.isoformat(timespec="seconds"),
        "revoked_at": token.revoked_at and token.revoked_at.isoformat(timespec="seconds"),
    }
