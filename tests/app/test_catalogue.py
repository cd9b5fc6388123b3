"""One lost or damaged file of an installation harms only what needs it."""

from contextlib import closing
from pathlib import Path

import pytest

from sipmark.app.catalogue import LedgerCatalogue
from sipmark.app.traces import extract, findings_json
from sipmark.formats import CURRENT_FORMAT
from sipmark.ledger import titles
from sipmark.records import CopyRequest
from sipmark.storage.keyring import Keyring
from sipmark.survey.layout import Layout
from sipmark_scheduler.operations.evidence import rotate_key
from tests.support.batches import audit, mark
from tests.support.collages import joined, snapshot
from tests.support.commands import Sipmark
from tests.support.pdfs import prose_pdf


@pytest.fixture
def system(tmp_path):
    with closing(Sipmark(tmp_path)) as command:
        yield command.system


def issue(system, source, recipient):
    [copy] = mark(system, [source], source.parent / "out", CopyRequest(recipient))
    return copy


def trace(system, *files):
    catalogue = LedgerCatalogue(system.ledger, Keyring(system.keyring.folder), system.store)
    return extract(catalogue, [*map(str, files)])


def named(result):
    return [match.recipient for match in result.matches]


def layout_of(system, copy):
    return Path(system.store.layout(copy["master"], CURRENT_FORMAT))


@pytest.mark.parametrize("harm", [Path.unlink, lambda file: file.write_bytes(b"PK junk")])
def test_a_lost_layout_stops_only_its_own_title(harm, system, master, tmp_path):
    anna = issue(system, master, "anna")
    own = prose_pdf(tmp_path / "own.pdf", 1, seed=2)
    ben = issue(system, joined(tmp_path / "sequel.pdf", (master, 0), (own, 0)), "ben")
    harm(layout_of(system, ben))

    shared_page = trace(system, joined(tmp_path / "page.pdf", (anna["output"], 0)))
    lost = trace(system, ben["output"])

    assert named(shared_page) == ["anna"]
    assert (lost.status, lost.matches) == ("inconclusive", ())
    assert "layout of sequel.pdf" in lost.reason
    assert "sipmark audit --repair" in lost.reason
    audit(system, repair=True)
    assert named(trace(system, ben["output"])) == ["ben"]


def test_a_master_with_a_lost_layout_still_counts_as_holding_a_mark(
    system, master, tmp_path, monkeypatch
):
    monkeypatch.setattr("sipmark_worker.stencils.refuse_if_marked", lambda *_: None)
    anna = issue(system, master, "anna")
    second = joined(tmp_path / "second.pdf", (master, 0), (anna["output"], 1))
    ben = issue(system, second, "ben")
    layout_of(system, ben).unlink()
    page = joined(tmp_path / "page.pdf", (second, 1))

    Path(stored := system.store.master(ben["master"])).rename(aside := tmp_path / "aside")
    unreadable = trace(system, snapshot(page, 0, tmp_path / "page.png"))
    aside.rename(stored)

    for result in (unreadable, trace(system, page)):
        assert (named(result), [lead.number for lead in result.leads]) == ([], [anna["number"]])


def test_a_lost_old_key_stops_only_its_own_copies(system, book):
    anna = issue(system, book, "anna")
    [old] = system.keyring.ids()
    rotate_key(system, system.keyring.create().id)
    ben = issue(system, book, "ben")
    system.keyring.path(old).unlink()

    lost = trace(system, anna["output"])

    assert named(trace(system, ben["output"])) == ["ben"]
    assert (lost.status, lost.matches) == ("inconclusive", ())
    assert f"key {old}" in lost.reason
    assert "Restore that file" in lost.reason


def test_editions_are_one_title_and_each_layout_is_loaded_once(system, tmp_path, monkeypatch):
    text = prose_pdf(tmp_path / "text.pdf", 8)
    for edition in range(2, 8):
        book = joined(tmp_path / "book.pdf", (text, 0), (text, 1), (text, edition))
        [copy] = mark(system, [book], tmp_path / f"out-{edition}")
    with system.ledger.write(alone="orders") as db:
        titles.change(db, copy["master"], {"title": "A Book", "identifier": "B-1"})
    load, loaded = Layout.from_bytes, []
    monkeypatch.setattr(Layout, "from_bytes", lambda data: loaded.append(1) or load(data))

    result = trace(system, *(joined(tmp_path / f"{n}.pdf", (text, n)) for n in (0, 1)))

    [title] = findings_json(result)["titles"]
    assert (title["title"], title["identifier"]) == ("A Book", "B-1")
    assert (title["pages"], title["found_as"]) == ([1, 2], "unmarked")
    assert len(loaded) == 6
