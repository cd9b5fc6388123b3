"""What an order may say besides: its list's other columns, a stamp, and to leave images alone."""

import sqlalchemy as sa
from alembic import op

revision = "0004"
down_revision = "0003"

TEXTS = ("asked_stamp", "stamp", "stamp_pages")


def upgrade() -> None:
    op.add_column("copies", sa.Column("list_columns", sa.JSON(none_as_null=True)))
    for name in TEXTS:
        op.add_column("copies", sa.Column(name, sa.Text))
    op.add_column(
        "copies", sa.Column("keep_images", sa.Boolean, nullable=False, server_default=sa.false())
    )


def downgrade() -> None:
    for name in ("list_columns", *TEXTS, "keep_images"):
        op.drop_column("copies", name)
