"""Ledgers of earlier releases, and the schema that they must reach."""

import json
import shutil
from contextlib import closing
from datetime import UTC, datetime
from pathlib import Path

import sqlalchemy as sa
from alembic import command

import sipmark_migrations
from sipmark.ledger import schema, transfer
from sipmark.ledger.database import Ledger

RELEASES = Path(__file__).parents[1] / "release"


def issued_by(release):
    return json.loads((RELEASES / release / "copies.json").read_text())


LEAKED = issued_by("0.1.0")["copies/reader-1/book.pdf"]


def assert_matches_the_models(ledger):
    with ledger.write() as db:
        command.check(sipmark_migrations.configuration(db))


def tables_in(db):
    tables = sa.MetaData()
    tables.reflect(db, only=lambda name, _: name != "alembic_version")
    return tables


def install_release(release, folder, database_url):
    """Its rows as they were recorded, at its own revision, with the copies moved to `folder`."""
    shutil.copytree(RELEASES / release, folder, dirs_exist_ok=True)
    with (
        closing(Ledger(folder / "home/ledger.sqlite3")) as old,
        closing(Ledger(database_url)) as new,
        old.read() as source,
    ):
        schema.migrate(new, schema.revision(source))
        with new.write() as db:
            recorded, tables = tables_in(source).tables, tables_in(db)
            for table in tables.sorted_tables:
                if rows := source.execute(sa.select(recorded[table.name])).mappings().all():
                    for column in table.c:
                        column.type = recorded[table.name].c[column.name].type
                    db.execute(table.delete())  # the rows that a migration starts it with
                    db.execute(table.insert(), [*map(dict, rows)])
                    if (key := table.autoincrement_column) is not None:
                        transfer._set_last_id(db, table, max(row[key.name] for row in rows))
            moved = "UPDATE copies SET output = replace(output, '/srv/press', :folder)"
            db.execute(sa.text(moved), {"folder": str(folder)})


def install_first_release(folder, database_url):
    """With a shop's trace too."""
    install_release("0.1.0", folder, database_url)
    with closing(Ledger(database_url)) as ledger, ledger.write() as db:
        trace = {
            **dict.fromkeys(("priority", "due_at", "claims", "crashes", "outages"), 0),
            "kind": "extract",
            "key": "http/token3/k",
            "status": "traced",
            "request": {"name": "leak.pdf", "files": [], "masters": None, "report": False},
            "result": {"matches": [LEAKED]},
            "created_at": datetime.now(UTC),
        }
        db.execute(tables_in(db).tables["jobs"].insert(), trace)
