"""A home of an earlier release, on each kind of database, is upgraded and goes on working."""

import shutil
from contextlib import closing
from pathlib import Path

import sqlalchemy as sa

from sipmark.app.catalogue import LedgerCatalogue
from sipmark.app.sealing import make_checkpoint
from sipmark.app.traces import extract
from sipmark.ledger import copies
from sipmark.ledger.models.audits import Case, Leak
from tests.support.batches import CopyRequest, audit, mark
from tests.support.commands import Sipmark
from tests.support.ledgers import (
    LEAKED,
    assert_matches_the_models,
    install_first_release,
    install_release,
    issued_by,
)

ISSUED = issued_by("0.1.0")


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


def test_a_sealed_ledger_stays_sound_and_takes_new_copies(database_url, tmp_path):
    install_release("0.2.0", tmp_path, database_url)
    issued = issued_by("0.2.0")
    with closing(Sipmark(tmp_path, database_url=database_url)) as upgraded:
        system, old = upgraded.system, issued["copies/reader-1/book.pdf"]
        assert_matches_the_models(system.ledger)
        book = shutil.copy(system.store.master(old["master"]), tmp_path)
        [new] = mark(system, [book], tmp_path / "new", CopyRequest("Zoë"))

        catalogue = LedgerCatalogue(system.ledger, system.keyring, system.store)
        for file, copy in ((new["output"], new), (tmp_path / "copies/reader-1/book.pdf", old)):
            [match] = extract(catalogue, [str(file)]).matches
            assert (match.number, match.recipient) == (copy["number"], copy["recipient"])
        assert [finding["status"] for finding in audit(system)] == ["intact"] * (
            4 + len(issued) + 1
        )
        assert make_checkpoint(system.ledger, system.keyring)
