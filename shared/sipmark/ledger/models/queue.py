"""Batches and jobs, the answers and webhooks that report on them, and published settings."""

from datetime import datetime
from typing import Any

import sqlalchemy as sa
from sqlalchemy.orm import Mapped, mapped_column

from sipmark.ledger.models.base import Base, Id
from sipmark.ledger.models.provenance import Copy, Master
from sipmark.ledger.store_places import JsonWithPlaces
from sipmark.ledger.values import now
from sipmark.records import Status


class Batch(Base):
    """The jobs of one `mark` or one audit."""

    __tablename__ = "batches"
    __table_args__ = ({"sqlite_autoincrement": True},)

    id: Mapped[int] = mapped_column(Id, primary_key=True)
    kind: Mapped[str]  # "mark" or "audit"
    label: Mapped[str]
    key: Mapped[str | None] = mapped_column(unique=True)  # for a batch that must start only once
    key_digest: Mapped[str | None]  # of the request that came with the key
    created_at: Mapped[datetime] = mapped_column(default=now)
    token_id: Mapped[int | None] = mapped_column(Id)  # who started it over HTTP; 0 is the operator
    cancelled_at: Mapped[datetime | None]
    # Until then a command's own workers, which may know passwords, have it to themselves.
    held_until: Mapped[float | None] = mapped_column(index=True)


_WAITS = sa.text("waits_for IS NOT NULL")


class Job(Base):
    __tablename__ = "jobs"
    __table_args__ = (
        sa.Index(None, "status", "priority", "id"),
        sa.Index(None, "batch_id", "status", "id"),
        sa.Index(None, "batch_id", "id"),
        sa.Index(None, "waits_for", sqlite_where=_WAITS, postgresql_where=_WAITS),
        {"sqlite_autoincrement": True},
    )

    id: Mapped[int] = mapped_column(Id, primary_key=True)
    batch_id: Mapped[int | None] = mapped_column(Id, sa.ForeignKey(Batch.id))
    kind: Mapped[str]
    priority: Mapped[int] = mapped_column(sa.SmallInteger)
    copy_id: Mapped[int | None] = mapped_column(Id, sa.ForeignKey(Copy.id), index=True)
    master_id: Mapped[int | None] = mapped_column(Id, sa.ForeignKey(Master.id))
    request: Mapped[dict[str, Any] | None] = mapped_column(JsonWithPlaces)
    # A caller's idempotency key, and a hash of what was asked under it.
    key: Mapped[str | None] = mapped_column(unique=True)
    key_digest: Mapped[str | None]

    status: Mapped[str] = mapped_column(default=Status.QUEUED)
    reason: Mapped[str | None]
    result: Mapped[dict[str, Any] | None] = mapped_column(JsonWithPlaces)

    # By the database's clock. Queued: not before. Sent: when it was. Running: the lease's end.
    due_at: Mapped[float] = mapped_column(default=0)
    claims: Mapped[int] = mapped_column(default=0)  # only ever rises, so it fences a late finisher
    returns: Mapped[int] = mapped_column(server_default="0")  # claims that were given back unused
    crashes: Mapped[int] = mapped_column(default=0)
    outages: Mapped[int] = mapped_column(default=0)
    worker: Mapped[str | None]
    process_id: Mapped[int | None]
    waits_for: Mapped[int | None] = mapped_column(Id)  # the master, until it has been prepared

    created_at: Mapped[datetime] = mapped_column(default=now)
    started_at: Mapped[datetime | None]
    finished_at: Mapped[datetime | None]
    seconds: Mapped[float | None]  # of the work itself, without the waiting


class StreamRequest(Base):
    """All the requests that came under one key. It has a job, or was answered without one."""

    __tablename__ = "stream_requests"

    id: Mapped[int] = mapped_column(Id, primary_key=True)
    key_digest: Mapped[str | None] = mapped_column(unique=True)  # empty for a request with no key
    key: Mapped[str | None]  # kept only while an answer is owed, as it may name a person
    entry: Mapped[str]  # the stream's id for the latest of them
    job_id: Mapped[int | None] = mapped_column(Id, sa.ForeignKey(Job.id), index=True)
    answer: Mapped[dict[str, Any] | None] = mapped_column(JsonWithPlaces)  # as it was first given
    owed: Mapped[int] = mapped_column(index=True)
    created_at: Mapped[datetime] = mapped_column(default=now)


class Receiver(Base):
    """A webhook address, known by its hash, as a URL may hold a password."""

    __tablename__ = "receivers"

    digest: Mapped[str] = mapped_column(primary_key=True)
    last_job_id: Mapped[int] = mapped_column(Id)  # it has a delivery for each single job up to here


class Delivery(Base):
    """One webhook about a job or an audit, for one receiver. Its body is made when it is sent."""

    __tablename__ = "deliveries"
    __table_args__ = (sa.Index(None, "receiver", "due_at"),)

    receiver: Mapped[str] = mapped_column(sa.ForeignKey(Receiver.digest), primary_key=True)
    subject: Mapped[str] = mapped_column(primary_key=True)  # "job" or "audit"
    subject_id: Mapped[int] = mapped_column(Id, primary_key=True, autoincrement=False)
    # By the database's clock: not before. A sender moves it ahead while it has the delivery.
    due_at: Mapped[float | None]  # empty once it is delivered
    tries: Mapped[int]
    # A failed job may be retried, and is reported again once it has more claims than these.
    told_claims: Mapped[int | None]


class PublishedSettings(Base):
    """A group of settings, as the scheduler that started last has them."""

    __tablename__ = "published_settings"

    name: Mapped[str] = mapped_column(primary_key=True)
    settings: Mapped[dict[str, Any]]


class Preparation(Base):
    """A stencil that a job is making just now."""

    __tablename__ = "preparations"

    stencil: Mapped[str] = mapped_column(primary_key=True)
    job: Mapped[int] = mapped_column(Id)
    claim: Mapped[int]
