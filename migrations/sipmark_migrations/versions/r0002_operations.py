"""Audits with their findings and schedule, and requests from other services."""

import sqlalchemy as sa
from alembic import op

revision = "0002"
down_revision = "0001"

ID = sa.BigInteger().with_variant(sa.Integer(), "sqlite")
MOMENT = sa.DateTime(timezone=True)


def upgrade() -> None:
    op.create_table(
        "audits",
        sa.Column("id", ID, primary_key=True, autoincrement=False),
        sa.Column("previous_id", ID),
        sa.Column("label", sa.Text, nullable=False),
        sa.Column("started_at", MOMENT, nullable=False),
        sa.Column("ended_at", MOMENT, nullable=False),
        sa.Column("cancelled", sa.Boolean, nullable=False),
        sa.Column("counts", sa.JSON, nullable=False),
        sa.Column("changes", sa.JSON, nullable=False),
        sa.Column("reported", sa.Boolean, nullable=False),
    )
    op.create_table(
        "findings",
        sa.Column("id", ID, primary_key=True),
        sa.Column("audit_id", ID, sa.ForeignKey("audits.id"), nullable=False),
        sa.Column("subject", sa.Text, nullable=False),
        sa.Column("master_id", ID, sa.ForeignKey("masters.id")),
        sa.Column("copy_id", ID, sa.ForeignKey("copies.id")),
        sa.Column("file", sa.Text),
        sa.Column("status", sa.Text, nullable=False),
        sa.Column("before", sa.Text),
        sa.Column("change", sa.Text, nullable=False),
        sa.Column("reason", sa.Text),
        sa.Column("carries", sa.Text),
        sqlite_autoincrement=True,
    )
    op.create_index(None, "findings", ["audit_id", "id"])
    op.create_index(None, "findings", ["audit_id", "master_id", "copy_id"])
    op.create_table(
        "schedules",
        sa.Column("name", sa.Text, primary_key=True),
        sa.Column("served_until", MOMENT, nullable=False),
    )
    op.create_table(
        "stream_requests",
        sa.Column("id", ID, primary_key=True),
        sa.Column("key_digest", sa.Text),
        sa.Column("key", sa.Text),
        sa.Column("entry", sa.Text, nullable=False),
        sa.Column("job_id", ID, sa.ForeignKey("jobs.id")),
        sa.Column("answer", sa.JSON),
        sa.Column("owed", sa.Integer, nullable=False),
        sa.Column("created_at", MOMENT, nullable=False),
        sa.UniqueConstraint("key_digest"),
    )
    op.create_index(None, "stream_requests", ["job_id"])
    op.create_index(None, "stream_requests", ["owed"])


def downgrade() -> None:
    for table in ("stream_requests", "schedules", "findings", "audits"):
        op.drop_table(table)
