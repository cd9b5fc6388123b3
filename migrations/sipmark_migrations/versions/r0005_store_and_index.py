"""Places relative to the store, the page index's smaller levels, and what processes share."""

import re
from collections.abc import Callable, Iterator
from typing import Any

import sqlalchemy as sa
from alembic import op

from sipmark.ledger.store_places import resolved

revision = "0005"
down_revision = "0004"

LEVELS = [f"fingerprints_{level}" for level in range(4)]

# The store may have moved since these were written, so they are known by their form alone.
COPY = re.compile(r".*/(copies/([0-9a-f]{2})/\2[0-9a-f]{30}\.pdf)", re.S)
FIELDS = {
    "files": re.compile(r".*/(found/([0-9a-f]{2})/\2[0-9a-f]{62}/[^/]+)", re.S),
    "report": re.compile(r".*/(reports/trace-\d+\.html)", re.S),
    "kept": re.compile(r".*/(replaced/\w+/([0-9a-f]{2})/\2[0-9a-f]{62}\.pdf)", re.S),
}

Convert = Callable[[re.Pattern[str], str], str]


def upgrade() -> None:
    def relative(form: re.Pattern[str], place: str) -> str:
        return f"store:{found[1]}" if (found := form.fullmatch(place)) else place

    _convert_copies(relative, like="%/copies/__/%.pdf")
    _convert_json(relative)
    for name in LEVELS:
        op.create_table(
            name,
            sa.Column("fingerprint", sa.BigInteger, primary_key=True),
            sa.Column("master_id", sa.Integer, primary_key=True),
            sa.Column("page", sa.Integer, primary_key=True),
            sqlite_with_rowid=False,
        )
    states = op.create_table(
        "index_levels",
        sa.Column("level", sa.Integer, primary_key=True, autoincrement=False),
        sa.Column("size", sa.BigInteger, nullable=False),
        sa.Column("merged_to", sa.BigInteger),
    )
    op.bulk_insert(states, [{"level": level, "size": 0} for level in range(len(LEVELS))])
    op.create_table(
        "published_settings",
        sa.Column("name", sa.Text, primary_key=True),
        sa.Column("settings", sa.JSON, nullable=False),
    )
    op.create_table(
        "preparations",
        sa.Column("stencil", sa.Text, primary_key=True),
        sa.Column("job", sa.BigInteger().with_variant(sa.Integer(), "sqlite"), nullable=False),
        sa.Column("claim", sa.Integer, nullable=False),
    )


def downgrade() -> None:
    def full(_: re.Pattern[str], place: str) -> str:
        return resolved(place, op.get_bind().dialect)

    _convert_copies(full, like="store:%")
    _convert_json(full)
    op.drop_table("preparations")
    op.drop_table("published_settings")
    op.drop_table("index_levels")
    for name in LEVELS:
        op.execute(
            "INSERT INTO fingerprints (fingerprint, master_id, page)"
            f" SELECT fingerprint, master_id, page FROM {name} WHERE true ON CONFLICT DO NOTHING"
        )
        op.drop_table(name)


def _convert_copies(convert: Convert, like: str) -> None:
    copies = sa.table("copies", *map(sa.column, ("id", "output", "source_name")))
    for page in _pages(copies, copies.c.output.like(like)):
        # `mark` keeps its source's name, which may happen to look like one of the store's.
        ours = (r for r in page if not r.output.endswith(f"/{r.source_name}") or like == "store:%")
        _update(copies, [{"row": r.id, "output": convert(COPY, r.output)} for r in ours])


def _convert_json(convert: Convert) -> None:
    def converted(name: str, value: Any) -> Any:
        if isinstance(value, list):
            return [converted(name, item) for item in value]
        return convert(FIELDS[name], value) if name in FIELDS and isinstance(value, str) else value

    for name, column in (("jobs", "request"), ("jobs", "result"), ("stream_requests", "answer")):
        table = sa.table(name, sa.column("id"), sa.column(column, sa.JSON))
        text = sa.cast(table.c[column], sa.Text)
        for page in _pages(table, sa.or_(*(text.like(f'%"{field}"%') for field in FIELDS))):
            rows = ((id, old, {k: converted(k, v) for k, v in old.items()}) for id, old in page)
            _update(table, [{"row": id, column: new} for id, old, new in rows if new != old])


def _pages(table: sa.TableClause, condition: sa.ColumnElement[bool]) -> Iterator[Any]:
    query, after = sa.select(table).where(condition).order_by(table.c.id).limit(2000), 0
    while page := op.get_bind().execute(query.where(table.c.id > after)).all():
        yield page
        after = page[-1].id


def _update(table: sa.TableClause, rows: list[dict[str, Any]]) -> None:
    if rows:
        op.get_bind().execute(table.update().where(table.c.id == sa.bindparam("row")), rows)
