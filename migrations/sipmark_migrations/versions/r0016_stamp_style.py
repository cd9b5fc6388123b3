"""A stamp's style. Null stands for the margin, which all earlier stamps have."""

import sqlalchemy as sa
from alembic import op

revision = "0016"
down_revision = "0015"


def upgrade() -> None:
    op.add_column("copies", sa.Column("stamp_style", sa.Text))


def downgrade() -> None:
    op.drop_column("copies", "stamp_style")
