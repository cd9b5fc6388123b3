"""What an audit finds, and what it mends."""

import shutil
from dataclasses import replace
from pathlib import Path

import pikepdf

from sipmark.formats import CURRENT_FORMAT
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


def test_no_copy_is_made_that_the_stored_layout_could_not_trace(sipmark):
    book = prose_pdf(sipmark.folder / "book.pdf")
    (first,) = sipmark.rows("mark", book, "--out", "copies", "--to", "reader-1")
    stored = Path(sipmark.system.store.layout(first["master"], CURRENT_FORMAT))
    layout = Layout.from_bytes(stored.read_bytes())
    stored.write_bytes(replace(layout, gaps=layout.gaps + 1).to_bytes())
    shutil.rmtree(sipmark.home / "cache")

    (second,) = sipmark.rows("mark", book, "--out", "copies", "--to", "reader-2", code=1)

    assert second["status"] == "failed"
    assert "gaps" in second["reason"]
    assert not (sipmark.folder / "copies/reader-2/book.pdf").exists()
