"""What an audit finds, and what it mends."""

import shutil
from dataclasses import replace
from pathlib import Path

import pikepdf
import pytest
from sqlalchemy import update

from sipmark.app.settings import Settings
from sipmark.formats import CURRENT_FORMAT, METHODS
from sipmark.ledger.models.provenance import Copy
from sipmark.survey.layout import Layout
from tests.support.batches import CopyRequest, audit, files_below, mark
from tests.support.pdfs import prose_pdf

FINDINGS = ["intact", "rewritten", "swapped", "stripped", "unreadable", "missing"]


def test_each_kind_of_change_is_told_apart_and_repaired(system, tmp_path):
    book, out = prose_pdf(tmp_path / "book.pdf"), tmp_path / "out"
    issued = [Path(row["output"]) for row in mark(system, [book], out, *map(CopyRequest, FINDINGS))]
    originals = [path.read_bytes() for path in issued]
    intact, rewritten, swapped, stripped, unreadable, missing = issued
    with pikepdf.open(rewritten, allow_overwriting_input=True) as pdf:
        pdf.save(rewritten, linearize=True)
    shutil.copy(intact, swapped), shutil.copy(book, stripped)
    unreadable.write_text("not a PDF any more")
    shutil.rmtree(missing.parent)
    changed = [path.read_bytes() for path in issued[1:5]]
    book.unlink()

    master, *found = audit(system)
    assert [master["status"], *(finding["status"] for finding in found)] == ["intact", *FINDINGS]
    assert found[2]["carries"] == [found[0]["number"]]
    assert [path.read_bytes() for path in issued[1:5]] == changed

    _, *repaired = audit(system, repair=True)
    assert [(f["found"], f["status"]) for f in repaired] == [(was, "intact") for was in FINDINGS]
    assert [path.read_bytes() for path in issued] == originals
    assert [Path(f["kept"]).read_bytes() for f in repaired if "kept" in f] == changed
    assert files_below(out) == set(map(str, issued))


def test_a_stored_master_is_restored_from_its_source_while_that_is_the_same(system, tmp_path):
    books = [prose_pdf(tmp_path / f"{seed}.pdf", pages=1, seed=seed) for seed in range(3)]
    damaged, lost, unmapped = (row["master"] for row in mark(system, books, tmp_path / "out"))
    layout = Path(system.store.layout(unmapped, CURRENT_FORMAT))
    mapped = layout.read_bytes()
    Path(system.store.master(damaged)).write_text("bit rot")
    Path(system.store.master(lost)).unlink()
    layout.write_bytes(mapped[:100])
    prose_pdf(books[1], seed=9)

    assert [f["status"] for f in audit(system)[:3]] == ["damaged", "missing", "damaged"]
    repaired = audit(system, repair=True)[:3]
    assert [f["status"] for f in repaired] == ["intact", "missing", "intact"]
    assert "could not be repaired" in repaired[1]["reason"]
    assert Path(system.store.master(damaged)).read_bytes() == books[0].read_bytes()
    assert layout.read_bytes() == mapped


def flipped(content):
    return content[:-3000] + bytes([content[-3000] ^ 1]) + content[-2999:]


def renumbered(content):
    layout = Layout.from_bytes(content)
    return replace(layout, gaps=layout.gaps + 1).to_bytes()


@pytest.mark.parametrize("damage", [flipped, renumbered])
def test_no_copy_is_made_while_its_layout_is_damaged(damage, system, tmp_path):
    book, out = prose_pdf(tmp_path / "book.pdf", pages=1), tmp_path / "out"
    (first,) = mark(system, [book], out, CopyRequest("reader-1"))
    stored = Path(system.store.layout(first["master"], CURRENT_FORMAT))
    stored.write_bytes(damage(stored.read_bytes()))

    (second,) = mark(system, [book], out, CopyRequest("reader-2"))
    assert second["status"] == "failed"
    assert "sipmark audit --repair" in second["reason"]
    assert files_below(out) == {first["output"]}

    found = [(f["found"], f["status"]) for f in audit(system, repair=True)]
    assert found == [("damaged", "intact"), ("intact", "intact")]
    assert mark(system, [book], out, CopyRequest("reader-2"))[0]["status"] == "marked"


@pytest.mark.parametrize("method", METHODS)
def test_a_copy_that_was_written_without_a_listed_method_is_not_intact(method, system, tmp_path):
    others = tuple(name for name in METHODS if name != method)
    book = prose_pdf(tmp_path / "book.pdf", pages=1)
    mark(system, [book], tmp_path / "out", CopyRequest(methods=others))
    assert audit(system)[1]["status"] == "intact"
    with system.ledger.write() as db:
        db.execute(update(Copy).values(methods=METHODS, asked_methods=None))

    _, finding = audit(system, repair=True)
    assert (finding["found"], finding["status"]) == ("stripped", "intact")
    assert f"lacks its {method} mark" in finding["reason"]
    assert audit(system)[1]["found"] == "intact"


def test_a_publishers_own_finishing_is_accepted_if_the_copy_has_its_mark(sipmark, book, tmp_path):
    system = sipmark.system
    rows = mark(system, [book], tmp_path / "out", *map(CopyRequest, "abc"))
    signed, locked, stripped = (Path(row["output"]) for row in rows)
    first_issued = signed.read_bytes()
    with pikepdf.open(signed, allow_overwriting_input=True) as pdf:
        pdf.Root.AcroForm = {"/Fields": [], "/SigFlags": 3}
        pdf.save()
    with pikepdf.open(locked, allow_overwriting_input=True) as pdf:
        pdf.save(encryption=pikepdf.Encryption(user="open", owner="own"))
    shutil.copy(book, stripped)
    finished = signed.read_bytes(), locked.read_bytes()

    def statuses(system, **options):
        return [(f["found"], f["status"]) for f in audit(system, **options)[1:]]

    assert "would take the signature and the password off" in audit(system)[1]["reason"]
    assert statuses(system, accept=True, repair=True) == [
        *(("rewritten", "intact"), ("unreadable", "unreadable"), ("stripped", "intact"))
    ]
    with_password = replace(system, settings=Settings.load(**sipmark.settings, password="open"))
    assert statuses(with_password, accept=True)[1] == ("rewritten", "intact")
    assert statuses(system, repair=True) == [("intact", "intact")] * 3
    assert (signed.read_bytes(), locked.read_bytes()) == finished
    signed.write_bytes(first_issued), shutil.copy(signed, stripped)
    assert statuses(system, accept=True)[::2] == [("intact", "intact"), ("swapped", "swapped")]
