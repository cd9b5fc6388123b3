"""What audits remember of found files, the cases that they open, and which audits have news."""

import sqlalchemy as sa
from alembic import op

revision = "0014"
down_revision = "0013"

ID = sa.BigInteger().with_variant(sa.Integer(), "sqlite")
JSON = sa.JSON(none_as_null=True)


def upgrade() -> None:
    op.add_column("audits", sa.Column("found_files", JSON))
    has_news = sa.Column("has_news", sa.Boolean, nullable=False, server_default=sa.false())
    op.add_column("audits", has_news)
    op.add_column("findings", sa.Column("sha256", sa.Text))
    op.add_column("findings", sa.Column("case_id", ID))
    found = sa.text("subject = 'found'")
    op.create_index(
        "ix_findings_case_id", "findings", ["case_id"], sqlite_where=found, postgresql_where=found
    )
    op.create_table(
        "audit_listings",
        sa.Column("batch_id", ID, primary_key=True, autoincrement=False),
        sa.Column("listed", JSON, nullable=False),
    )
    op.create_table(
        "found_files",
        sa.Column("sha256", sa.Text, primary_key=True),
        sa.Column("status", sa.Text, nullable=False),
        sa.Column("reason", sa.Text),
        sa.Column("carries", sa.Text),
        sa.Column("examined", JSON, nullable=False),
        sa.Column("circumstances", JSON, nullable=False),
        sa.Column("copies", sa.Text, nullable=False),
        sa.Column("case_id", ID),
    )


def downgrade() -> None:
    op.drop_table("found_files")
    op.drop_table("audit_listings")
    op.drop_index("ix_findings_case_id", "findings")
    for column in ("case_id", "sha256"):
        op.drop_column("findings", column)
    for column in ("has_news", "found_files"):
        op.drop_column("audits", column)
