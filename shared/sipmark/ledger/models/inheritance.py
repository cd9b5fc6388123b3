"""What traces have learnt about masters that hold pages of other masters' copies."""

import sqlalchemy as sa
from sqlalchemy.orm import Mapped, mapped_column

from sipmark.ledger.models.base import Base, Id


class MasterSearch(Base):
    """How far a master has been searched for the pages of others."""

    __tablename__ = "master_searches"

    master_id: Mapped[int] = mapped_column(
        Id, sa.ForeignKey("masters.id"), primary_key=True, autoincrement=False
    )
    next_page: Mapped[int | None]  # empty once the search is complete


class Reproduction(Base):
    """A master's page that a search has found on a page of another master."""

    __tablename__ = "reproductions"

    shown_master_id: Mapped[int] = mapped_column(Id, sa.ForeignKey("masters.id"), primary_key=True)
    shown_page: Mapped[int] = mapped_column(primary_key=True)
    master_id: Mapped[int] = mapped_column(Id, sa.ForeignKey("masters.id"), primary_key=True)
    page: Mapped[int] = mapped_column(primary_key=True)


class InheritedScore(Base):
    """How strongly a master's own page shows the mark of another master's copy."""

    __tablename__ = "inherited_scores"

    copy_id: Mapped[int] = mapped_column(
        Id, sa.ForeignKey("copies.id", ondelete="CASCADE"), primary_key=True
    )
    master_id: Mapped[int] = mapped_column(Id, sa.ForeignKey("masters.id"), primary_key=True)
    page: Mapped[int] = mapped_column(primary_key=True)
    score: Mapped[float]
    seal: Mapped[bytes]  # keyed, or one UPDATE could clear a page of its inherited mark
