"""Who may use the HTTP service. Only hashes of secrets are stored."""

from datetime import datetime

import sqlalchemy as sa
from sqlalchemy.orm import Mapped, mapped_column

from sipmark.ledger.models.base import Base, Id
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


class SignIn(Base):
    """A browser that has signed in to the console."""

    __tablename__ = "sign_ins"

    digest: Mapped[str] = mapped_column(primary_key=True)  # of its cookie
    token_id: Mapped[int | None] = mapped_column(Id, sa.ForeignKey(Token.id))  # empty: the operator
    expires_at: Mapped[float]
