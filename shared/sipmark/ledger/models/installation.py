"""What running processes tell the other ones about themselves."""

from typing import Any

from sqlalchemy.orm import Mapped, mapped_column

from sipmark.ledger.models.base import Base, Id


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
