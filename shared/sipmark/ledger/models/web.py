"""Who may use the HTTP service, and the webhooks that it owes. No secret and no name is here."""

from datetime import datetime

import sqlalchemy as sa
from sqlalchemy.orm import Mapped, mapped_column

from sipmark.ledger.models.base import Base, Id, now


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


class Receiver(Base):
    """A webhook address, known by its hash, as a URL may hold a password."""

    __tablename__ = "receivers"

    digest: Mapped[str] = mapped_column(primary_key=True)
    last_job_id: Mapped[int] = mapped_column(Id)  # it has a delivery for each single job up to here


class Delivery(Base):
    """News of one job or audit for one receiver. Its body is made when it is sent."""

    __tablename__ = "deliveries"
    __table_args__ = (sa.Index(None, "receiver", "due_at"),)

    receiver: Mapped[str] = mapped_column(sa.ForeignKey(Receiver.digest), primary_key=True)
    subject: Mapped[str] = mapped_column(primary_key=True)  # "job" or "audit"
    subject_id: Mapped[int] = mapped_column(Id, primary_key=True, autoincrement=False)
    # By the database's clock: not before. A sender moves it ahead while it has the delivery.
    due_at: Mapped[float | None]  # empty once it is delivered
    tries: Mapped[int]
    # A failed job may be retried, and is news again once it has more claims than these.
    told_claims: Mapped[int | None]
