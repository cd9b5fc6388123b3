"""Where each master stands among the copies, so that no clock decides which came later."""

import sqlalchemy as sa
from alembic import op

revision = "0010"
down_revision = "0009"

ID = sa.BigInteger().with_variant(sa.Integer(), "sqlite")


def upgrade() -> None:
    op.add_column("masters", sa.Column("last_copy_id", ID))
    db = op.get_bind()
    waiting = list(db.scalars(sa.text("SELECT id FROM masters ORDER BY id DESC")))
    # Ids only rise, so a job shows that its master and all before it were there. A master that no
    # job vouches for is put after every copy, which can only set more pages aside.
    jobs = "SELECT master_id, copy_id FROM jobs WHERE kind IN ('embed', 'prepare') ORDER BY id"
    rows, newest_master, newest_copy = [], 0, 0
    for master, copy in db.execute(sa.text(jobs)):
        newest_master = max(newest_master, master or 0)
        if copy and copy > newest_copy:
            newest_copy = copy
            while waiting and waiting[-1] <= newest_master:
                rows.append({"id": waiting.pop(), "copy": copy - 1})
    op.execute("UPDATE masters SET last_copy_id = (SELECT coalesce(max(id), 0) FROM copies)")
    if rows:
        db.execute(sa.text("UPDATE masters SET last_copy_id = :copy WHERE id = :id"), rows)


def downgrade() -> None:
    op.drop_column("masters", "last_copy_id")
