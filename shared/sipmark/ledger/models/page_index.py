"""The page index: a table for each of its levels. `provenance/page_index.py` has the idea."""

import sqlalchemy as sa
from sqlalchemy.orm import Mapped, mapped_column

from sipmark.ledger.models.base import Base


def _level(name: str) -> sa.Table:
    """These are by far the longest tables, so a row is its key and nothing more."""
    return sa.Table(
        name,
        Base.metadata,
        sa.Column("fingerprint", sa.BigInteger, primary_key=True),
        sa.Column("master_id", sa.Integer, primary_key=True),
        sa.Column("page", sa.Integer, primary_key=True),
        sqlite_with_rowid=False,
    )


# Smallest first. The last has no limit, and holds what release 0.1.0 indexed.
LEVELS = (*(_level(f"fingerprints_{level}") for level in range(4)), _level("fingerprints"))


class IndexLevel(Base):
    """The state of each level but the last."""

    __tablename__ = "index_levels"

    level: Mapped[int] = mapped_column(primary_key=True, autoincrement=False)
    size: Mapped[int] = mapped_column(sa.BigInteger)  # in rows
    # The last fingerprint that was merged into the next level. Empty: begin with the lowest.
    merged_to: Mapped[int | None] = mapped_column(sa.BigInteger)
