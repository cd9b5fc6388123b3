"""The log of seals also holds statements: on layouts, keys and forgotten people."""

import json
from contextlib import suppress

import sqlalchemy as sa
from alembic import op

revision = "0013"
down_revision = "0012"


def upgrade() -> None:
    op.add_column("seals", sa.Column("subject", sa.Text))
    op.create_index(None, "seals", ["subject"])
    # A downgrade leaves the statements in place, as the log must not lose an entry.
    db = op.get_bind()
    for row in db.execute(sa.text("SELECT id, record FROM seals WHERE copy_id = 0")).all():
        with suppress(ValueError, KeyError, TypeError):
            subject = "{says} {subject}".format_map(json.loads(bytes(row.record)))
            update = sa.text("UPDATE seals SET subject = :subject WHERE id = :id")
            db.execute(update, {"subject": subject, "id": row.id})


def downgrade() -> None:
    op.drop_index("ix_seals_subject", "seals")
    op.drop_column("seals", "subject")
