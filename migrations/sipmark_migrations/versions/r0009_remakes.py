"""The hashes that copies had before a remake, what audits have read back, and layouts' digests."""

import sqlalchemy as sa
from alembic import op

revision = "0009"
down_revision = "0008"

ID = sa.BigInteger().with_variant(sa.Integer(), "sqlite")


def upgrade() -> None:
    op.add_column("copies", sa.Column("read_back", sa.LargeBinary))
    op.create_table(
        "earlier_hashes",
        sa.Column("copy_id", ID, sa.ForeignKey("copies.id", ondelete="CASCADE"), primary_key=True),
        sa.Column("sha256", sa.Text, primary_key=True, index=True),
        sa.Column("replaced_at", sa.DateTime(timezone=True), nullable=False),
    )
    op.create_table(
        "layouts",
        sa.Column("master_id", ID, sa.ForeignKey("masters.id"), primary_key=True),
        sa.Column("format_version", sa.Integer, primary_key=True),
        sa.Column("digest", sa.LargeBinary, nullable=False),
    )


def downgrade() -> None:
    op.drop_table("layouts")
    op.drop_table("earlier_hashes")
    op.drop_column("copies", "read_back")
