"""Titles, cases, links, limits on tokens, and who ordered and fetched each copy."""

import re
from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "0006"
down_revision = "0005"

ID = sa.BigInteger().with_variant(sa.Integer(), "sqlite")
MOMENT = sa.DateTime(timezone=True)
INDEXED = {"masters": ("identifier", "first_edition_id"), "copies": ("token_id", "kept_since")}

JOBS = sa.table(
    "jobs",
    *map(sa.column, ("id", "kind", "batch_id", "copy_id", "key", "reason", "created_at")),
    sa.column("request", sa.JSON),
    sa.column("result", sa.JSON),
)


def _new_columns() -> dict[str, list[sa.Column[Any]]]:
    return {
        "masters": [
            sa.Column("identifier", sa.Text),
            sa.Column("renamed", sa.Boolean, nullable=False, server_default=sa.false()),
            sa.Column("first_edition_id", ID),
            sa.Column("job_id", ID),
        ],
        "copies": [
            sa.Column("token_id", ID),
            sa.Column("kept_since", MOMENT),
            sa.Column("retired_at", MOMENT),
        ],
        "batches": [sa.Column("token_id", ID)],
        "tokens": [
            sa.Column("own_masters", sa.Boolean, nullable=False, server_default=sa.false()),
            sa.Column("rate", sa.Integer),
            sa.Column("sees_paths", sa.Boolean, nullable=False, server_default=sa.true()),
        ],
    }


def upgrade() -> None:
    for table, columns in _new_columns().items():
        for column in columns:
            op.add_column(table, column)
        for name in INDEXED.get(table, ()):
            op.create_index(f"ix_{table}_{name}", table, [name])
    _create_access_tables()
    _create_case_tables()
    _join_editions()
    _record_owners()
    _open_cases()
    named_a_copy = JOBS.c.reason.like("It is itself copy %"), JOBS.c.kind == "embed"
    op.execute(JOBS.update().where(*named_a_copy).values(result={"refusal": "marked-master"}))


def downgrade() -> None:
    for table in ("leaks", "case_entries", "cases", "downloads", "links", "uploads"):
        op.drop_table(table)
    op.execute("DELETE FROM jobs WHERE kind IN ('prepare', 'remake')")
    # The earlier release would give these tokens more than they were given, or fail to read them.
    op.execute(
        "UPDATE tokens SET revoked_at = created_at"
        " WHERE revoked_at IS NULL AND (own_masters OR scopes LIKE '%manage%')"
    )
    for table, columns in _new_columns().items():
        for name in INDEXED.get(table, ()):
            op.drop_index(f"ix_{table}_{name}", table)
        for column in columns:
            op.drop_column(table, column.name)


def _made_at() -> sa.Column[Any]:
    return sa.Column("created_at", MOMENT, nullable=False)


def _copy_id() -> sa.Column[Any]:
    return sa.Column("copy_id", ID, sa.ForeignKey("copies.id"), nullable=False, index=True)


def _create_access_tables() -> None:
    op.create_table(
        "uploads",
        sa.Column("token_id", ID, primary_key=True, autoincrement=False),
        sa.Column("master_id", ID, sa.ForeignKey("masters.id"), primary_key=True),
    )
    op.create_table(
        "links",
        sa.Column("id", ID, primary_key=True),
        _copy_id(),
        sa.Column("token_id", ID, nullable=False),
        sa.Column("of_order", sa.Boolean, nullable=False),
        _made_at(),
        sa.Column("expiry", sa.BigInteger, nullable=False),
        sa.Column("most_downloads", sa.Integer),
        sa.Column("downloads", sa.Double, nullable=False),
        sa.Column("revoked_at", MOMENT),
        sqlite_autoincrement=True,
    )
    op.create_table(
        "downloads",
        sa.Column("id", ID, primary_key=True),
        _copy_id(),
        sa.Column("token_id", ID, nullable=False),
        sa.Column("kind", sa.Text, nullable=False),
        _made_at(),
    )


def _create_case_tables() -> None:
    op.create_table(
        "cases",
        sa.Column("id", ID, primary_key=True, autoincrement=False),
        sa.Column("job_id", ID, sa.ForeignKey("jobs.id"), nullable=False),
        sa.Column("token_id", ID),
        sa.Column("name", sa.Text, nullable=False),
        sa.Column("found_at", sa.Text),
        sa.Column("status", sa.Text, nullable=False),
        _made_at(),
        sa.UniqueConstraint("job_id"),
    )
    op.create_table(
        "case_entries",
        sa.Column("id", ID, primary_key=True),
        sa.Column("case_id", ID, sa.ForeignKey("cases.id"), nullable=False, index=True),
        sa.Column("token_id", ID),
        sa.Column("note", sa.Text),
        sa.Column("status", sa.Text),
        sa.Column("job_id", ID, sa.ForeignKey("jobs.id"), index=True),
        _made_at(),
    )
    op.create_table(
        "leaks",
        sa.Column("id", ID, primary_key=True),
        _copy_id(),
        sa.Column("case_id", ID, sa.ForeignKey("cases.id"), index=True),
        sa.Column("file", sa.Text),
        _made_at(),
    )


def _each(statement: str, rows: list[dict[str, Any]]) -> None:
    if rows:
        op.get_bind().execute(sa.text(statement), rows)


def _token_of(key: str | None) -> int | None:
    named = re.match(r"http/token(\d+)/", key or "")
    return int(named[1]) if named else None


def _join_editions() -> None:
    """Masters that were marked from one path are editions of one title."""
    firsts: dict[str, int] = {}
    later = []
    for master in op.get_bind().execute(sa.text("SELECT id, source FROM masters ORDER BY id")):
        first = firsts.setdefault(master.source, master.id)
        if first != master.id and "/" in master.source:
            later.append({"id": master.id, "first": first})
    _each("UPDATE masters SET first_edition_id = :first WHERE id = :id", later)


def _record_owners() -> None:
    """A token owns the copies that it ordered, and their masters."""
    keys = sa.select(JOBS.c.copy_id, JOBS.c.key).where(JOBS.c.key.like("http/token%"))
    orders = op.get_bind().execute(keys.where(JOBS.c.kind == "embed"))
    _each(
        "UPDATE copies SET token_id = :token, kept_since = created_at WHERE id = :id",
        [{"id": order.copy_id, "token": _token_of(order.key)} for order in orders],
    )
    op.execute(
        "INSERT INTO uploads (token_id, master_id) SELECT DISTINCT token_id, master_id"
        " FROM copies WHERE token_id IS NOT NULL AND master_id IS NOT NULL"
    )


def _open_cases() -> None:
    single = sa.select(JOBS).where(JOBS.c.kind == "extract", JOBS.c.batch_id.is_(None))
    traces = op.get_bind().execute(single).all()
    _each(
        "INSERT INTO cases (id, job_id, token_id, name, status, created_at)"
        " SELECT id, id, :token, :name, 'open', created_at FROM jobs WHERE id = :id",
        [{"id": t.id, "token": _token_of(t.key), "name": t.request["name"]} for t in traces],
    )
    op.execute(
        "INSERT INTO case_entries (case_id, token_id, job_id, created_at)"
        " SELECT id, token_id, id, created_at FROM cases"
    )
    _each(
        "INSERT INTO leaks (copy_id, case_id, created_at) SELECT copies.id, cases.id,"
        " cases.created_at FROM copies, cases WHERE copies.number = :number AND cases.id = :id",
        [
            {"id": trace.id, "number": match["number"]}
            for trace in traces
            for match in (trace.result or {}).get("matches", ())
        ],
    )
