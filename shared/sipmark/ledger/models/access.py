"""Who may use the HTTP service, and who fetched what. Only hashes of secrets are stored.

A `token_id` of 0 means the operator, who has no row in `tokens`.
"""

from datetime import datetime

import sqlalchemy as sa
from sqlalchemy.orm import Mapped, mapped_column

from sipmark.ledger.models.base import Base, Id
from sipmark.ledger.models.provenance import Copy, Master
from sipmark.ledger.values import now


class Token(Base):
    """A caller. It keeps its id, and so its jobs, when its secret is renewed."""

    __tablename__ = "tokens"
    __table_args__ = ({"sqlite_autoincrement": True},)

    id: Mapped[int] = mapped_column(Id, primary_key=True)
    name: Mapped[str] = mapped_column(unique=True)
    digest: Mapped[str] = mapped_column(unique=True)
    scopes: Mapped[tuple[str, ...]]
    created_at: Mapped[datetime] = mapped_column(default=now)
    revoked_at: Mapped[datetime | None]
    own_masters: Mapped[bool] = mapped_column(server_default=sa.false())  # only what it uploaded
    rate: Mapped[int | None]  # requests a minute
    # Tokens from before paths were hidden keep seeing them.
    sees_paths: Mapped[bool] = mapped_column(server_default=sa.true())


class SignIn(Base):
    """A browser that has signed in to the console."""

    __tablename__ = "sign_ins"

    digest: Mapped[str] = mapped_column(primary_key=True)  # of its cookie
    token_id: Mapped[int | None] = mapped_column(Id, sa.ForeignKey(Token.id))  # empty: the operator
    expires_at: Mapped[float]


class Upload(Base):
    """A token has sent a master's bytes, and so owns it."""

    __tablename__ = "uploads"

    token_id: Mapped[int] = mapped_column(Id, primary_key=True, autoincrement=False)
    master_id: Mapped[int] = mapped_column(Id, sa.ForeignKey(Master.id), primary_key=True)


class Link(Base):
    """A download link. Its address is signed, not stored."""

    __tablename__ = "links"
    __table_args__ = ({"sqlite_autoincrement": True},)

    id: Mapped[int] = mapped_column(Id, primary_key=True)
    copy_id: Mapped[int] = mapped_column(Id, sa.ForeignKey(Copy.id), index=True)
    token_id: Mapped[int] = mapped_column(Id)
    of_order: Mapped[bool]  # the one that the copy's job shows
    created_at: Mapped[datetime] = mapped_column(default=now)
    expiry: Mapped[int] = mapped_column(sa.BigInteger)  # in seconds since 1970, as it is signed
    most_downloads: Mapped[int | None]
    # In whole files. A part counts as its share, so a resumed download counts once.
    downloads: Mapped[float] = mapped_column(default=0)
    counted_at: Mapped[datetime | None]  # when the latest download within its cap began
    revoked_at: Mapped[datetime | None]


class Download(Base):
    """A copy was fetched by a token, or through a link that the token made."""

    __tablename__ = "downloads"

    id: Mapped[int] = mapped_column(Id, primary_key=True)
    copy_id: Mapped[int] = mapped_column(Id, sa.ForeignKey(Copy.id), index=True)
    token_id: Mapped[int] = mapped_column(Id)
    kind: Mapped[str]  # "file", "zip" or "link"
    created_at: Mapped[datetime] = mapped_column(default=now)


class Mailing(Base):
    """One `sipmark send`, or its like in the console: what a batch's recipients are sent."""

    __tablename__ = "mailings"

    id: Mapped[int] = mapped_column(Id, primary_key=True)
    batch: Mapped[int] = mapped_column(Id, index=True)
    template: Mapped[str]
    attach: Mapped[bool]
    origin: Mapped[str | None]
    token_id: Mapped[int] = mapped_column(Id)
    by_server: Mapped[bool]
    created_at: Mapped[datetime] = mapped_column(default=now)


class MailedCopy(Base):
    """A copy's latest e-mail. One row for each copy keeps it from being sent twice unasked."""

    __tablename__ = "mailed_copies"

    copy_id: Mapped[int] = mapped_column(Id, sa.ForeignKey(Copy.id), primary_key=True)
    mailing_id: Mapped[int] = mapped_column(Id, sa.ForeignKey(Mailing.id))
    message: Mapped[int] = mapped_column(Id, index=True)  # the least copy_id among its copies
    link_id: Mapped[int | None] = mapped_column(Id)
    status: Mapped[str] = mapped_column(index=True)
    reason: Mapped[str | None]
    tries: Mapped[int]
    due_at: Mapped[float]  # while it is being sent, when the sender's claim runs out
    sent_at: Mapped[datetime | None]
