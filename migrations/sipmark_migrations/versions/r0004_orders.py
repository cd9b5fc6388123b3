"""What an order may say besides: its list's other columns, a stamp, and to leave images alone.

Recipients also get a form without accents, for searches.
"""

import sqlalchemy as sa
from alembic import op

from sipmark.ledger.accents import unaccented

revision = "0004"
down_revision = "0003"

TEXTS = ("asked_stamp", "stamp", "stamp_pages", "plain_recipient")


def upgrade() -> None:
    op.add_column("copies", sa.Column("list_columns", sa.JSON(none_as_null=True)))
    for name in TEXTS:
        op.add_column("copies", sa.Column(name, sa.Text))
    op.add_column(
        "copies", sa.Column("keep_images", sa.Boolean, nullable=False, server_default=sa.false())
    )
    _add_plain_recipients()
    op.create_index(None, "copies", ["plain_recipient"])


def _add_plain_recipients() -> None:
    db = op.get_bind()
    names = db.scalars(sa.text("SELECT DISTINCT recipient FROM copies WHERE recipient IS NOT NULL"))
    rows = [{"name": name, "plain": plain} for name in names if (plain := unaccented(name)) != name]
    if rows:
        change = "UPDATE copies SET plain_recipient = :plain WHERE recipient = :name"
        db.execute(sa.text(change), rows)


def downgrade() -> None:
    op.drop_index("ix_copies_plain_recipient")
    for name in ("list_columns", *TEXTS, "keep_images"):
        op.drop_column("copies", name)
