"""Sealed records and checkpoints. Existing records are sealed later, by whoever has the keys."""

import sqlalchemy as sa
from alembic import op

revision = "0007"
down_revision = "0006"

ID = sa.BigInteger().with_variant(sa.Integer(), "sqlite")


def upgrade() -> None:
    op.create_table(
        "seals",
        sa.Column("id", ID, primary_key=True),
        sa.Column("copy_id", ID, nullable=False),
        sa.Column("record", sa.LargeBinary, nullable=False),
        sa.Column("signature", sa.LargeBinary, nullable=False),
        sa.Column("salt", sa.LargeBinary),
    )
    op.create_index(None, "seals", ["copy_id"])
    op.create_table(
        "checkpoints",
        sa.Column("records", sa.BigInteger, primary_key=True, autoincrement=False),
        sa.Column("written", sa.LargeBinary, nullable=False),
    )
    op.add_column("keys", sa.Column("sealed", sa.Boolean))
    op.add_column("audits", sa.Column("checkpoint", sa.Text))


def downgrade() -> None:
    op.drop_column("audits", "checkpoint")
    op.drop_column("keys", "sealed")
    op.drop_table("checkpoints")
    op.drop_table("seals")
