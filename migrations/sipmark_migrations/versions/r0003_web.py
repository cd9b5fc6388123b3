"""Tokens, the console's sign-ins, and webhooks."""

import sqlalchemy as sa
from alembic import op

revision = "0003"
down_revision = "0002"

ID = sa.BigInteger().with_variant(sa.Integer(), "sqlite")
MOMENT = sa.DateTime(timezone=True)


def upgrade() -> None:
    op.create_table(
        "tokens",
        sa.Column("id", ID, primary_key=True),
        sa.Column("name", sa.Text, nullable=False),
        sa.Column("digest", sa.Text, nullable=False),
        sa.Column("scopes", sa.Text, nullable=False),
        sa.Column("created_at", MOMENT, nullable=False),
        sa.Column("revoked_at", MOMENT),
        sa.UniqueConstraint("name"),
        sa.UniqueConstraint("digest"),
        sqlite_autoincrement=True,
    )
    op.create_table(
        "sign_ins",
        sa.Column("digest", sa.Text, primary_key=True),
        sa.Column("token_id", ID, sa.ForeignKey("tokens.id")),
        sa.Column("expires_at", sa.Double, nullable=False),
    )
    op.create_table(
        "receivers",
        sa.Column("digest", sa.Text, primary_key=True),
        sa.Column("last_job_id", ID, nullable=False),
    )
    op.create_table(
        "deliveries",
        sa.Column("receiver", sa.Text, sa.ForeignKey("receivers.digest"), primary_key=True),
        sa.Column("subject", sa.Text, primary_key=True),
        sa.Column("subject_id", ID, primary_key=True, autoincrement=False),
        sa.Column("due_at", sa.Double),
        sa.Column("tries", sa.Integer, nullable=False),
        sa.Column("told_claims", sa.Integer),
    )
    op.create_index(None, "deliveries", ["receiver", "due_at"])


def downgrade() -> None:
    # Tokens' ids start again at 1, and a new token must not own an earlier one's jobs.
    op.execute("UPDATE jobs SET key = NULL, key_digest = NULL WHERE key LIKE 'http/%'")
    for table in ("deliveries", "receivers", "sign_ins", "tokens"):
        op.drop_table(table)
