"""When a link last counted a download, and what a batch's idempotency key was given for."""

import sqlalchemy as sa
from alembic import op

revision = "0017"
down_revision = "0016"


def upgrade() -> None:
    op.add_column("links", sa.Column("counted_at", sa.DateTime(timezone=True)))
    op.add_column("batches", sa.Column("key_digest", sa.Text))


def downgrade() -> None:
    op.drop_column("batches", "key_digest")
    op.drop_column("links", "counted_at")
