"""A home of release 0.1.0, on each kind of database, is upgraded and goes on working."""

import json
import shutil
from contextlib import closing
from datetime import UTC, datetime
from pathlib import Path

import sqlalchemy as sa

from sipmark.installation.catalogue import LedgerCatalogue
from sipmark.installation.extraction import extract
from sipmark.ledger import schema, transfer
from sipmark.ledger.database import Ledger
from sipmark.ledger.models.cases import Case, Leak
from sipmark.ledger.provenance import copies
from tests.ledger.test_migrations import assert_matches_the_models
from tests.support.batches import CopyRequest, audit, mark
from tests.support.commands import Sipmark

RELEASE = Path(__file__).parents[1] / "release" / "0.1.0"
ISSUED = json.loads((RELEASE / "copies.json").read_text())
LEAKED = ISSUED["copies/reader-1/book.pdf"]


def tables_in(db):
    tables = sa.MetaData()
    tables.reflect(db, only=lambda name, _: name != "alembic_version")
    return tables


def install_first_release(folder, database_url):
    """Its rows as they were recorded, and a shop's trace, with the copies moved to `folder`."""
    shutil.copytree(RELEASE, folder, dirs_exist_ok=True)
    with (
        closing(Ledger(folder / "home/ledger.sqlite3")) as old,
        closing(Ledger(database_url)) as new,
    ):
        schema.migrate(new, "0003")
        with old.read() as source, new.write() as db:
            recorded, tables = tables_in(source).tables, tables_in(db)
            for table in tables.sorted_tables:
                if rows := source.execute(sa.select(recorded[table.name])).mappings().all():
                    for column in table.c:
                        column.type = recorded[table.name].c[column.name].type
                    db.execute(table.insert(), [*map(dict, rows)])
                    if table.autoincrement_column is not None:
                        transfer._set_last_id(db, table, len(rows))
            moved = "UPDATE copies SET output = replace(output, '/srv/press', :folder)"
            db.execute(sa.text(moved), {"folder": str(folder)})
            trace = {
                **dict.fromkeys(("priority", "due_at", "claims", "crashes", "outages"), 0),
                "kind": "extract",
                "key": "http/token3/k",
                "status": "traced",
                "request": {"name": "leak.pdf", "files": [], "masters": None, "report": False},
                "result": {"matches": [LEAKED]},
                "created_at": datetime.now(UTC),
            }
            db.execute(tables.tables["jobs"].insert(), trace)


def test_its_records_trace_audit_and_take_new_copies_beside_them(database_url, tmp_path):
    install_first_release(tmp_path, database_url)
    with closing(Sipmark(tmp_path, database_url=database_url)) as upgraded:
        system = upgraded.system
        assert_matches_the_models(system.ledger)
        recorded = copies.every(system.ledger, copies.matching())
        assert {copy["output"]: (copy["number"], copy["recipient"]) for copy in recorded} == {
            str(tmp_path / path): (copy["number"], copy["recipient"])
            for path, copy in ISSUED.items()
        }
        with system.ledger.read() as db:
            cases = db.execute(sa.select(Case.name, Case.token_id, Leak.copy_id).join(Leak))
            assert cases.all() == [("leak.pdf", 3, 1)]

        master = Path(system.store.master(LEAKED["master"]))
        [new] = mark(system, [shutil.copy(master, tmp_path)], tmp_path / "new", CopyRequest("Zoë"))
        assert new["format_version"] == 2
        catalogue = LedgerCatalogue(system.ledger, system.keyring, system.store)
        for file, copy in ((new["output"], new), (tmp_path / "copies/reader-1/book.pdf", LEAKED)):
            [match] = extract(catalogue, [str(file)]).matches
            assert (match["number"], match["recipient"]) == (copy["number"], copy["recipient"])
        assert [finding["status"] for finding in audit(system)] == ["intact"] * (
            2 + len(ISSUED) + 1
        )
