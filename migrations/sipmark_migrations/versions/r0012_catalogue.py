"""Titles by ISBN, the order of editions, withdrawal, and the hashes of files that were read."""

import re

import sqlalchemy as sa
from alembic import op

revision = "0012"
down_revision = "0011"


def upgrade() -> None:
    op.add_column("masters", sa.Column("isbn", sa.Text))
    op.add_column("masters", sa.Column("rank", sa.Integer, nullable=False, server_default="0"))
    op.add_column("masters", sa.Column("withdrawn_at", sa.DateTime(timezone=True)))
    for table in ("masters", "copies"):
        op.add_column(table, sa.Column("purged_at", sa.DateTime(timezone=True)))
    op.create_index("ix_masters_isbn", "masters", ["isbn"])
    op.create_table(
        "file_hashes",
        sa.Column("place", sa.Text, primary_key=True),
        sa.Column("version", sa.Text, nullable=False),
        sa.Column("sha256", sa.Text, nullable=False),
    )
    db = op.get_bind()
    given = db.execute(sa.text("SELECT id, identifier FROM masters WHERE identifier IS NOT NULL"))
    if rows := [{"id": id, "isbn": _isbn(identifier)} for id, identifier in given]:
        db.execute(sa.text("UPDATE masters SET isbn = :isbn WHERE id = :id"), rows)


def downgrade() -> None:
    op.drop_table("file_hashes")
    op.drop_index("ix_masters_isbn", "masters")
    op.drop_column("copies", "purged_at")
    for column in ("purged_at", "withdrawn_at", "rank", "isbn"):
        op.drop_column("masters", column)


def _isbn(identifier: str) -> str | None:
    """As `sipmark.isbn.normalized` had it at this revision."""
    bare = re.sub(r"(?i)^\s*(urn:)?e?-?isbn(-?1[03]\b)?:?|[\s\u2010-\u2015\u2212-]", "", identifier)
    if not re.fullmatch(r"[0-9]{9}[0-9X]|[0-9]{13}", bare := bare.upper()):
        return None
    values = [10 if digit == "X" else int(digit) for digit in bare]
    if len(bare) == 13 or sum(at * value for at, value in enumerate(values, 1)) % 11:
        return bare
    body = f"978{bare[:9]}"
    return body + str(-sum(int(digit) * (3 if at % 2 else 1) for at, digit in enumerate(body)) % 10)
