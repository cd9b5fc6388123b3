"""Leaks that were traced, and what people have noted about them."""

from datetime import datetime

import sqlalchemy as sa
from sqlalchemy.orm import Mapped, mapped_column

from sipmark.ledger.models.base import Base, Id
from sipmark.ledger.models.provenance import Copy
from sipmark.ledger.models.queue import Job
from sipmark.ledger.values import now


class Case(Base):
    """A trace that was asked for by itself. It has the id of its first job."""

    __tablename__ = "cases"

    id: Mapped[int] = mapped_column(Id, primary_key=True, autoincrement=False)
    job_id: Mapped[int] = mapped_column(Id, sa.ForeignKey(Job.id), unique=True)  # its latest trace
    token_id: Mapped[int | None] = mapped_column(Id)  # empty for a stream's request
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
    file: Mapped[str | None]  # an audit's
    created_at: Mapped[datetime] = mapped_column(default=now)
