"""Keys, masters, the page index, copies, batches and jobs."""

from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "0001"
down_revision = None

ID = sa.BigInteger().with_variant(sa.Integer(), "sqlite")
MOMENT = sa.DateTime(timezone=True)

INDEXES = {
    "copies": ["master_id", "recipient", "identifier", "source", "source_name", "sha256"],
    "batches": ["held_until"],
    "jobs": ["copy_id", "status priority id", "batch_id status id", "batch_id id"],
}


def required(kind: Any, *names: str) -> list[sa.Column[Any]]:
    return [sa.Column(name, kind, nullable=False) for name in names]


def optional(kind: Any, *names: str) -> list[sa.Column[Any]]:
    return [sa.Column(name, kind) for name in names]


def upgrade() -> None:
    op.create_table(
        "keys",
        sa.Column("id", sa.Text, primary_key=True),
        *required(MOMENT, "created_at"),
        *optional(MOMENT, "retired_at"),
    )
    op.create_table(
        "masters",
        sa.Column("id", ID, primary_key=True),
        *required(sa.Text, "sha256", "source"),
        *required(sa.BigInteger, "size"),
        *required(MOMENT, "created_at"),
        *optional(sa.Integer, "format_version", "pages"),
        *optional(sa.Text, "title"),
        sa.UniqueConstraint("sha256"),
    )
    op.create_table(
        "fingerprints",
        *required(sa.BigInteger, "fingerprint"),
        *required(sa.Integer, "master_id", "page"),
        sa.PrimaryKeyConstraint("fingerprint", "master_id", "page"),
        sqlite_with_rowid=False,
    )
    op.create_table(
        "copies",
        sa.Column("id", ID, primary_key=True),
        *optional(sa.BigInteger, "number"),
        sa.Column("master_id", ID, sa.ForeignKey("masters.id")),
        *optional(sa.Text, "output", "place", "recipient", "identifier", "asked_methods"),
        *required(sa.Text().with_variant(sa.Text(collation="C"), "postgresql"), "source"),
        *required(sa.Text, "source_name"),
        *required(sa.Boolean, "break_signatures"),
        sa.Column("key_id", sa.Text, sa.ForeignKey("keys.id"), nullable=False),
        *required(sa.Integer, "format_version"),
        *required(MOMENT, "created_at"),
        *optional(sa.Text, "sha256", "methods", "left_out"),
        *optional(MOMENT, "marked_at", "replaced_at"),
        sa.UniqueConstraint("number"),
        sa.UniqueConstraint("place", "master_id"),
    )
    op.create_table(
        "batches",
        sa.Column("id", ID, primary_key=True),
        *required(sa.Text, "kind", "label"),
        *optional(sa.Text, "key"),
        *required(MOMENT, "created_at"),
        *optional(MOMENT, "cancelled_at"),
        *optional(sa.Double, "held_until"),
        sa.UniqueConstraint("key"),
        sqlite_autoincrement=True,
    )
    op.create_table(
        "jobs",
        sa.Column("id", ID, primary_key=True),
        sa.Column("batch_id", ID, sa.ForeignKey("batches.id")),
        sa.Column("copy_id", ID, sa.ForeignKey("copies.id")),
        sa.Column("master_id", ID, sa.ForeignKey("masters.id")),
        *required(sa.Text, "kind", "status"),
        *required(sa.SmallInteger, "priority"),
        *optional(sa.JSON, "request", "result"),
        *optional(sa.Text, "key", "key_digest", "reason", "worker"),
        *required(sa.Double, "due_at"),
        *required(sa.Integer, "claims", "crashes", "outages"),
        *optional(sa.Integer, "pid"),
        *required(MOMENT, "created_at"),
        *optional(MOMENT, "started_at", "finished_at"),
        *optional(sa.Double, "seconds"),
        sa.UniqueConstraint("key"),
        sqlite_autoincrement=True,
    )
    for table, indexes in INDEXES.items():
        for columns in indexes:
            op.create_index(None, table, columns.split())


def downgrade() -> None:
    for table in ("jobs", "batches", "copies", "fingerprints", "masters", "keys"):
        op.drop_table(table)
