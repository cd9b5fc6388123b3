"""Signed records of copies, and the checkpoints that were made of them."""

import sqlalchemy as sa
from sqlalchemy.orm import Mapped, mapped_column

from sipmark.ledger.models.base import Base, Id


class SealRecord(Base):
    """It has no foreign key, as it must outlast a deleted copy to show that one is missing."""

    __tablename__ = "seals"

    id: Mapped[int] = mapped_column(Id, primary_key=True)
    copy_id: Mapped[int] = mapped_column(Id, index=True)
    record: Mapped[bytes]
    signature: Mapped[bytes]
    salt: Mapped[bytes | None]  # empty once the recipient is forgotten


class CheckpointRecord(Base):
    __tablename__ = "checkpoints"

    records: Mapped[int] = mapped_column(sa.BigInteger, primary_key=True, autoincrement=False)
    written: Mapped[bytes]
