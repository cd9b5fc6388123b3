"""A home of release 0.1.0, on each kind of database, is upgraded and goes on working."""

import shutil
from contextlib import closing
from pathlib import Path

import sqlalchemy as sa

from sipmark.app.catalogue import LedgerCatalogue
from sipmark.app.traces import extract
from sipmark.ledger import copies
from sipmark.ledger.models.audits import Case, Leak
from tests.support.batches import CopyRequest, audit, mark
from tests.support.commands import Sipmark
from tests.support.ledgers import ISSUED, LEAKED, assert_matches_the_models, install_first_release


def test_its_records_trace_audit_and_take_new_copies_beside_them(database_url, tmp_path):
    install_first_release(tmp_path, database_url)
    with closing(Sipmark(tmp_path, database_url=database_url)) as upgraded:
        system = upgraded.system
        assert_matches_the_models(system.ledger)
        recorded = copies.every(system.ledger, copies.matching())
        assert {copy.output: (copy.number, copy.recipient) for copy in recorded} == {
            str(tmp_path / path): (copy["number"], copy["recipient"])
            for path, copy in ISSUED.items()
        }
        with system.ledger.read() as db:
            cases = db.execute(sa.select(Case.name, Case.token_id, Leak.copy_id).join(Leak))
            assert cases.all() == [("leak.pdf", 3, 1)]

        master = Path(system.store.master(LEAKED["master"]))
        [new] = mark(system, [shutil.copy(master, tmp_path)], tmp_path / "new", CopyRequest("Zoë"))
        assert new["format_version"] == 3
        catalogue = LedgerCatalogue(system.ledger, system.keyring, system.store)
        for file, copy in ((new["output"], new), (tmp_path / "copies/reader-1/book.pdf", LEAKED)):
            [match] = extract(catalogue, [str(file)]).matches
            assert (match.number, match.recipient) == (copy["number"], copy["recipient"])
        assert [finding["status"] for finding in audit(system)] == ["intact"] * (
            2 + len(ISSUED) + 1
        )
