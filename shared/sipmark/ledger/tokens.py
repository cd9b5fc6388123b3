"""Tokens and the console's sign-ins. Only hashes of their secrets are kept."""

import hashlib
import re
import secrets
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from datetime import datetime
from enum import StrEnum
from typing import Any, Self

from sqlalchemy import ColumnElement, Connection, delete, insert, select, update

from sipmark.errors import UsageError
from sipmark.ledger.database import Clock
from sipmark.ledger.models.access import SignIn
from sipmark.ledger.models.access import Token as TokenRow
from sipmark.ledger.values import now
from sipmark.records import Json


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


@dataclass(frozen=True)
class Token:
    """A token as the operator sees it."""

    id: int
    name: str
    scopes: tuple[Scope, ...]
    own_masters: bool
    rate: int | None
    sees_paths: bool
    created_at: datetime
    revoked_at: datetime | None
    secret: str | None = field(default=None, repr=False)  # only just after it was made

    @classmethod
    def from_row(cls, row: Any) -> Self:
        return cls(
            id=row.id,
            name=row.name,
            scopes=tuple(map(Scope, row.scopes)),
            own_masters=row.own_masters,
            rate=row.rate,
            sees_paths=row.sees_paths,
            created_at=row.created_at,
            revoked_at=row.revoked_at,
        )

    def as_json(self) -> Json:
        return {
            "name": self.name,
            "scopes": [scope.value for scope in self.scopes],
            "own_masters": self.own_masters,
            "rate": self.rate,
            "sees_paths": self.sees_paths,
            "created_at": self.created_at.isoformat(timespec="seconds"),
            "revoked_at": self.revoked_at and self.revoked_at.isoformat(timespec="seconds"),
        } | ({"token": self.secret} if self.secret else {})


@dataclass(frozen=True)
class Limits:
    """A change to a token's limits. Those that are None stay as they are."""

    own_masters: bool | None = None
    rate: int | None = None  # 0 lifts it
    sees_paths: bool | None = None


OPERATOR = Caller(0, "operator", frozenset(Scope))  # who has SIPMARK_API_TOKEN
_STAFF = frozenset({Scope.TRACE, Scope.READ, Scope.MANAGE})  # scopes that no shop has
_BEYOND_OWN = _STAFF | {Scope.DOWNLOAD}


def new_secret() -> str:
    return f"sipmark_{secrets.token_hex(24)}"


def digest_of(secret: str) -> str:
    # A slow hash protects what can be guessed, which 192 random bits cannot.
    return hashlib.sha256(secret.encode(errors="replace")).hexdigest()


def create(db: Connection, name: str, scopes: Collection[Scope], limits: Limits) -> Token:
    """The new token with its secret, which is never seen again. Needs `alone="tokens"`."""
    if not re.fullmatch(r"\w[\w.@-]{0,63}", name):
        raise UsageError(f"{name!r} cannot name a token", "Use up to 64 letters, digits and .@-_")
    if name == OPERATOR.name or db.scalar(select(TokenRow.id).where(TokenRow.name == name)):
        raise UsageError(f"There is already a token named {name}", "Choose another name.")
    secret, ordered = new_secret(), tuple(scope.value for scope in Scope if scope in scopes)
    db.execute(insert(TokenRow).values(name=name, scopes=ordered, digest=digest_of(secret)))
    if limits.sees_paths is None:
        limits = replace(limits, sees_paths=not _STAFF.isdisjoint(scopes))
    return replace(limit(db, name, limits), secret=secret)


def limit(db: Connection, name: str, limits: Limits) -> Token:
    token = _named(db, name)
    if limits.own_masters and (wide := _BEYOND_OWN.intersection(token.scopes)):
        cause = f"A token with the scope {min(wide)} cannot be limited to its own masters"
        raise UsageError(cause, "That scope covers every copy. Make a token without it.")
    if limits.sees_paths is False and (wide := _STAFF.intersection(token.scopes)):
        cause = f"A token with the scope {min(wide)} always sees paths"
        raise UsageError(cause, "Make a token without that scope.")
    if changes := {column: value for column, value in vars(limits).items() if value is not None}:
        if limits.rate == 0:
            changes["rate"] = None
        db.execute(update(TokenRow).where(TokenRow.id == token.id).values(changes))
    return _named(db, name)


def renew(db: Connection, name: str) -> Token:
    """Give a token a new secret, even if it was revoked. The old one ends at once."""
    secret = new_secret()
    return replace(_change(db, name, digest=digest_of(secret), revoked_at=None), secret=secret)


def revoke(db: Connection, name: str) -> Token:
    return _change(db, name, revoked_at=_named(db, name).revoked_at or now())


def every(db: Connection) -> list[Token]:
    return [Token.from_row(row) for row in db.execute(select(TokenRow).order_by(TokenRow.id))]


def with_secret(db: Connection, secret: str) -> Caller | None:
    return _caller(db, TokenRow.digest == digest_of(secret))


def with_id(db: Connection, token_id: int | None) -> Caller | None:
    return _caller(db, TokenRow.id == token_id) if token_id else OPERATOR


def names(db: Connection) -> dict[int, str]:
    """By id, those of revoked tokens too."""
    return {OPERATOR.id: OPERATOR.name} | dict(db.execute(select(TokenRow.id, TokenRow.name)).all())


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
    row = db.execute(select(TokenRow).where(condition, TokenRow.revoked_at.is_(None))).first()
    if row is None:
        return None
    limits = row.own_masters, row.rate, row.sees_paths
    return Caller(row.id, row.name, frozenset(map(Scope, row.scopes)), row.digest, *limits)


def _named(db: Connection, name: str) -> Token:
    if row := db.execute(select(TokenRow).where(TokenRow.name == name)).first():
        return Token.from_row(row)
    raise UsageError(f"There is no token named {name}", "`sipmark token list` shows them all.")


def _change(db: Connection, name: str, **values: object) -> Token:
    token_id = _named(db, name).id
    db.execute(update(TokenRow).where(TokenRow.id == token_id).values(values))
    db.execute(delete(SignIn).where(SignIn.token_id == token_id))
    return _named(db, name)
