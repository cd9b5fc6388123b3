"""What audits found. It outlasts their jobs, and names copies by number, never by recipient."""

from datetime import datetime
from typing import Any

import sqlalchemy as sa
from sqlalchemy.orm import Mapped, mapped_column

from sipmark.ledger.models.base import Base, Id
from sipmark.ledger.models.provenance import Copy, Master


class Audit(Base):
    """An audit that has ended. It has the id of its batch, which is dropped in time."""

    __tablename__ = "audits"

    id: Mapped[int] = mapped_column(Id, primary_key=True, autoincrement=False)
    previous_id: Mapped[int | None] = mapped_column(Id)  # the audit that it is compared with
    label: Mapped[str]
    started_at: Mapped[datetime]
    ended_at: Mapped[datetime]
    cancelled: Mapped[bool]
    counts: Mapped[dict[str, Any]]  # by subject, then by status
    changes: Mapped[dict[str, Any]]  # how many findings there are of each change
    checkpoint: Mapped[str | None]  # of the sealed records, when it ended
    reported: Mapped[bool] = mapped_column(default=False)  # its reports are in the store


class Finding(Base):
    """A found file, or a copy or master that is not intact or was not at the audit before."""

    __tablename__ = "findings"
    __table_args__ = (
        sa.Index(None, "audit_id", "id"),
        sa.Index(None, "audit_id", "master_id", "copy_id"),
        {"sqlite_autoincrement": True},
    )

    id: Mapped[int] = mapped_column(Id, primary_key=True)
    audit_id: Mapped[int] = mapped_column(Id, sa.ForeignKey(Audit.id))
    subject: Mapped[str]  # "copy", "master" or "found"
    master_id: Mapped[int | None] = mapped_column(Id, sa.ForeignKey(Master.id))
    copy_id: Mapped[int | None] = mapped_column(Id, sa.ForeignKey(Copy.id))
    file: Mapped[str | None]  # of a found file

    status: Mapped[str]
    before: Mapped[str | None]
    change: Mapped[str]
    reason: Mapped[str | None]
    carries: Mapped[str | None]  # a JSON list of the numbers read from a swapped or found file
    examined: Mapped[dict[str, Any] | None]  # a found file's pages, pages_examined and leads


class Schedule(Base):
    """A periodic task, and the time up to which it has run."""

    __tablename__ = "schedules"

    name: Mapped[str] = mapped_column(primary_key=True)
    served_until: Mapped[datetime]
