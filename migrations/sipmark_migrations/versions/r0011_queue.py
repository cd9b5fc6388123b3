"""Jobs that wait for a preparation, and an end to the claims of 0.1.0 and 0.2.0.

Those two releases do not look at the revision when they claim a job, but they do write `jobs.pid`.
With that column renamed, a worker of theirs that was left running can claim nothing.
"""

import sqlalchemy as sa
from alembic import op

revision = "0011"
down_revision = "0010"

ID = sa.BigInteger().with_variant(sa.Integer(), "sqlite")
TO_RUN = "status IN ('queued', 'sent', 'running', 'failed', 'cancelled')"


def upgrade() -> None:
    op.alter_column("jobs", "pid", new_column_name="process_id")
    op.add_column("jobs", sa.Column("returns", sa.Integer, nullable=False, server_default="0"))
    op.add_column("jobs", sa.Column("waits_for", ID))
    waits = sa.text("waits_for IS NOT NULL")
    op.create_index(
        "ix_jobs_waits_for", "jobs", ["waits_for"], sqlite_where=waits, postgresql_where=waits
    )
    # Priority 0 is now for short jobs alone.
    for kind, priority in (("prepare", 1), ("extract", 2)):
        op.execute(
            f"UPDATE jobs SET priority = {priority} WHERE {TO_RUN} AND priority = 0"
            f" AND kind = '{kind}'"
        )


def downgrade() -> None:
    op.execute("UPDATE jobs SET priority = 0 WHERE priority IN (1, 2)")
    op.drop_index("ix_jobs_waits_for", "jobs")
    op.drop_column("jobs", "waits_for")
    op.drop_column("jobs", "returns")
    op.alter_column("jobs", "process_id", new_column_name="pid")
