"""Which masters show each other's pages, whose marks they carry, and found files' leads."""

import sqlalchemy as sa
from alembic import op

revision = "0008"
down_revision = "0007"

ID = sa.BigInteger().with_variant(sa.Integer(), "sqlite")


def upgrade() -> None:
    op.add_column("findings", sa.Column("examined", sa.JSON(none_as_null=True)))
    op.create_table(
        "master_searches",
        sa.Column(
            "master_id", ID, sa.ForeignKey("masters.id"), primary_key=True, autoincrement=False
        ),
        sa.Column("next_page", sa.Integer),
    )
    op.create_table(
        "reproductions",
        sa.Column("shown_master_id", ID, sa.ForeignKey("masters.id"), primary_key=True),
        sa.Column("shown_page", sa.Integer, primary_key=True),
        sa.Column("master_id", ID, sa.ForeignKey("masters.id"), primary_key=True),
        sa.Column("page", sa.Integer, primary_key=True),
    )
    op.create_table(
        "inherited_scores",
        sa.Column("copy_id", ID, sa.ForeignKey("copies.id", ondelete="CASCADE"), primary_key=True),
        sa.Column("master_id", ID, sa.ForeignKey("masters.id"), primary_key=True),
        sa.Column("page", sa.Integer, primary_key=True),
        sa.Column("score", sa.Double, nullable=False),
        sa.Column("seal", sa.LargeBinary, nullable=False),
    )


def downgrade() -> None:
    for table in ("inherited_scores", "reproductions", "master_searches"):
        op.drop_table(table)
    op.drop_column("findings", "examined")
