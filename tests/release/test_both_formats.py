"""One master with copies of format 1 and of the newest, in a home that release 0.1.0 made."""

import shutil
from contextlib import closing
from pathlib import Path

from sqlalchemy import update

from sipmark.app.catalogue import LedgerCatalogue
from sipmark.app.traces import extract
from sipmark.ledger.models.provenance import Copy
from sipmark.ledger.orders import place_of
from tests.support.batches import CopyRequest, audit, mark
from tests.support.cameras import screenshot, shown
from tests.support.commands import Sipmark
from tests.support.ledgers import LEAKED, install_first_release


def test_its_copies_trace_audit_repair_and_are_ordered_again(tmp_path):
    database_url = f"sqlite:///{tmp_path}/upgraded.sqlite3"
    install_first_release(tmp_path, database_url)
    with closing(Sipmark(tmp_path, database_url=database_url)) as upgraded:
        system, out = upgraded.system, tmp_path / "copies"
        with system.ledger.write() as db:
            # The copies were issued in another folder, and a place is the hash of a path.
            moved = place_of(str(out / "reader-1/book.pdf"))
            db.execute(update(Copy).where(Copy.number == LEAKED["number"]).values(place=moved))
        book = shutil.copy(system.store.master(LEAKED["master"]), tmp_path / "book.pdf")
        first_bytes = (out / "reader-1/book.pdf").read_bytes()

        def order():
            rows = mark(system, [book], out, CopyRequest("reader-1"), CopyRequest("reader-2"))
            return {Path(row["output"]): (row["number"], row["format_version"]) for row in rows}

        issued = order()
        old, new = issued
        assert (issued[old], issued[new][1]) == ((LEAKED["number"], 1), 3)
        originals = [first_bytes, new.read_bytes()]

        catalogue = LedgerCatalogue(system.ledger, system.keyring, system.store)
        for copy, (number, _) in issued.items():
            screenshot(shown(copy)).save(picture := tmp_path / f"{number}.png")
            for found in (copy, picture):
                [match] = extract(catalogue, [str(found)]).matches
                assert (match.number, "spacing" in match.methods) == (number, True)

        old.write_bytes(originals[1]), new.write_bytes(originals[0])
        repaired = [f for f in audit(system, repair=True) if f.get("found", "intact") != "intact"]
        assert [(f["found"], f["status"]) for f in repaired] == [("swapped", "intact")] * 2
        assert (remade := [old.read_bytes(), new.read_bytes()])[1] == originals[1]
        [match] = extract(catalogue, [str(old)]).matches
        assert (match.number, list(match.methods)) == (LEAKED["number"], LEAKED["methods"])

        old.unlink(), new.unlink()
        assert order() == issued
        assert [old.read_bytes(), new.read_bytes()] == remade

        old.write_bytes(first_bytes)
        assert {finding["found"] for finding in audit(system)} == {"intact"}
