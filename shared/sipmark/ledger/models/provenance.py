"""Who got what: keys, masters and copies, and what is needed to prove it.

That is the seals and their checkpoints, what traces have learnt about masters that hold pages of
other masters' copies, and the page index.
"""

from datetime import datetime
from typing import Any

import sqlalchemy as sa
from sqlalchemy.orm import Mapped, mapped_column

from sipmark.ledger.models.base import AnyText, Base, Id
from sipmark.ledger.store_places import Place
from sipmark.ledger.values import now


class KeyRecord(Base):
    """A key's id. The secret is in the keyring."""

    __tablename__ = "keys"

    id: Mapped[str] = mapped_column(primary_key=True)
    created_at: Mapped[datetime] = mapped_column(default=now)
    retired_at: Mapped[datetime | None]  # empty for the one key that marks new copies
    # Empty for a key from before seals, until its copies' records are sealed.
    sealed: Mapped[bool | None] = mapped_column(default=True)


class Master(Base):
    __tablename__ = "masters"

    id: Mapped[int] = mapped_column(Id, primary_key=True)
    sha256: Mapped[str] = mapped_column(unique=True)
    size: Mapped[int] = mapped_column(sa.BigInteger)
    source: Mapped[str]  # the path or name under which it first came
    created_at: Mapped[datetime] = mapped_column(default=now)
    # The newest copy when it came, or 0. Clocks differ, so this says which of the two is later.
    last_copy_id: Mapped[int | None] = mapped_column(
        Id, default=sa.text("(SELECT coalesce(max(id), 0) FROM copies)")
    )
    # Known once a worker has stored its layout and indexed its pages:
    # Bit n - 1 is set if that was done for format n.
    formats: Mapped[int | None] = mapped_column("format_version")
    title: Mapped[str | None]
    pages: Mapped[int | None]
    # The editions of a title share these:
    identifier: Mapped[str | None] = mapped_column(index=True)  # such as an ISBN
    isbn: Mapped[str | None] = mapped_column(index=True)  # the identifier in one spelling, if one
    withdrawn_at: Mapped[datetime | None]
    renamed: Mapped[bool] = mapped_column(server_default=sa.false())  # a user has set `title`
    first_edition_id: Mapped[int | None] = mapped_column(Id, index=True)  # empty for the first
    job_id: Mapped[int | None] = mapped_column(Id)  # the latest to prepare it after an upload
    # Of a title's prepared editions, the one of highest rank is current, or of those the newest.
    rank: Mapped[int] = mapped_column(server_default="0")
    # Its file, layouts and index rows are gone. The row stays, as copies and seals refer to it.
    purged_at: Mapped[datetime | None]


class FileHash(Base):
    """What a file outside the store held when it was last read."""

    __tablename__ = "file_hashes"

    place: Mapped[str] = mapped_column(primary_key=True)  # a hash, as a path may name a person
    version: Mapped[str]
    sha256: Mapped[str]


class LayoutRecord(Base):
    """What a stored layout must be. Releases before 0.3.0 recorded none."""

    __tablename__ = "layouts"

    master_id: Mapped[int] = mapped_column(Id, sa.ForeignKey("masters.id"), primary_key=True)
    format_version: Mapped[int] = mapped_column(primary_key=True)
    digest: Mapped[bytes]


class Copy(Base):
    """A copy that was ordered. No other table names a recipient, but for a trace's matches."""

    __tablename__ = "copies"
    __table_args__ = (sa.UniqueConstraint("place", "master_id"),)

    id: Mapped[int] = mapped_column(Id, primary_key=True)
    # These are empty if the order was refused before it had a master, a number or a place.
    number: Mapped[int | None] = mapped_column(sa.BigInteger, unique=True)
    master_id: Mapped[int | None] = mapped_column(Id, sa.ForeignKey("masters.id"), index=True)
    output: Mapped[str | None] = mapped_column(Place)
    place: Mapped[str | None]  # a hash of `output`, equal for names that any disk may confuse

    recipient: Mapped[str | None] = mapped_column(index=True)
    plain_recipient: Mapped[str | None] = mapped_column(index=True)  # if it has accents to drop
    identifier: Mapped[str | None] = mapped_column(index=True)
    list_columns: Mapped[dict[str, Any] | None]  # the rest of its row in a list, by heading
    # Ordered by bytes, so that all that lies below a folder is one range of the index.
    source: Mapped[str] = mapped_column(
        AnyText().with_variant(AnyText(collation="C"), "postgresql"), index=True
    )
    source_name: Mapped[str] = mapped_column(index=True)
    asked_methods: Mapped[tuple[str, ...] | None]
    break_signatures: Mapped[bool] = mapped_column(default=False)
    keep_images: Mapped[bool] = mapped_column(server_default=sa.false())
    asked_stamp: Mapped[str | None]  # with its placeholders
    stamp: Mapped[str | None]  # the line as the copy shows it
    stamp_pages: Mapped[str | None]
    stamp_style: Mapped[str | None]  # null for the margin
    key_id: Mapped[str] = mapped_column(sa.ForeignKey("keys.id"))
    format_version: Mapped[int]
    created_at: Mapped[datetime] = mapped_column(default=now)

    # Known once it is written and read back:
    sha256: Mapped[str | None] = mapped_column(index=True)  # of the file last put at its place
    methods: Mapped[tuple[str, ...] | None]
    left_out: Mapped[str | None]  # remarks for people
    omissions: Mapped[str | None]  # the same for traces, sealed with the copy's key
    marked_at: Mapped[datetime | None]
    read_back: Mapped[bytes | None]  # a keyed note of the file whose methods an audit last read
    # When a later edition took its place. It still traces, but is no longer audited.
    replaced_at: Mapped[datetime | None]
    retired_at: Mapped[datetime | None]  # likewise, once a user has said that it is delivered
    purged_at: Mapped[datetime | None]  # with its master. It never traces or downloads again.

    # Of a copy that was ordered over HTTP:
    token_id: Mapped[int | None] = mapped_column(Id, index=True)  # by whom; 0 is the operator
    kept_since: Mapped[datetime | None] = mapped_column(index=True)  # empty: it is not in the store


class EarlierHash(Base):
    """A hash that a copy had before it was made again. The oldest is of the file first issued."""

    __tablename__ = "earlier_hashes"

    copy_id: Mapped[int] = mapped_column(
        Id, sa.ForeignKey("copies.id", ondelete="CASCADE"), primary_key=True
    )
    sha256: Mapped[str] = mapped_column(primary_key=True, index=True)
    replaced_at: Mapped[datetime] = mapped_column(default=now)


class SealRecord(Base):
    """An entry of the log. It has no foreign key, as it must outlast a deleted copy."""

    __tablename__ = "seals"

    id: Mapped[int] = mapped_column(Id, primary_key=True)
    copy_id: Mapped[int] = mapped_column(Id, index=True)  # 0 for a statement
    subject: Mapped[str | None] = mapped_column(index=True)  # by which a statement is found
    record: Mapped[bytes]
    signature: Mapped[bytes]
    salt: Mapped[bytes | None]  # empty once the recipient is forgotten


class CheckpointRecord(Base):
    __tablename__ = "checkpoints"

    records: Mapped[int] = mapped_column(sa.BigInteger, primary_key=True, autoincrement=False)
    written: Mapped[bytes]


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


def _level(name: str) -> sa.Table:
    """A level of the page index. These are by far the longest tables, so a row is only its key."""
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
