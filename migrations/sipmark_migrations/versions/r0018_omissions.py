"""The marks that a copy was made without. Sealing them takes the key, so `take_over` fills it."""

import sqlalchemy as sa
from alembic import op

revision = "0018"
down_revision = "0017"


def upgrade() -> None:
    op.add_column("copies", sa.Column("omissions", sa.Text))


def downgrade() -> None:
    op.drop_column("copies", "omissions")
