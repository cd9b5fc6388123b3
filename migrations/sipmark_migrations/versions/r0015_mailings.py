"""Copies that are sent by e-mail."""

import sqlalchemy as sa
from alembic import op

revision = "0015"
down_revision = "0014"

Id = sa.BigInteger().with_variant(sa.Integer(), "sqlite")


def upgrade() -> None:
    op.create_table(
        "mailings",
        sa.Column("id", Id, primary_key=True),
        sa.Column("batch", Id, nullable=False, index=True),
        sa.Column("template", sa.Text, nullable=False),
        sa.Column("attach", sa.Boolean, nullable=False),
        sa.Column("origin", sa.Text),
        sa.Column("token_id", Id, nullable=False),
        sa.Column("by_server", sa.Boolean, nullable=False),
        sa.Column("created_at", sa.DateTime(timezone=True), nullable=False),
    )
    op.create_table(
        "mailed_copies",
        sa.Column("copy_id", Id, sa.ForeignKey("copies.id"), primary_key=True),
        sa.Column("mailing_id", Id, sa.ForeignKey("mailings.id"), nullable=False),
        sa.Column("message", Id, nullable=False, index=True),
        sa.Column("link_id", Id),
        sa.Column("status", sa.Text, nullable=False, index=True),
        sa.Column("reason", sa.Text),
        sa.Column("tries", sa.Integer, nullable=False),
        sa.Column("due_at", sa.Double, nullable=False),
        sa.Column("sent_at", sa.DateTime(timezone=True)),
    )


def downgrade() -> None:
    op.drop_table("mailed_copies")
    op.drop_table("mailings")
