"""Requests that came from other services by the Redis stream."""

from datetime import datetime
from typing import Any

import sqlalchemy as sa
from sqlalchemy.orm import Mapped, mapped_column

from sipmark.ledger.models.base import Base, Id, now
from sipmark.ledger.models.work import Job


class StreamRequest(Base):
    """All the requests that came under one key. It has a job, or was answered without one."""

    __tablename__ = "stream_requests"

    id: Mapped[int] = mapped_column(Id, primary_key=True)
    key_digest: Mapped[str | None] = mapped_column(unique=True)  # empty for junk with no key
    key: Mapped[str | None]  # kept only while an answer is owed, as it may name a person
    entry: Mapped[str]  # the stream's id for the latest of them
    job_id: Mapped[int | None] = mapped_column(Id, sa.ForeignKey(Job.id), index=True)
    answer: Mapped[dict[str, Any] | None]  # as it was first given
    owed: Mapped[int] = mapped_column(index=True)
    created_at: Mapped[datetime] = mapped_column(default=now)
