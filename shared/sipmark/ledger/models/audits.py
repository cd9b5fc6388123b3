"""What audits found, and the cases of leaks that were traced, with people's notes on them.

Findings outlast their jobs, and name copies by number, never by recipient.
"""

from datetime import datetime
from typing import Any

import sqlalchemy as sa
from sqlalchemy.orm import Mapped, mapped_column

from sipmark.ledger.models.base import Base, Id
from sipmark.ledger.models.provenance import Copy, Master
from sipmark.ledger.models.queue import Job
from sipmark.ledger.values import now

IS_FOUND_FILE = sa.text("subject = 'found'")  # a literal, or the partial index would go unused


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
    found_files: Mapped[dict[str, Any] | None]  # a FoundTally, if it looked for any
    has_news: Mapped[bool] = mapped_column(server_default=sa.false())  # a person should be told


class AuditListing(Base):
    """The found files of an audit that has not ended. Only some of them have a job."""

    __tablename__ = "audit_listings"

    batch_id: Mapped[int] = mapped_column(Id, primary_key=True, autoincrement=False)
    listed: Mapped[dict[str, Any]]  # "files" and their "hashes"


class FoundFile(Base):
    """A content that an audit has traced, with its latest verdict, in a finding's columns."""

    __tablename__ = "found_files"

    sha256: Mapped[str] = mapped_column(primary_key=True)
    status: Mapped[str]
    reason: Mapped[str | None]
    carries: Mapped[str | None]
    examined: Mapped[dict[str, Any]]
    # What the verdict rests on:
    circumstances: Mapped[dict[str, Any]]
    copies: Mapped[str]
    case_id: Mapped[int | None] = mapped_column(Id)


class Finding(Base):
    """A found file, or a copy or master that is not intact or was not at the audit before."""

    __tablename__ = "findings"
    __table_args__ = (
        sa.Index(None, "audit_id", "id"),
        sa.Index(None, "audit_id", "master_id", "copy_id"),
        sa.Index(None, "case_id", sqlite_where=IS_FOUND_FILE, postgresql_where=IS_FOUND_FILE),
        {"sqlite_autoincrement": True},
    )

    id: Mapped[int] = mapped_column(Id, primary_key=True)
    audit_id: Mapped[int] = mapped_column(Id, sa.ForeignKey(Audit.id))
    subject: Mapped[str]  # "copy", "master" or "found"
    master_id: Mapped[int | None] = mapped_column(Id, sa.ForeignKey(Master.id))
    copy_id: Mapped[int | None] = mapped_column(Id, sa.ForeignKey(Copy.id))
    # Of a found file:
    file: Mapped[str | None]
    sha256: Mapped[str | None]
    case_id: Mapped[int | None] = mapped_column(Id)

    status: Mapped[str]
    before: Mapped[str | None]
    change: Mapped[str]
    reason: Mapped[str | None]
    carries: Mapped[str | None]  # a JSON list of the numbers read from a swapped or found file
    examined: Mapped[dict[str, Any] | None]  # a found file's titles, leads and counts of pages


class Schedule(Base):
    """A periodic task, and the time up to which it has run."""

    __tablename__ = "schedules"

    name: Mapped[str] = mapped_column(primary_key=True)
    served_until: Mapped[datetime]


class Case(Base):
    """A leak that a person or an audit had traced. It has the id of its first job."""

    __tablename__ = "cases"

    id: Mapped[int] = mapped_column(Id, primary_key=True, autoincrement=False)
    job_id: Mapped[int] = mapped_column(Id, sa.ForeignKey(Job.id), unique=True)  # its latest trace
    token_id: Mapped[int | None] = mapped_column(Id)  # empty for a stream's or an audit's
    name: Mapped[str]  # of its files
    found_at: Mapped[str | None]  # where, in the user's words
    status: Mapped[str] = mapped_column(default="open")
    created_at: Mapped[datetime] = mapped_column(default=now)


class CaseEntry(Base):
    """A line of a case's history: a note, a change of status, or a trace."""

    __tablename__ = "case_entries"

    id: Mapped[int] = mapped_column(Id, primary_key=True)
    case_id: Mapped[int] = mapped_column(Id, sa.ForeignKey(Case.id), index=True)
    token_id: Mapped[int | None] = mapped_column(Id)
    note: Mapped[str | None]
    status: Mapped[str | None]
    job_id: Mapped[int | None] = mapped_column(Id, sa.ForeignKey(Job.id), index=True)
    created_at: Mapped[datetime] = mapped_column(default=now)


class Leak(Base):
    """A copy that a case's latest verdict names, or that an audit traced a found file to."""

    __tablename__ = "leaks"

    id: Mapped[int] = mapped_column(Id, primary_key=True)
    copy_id: Mapped[int] = mapped_column(Id, sa.ForeignKey(Copy.id), index=True)
    case_id: Mapped[int | None] = mapped_column(Id, sa.ForeignKey(Case.id), index=True)
    file: Mapped[str | None]  # an audit's, from before those opened cases
    created_at: Mapped[datetime] = mapped_column(default=now)
