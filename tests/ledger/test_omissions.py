"""A writer of the database cannot excuse a copy's bound marks, and so let a moved tag decide."""

from contextlib import closing

import pytest
import sqlalchemy as sa

from sipmark.app.catalogue import LedgerCatalogue
from sipmark.app.traces import extract
from sipmark.formats.omissions import LAST_PAGE, Omissions
from sipmark.ledger import omissions
from sipmark.records import CopyRequest
from tests.support.batches import mark
from tests.support.collages import with_marks_of
from tests.support.commands import Sipmark
from tests.support.pdfs import prose_pdf

ANNAS = "UPDATE copies SET {} WHERE recipient = 'anna'"
EXCUSES = {
    "other methods": "methods = 'grid', asked_methods = 'grid', keep_images = true",
    "another's": "omissions = (SELECT omissions FROM copies WHERE recipient = 'ben')",
    "made up": """omissions = '00 [["spacing"],[],[]]'""",
}


@pytest.fixture(scope="module")
def issued(tmp_path_factory):
    folder = tmp_path_factory.mktemp("issued")
    with closing(Sipmark(folder)) as command:
        book = prose_pdf(folder / "book.pdf", pages=1)
        requests = CopyRequest("anna"), CopyRequest("ben", methods=("grid",))
        annas, bens = mark(command.system, [book], folder / "out", *requests)
        framed = with_marks_of(annas["output"], 0, book, folder / "framed.pdf")
        yield command.system, framed, bens["output"]


def alter(system, statement):
    with system.ledger.write() as db:
        db.execute(sa.text(statement))


def catalogue(system):
    return LedgerCatalogue(system.ledger, system.keyring, system.store)


def named(system, file):
    return [(m.recipient, m.transferable) for m in extract(catalogue(system), [str(file)]).matches]


@pytest.mark.parametrize("excuse", EXCUSES)
def test_washed_pages_stay_a_lead_whatever_the_record_says(issued, excuse):
    system, framed, bens = issued

    alter(system, ANNAS.format(EXCUSES[excuse]))

    assert named(system, framed) == []
    assert named(system, bens) == [("ben", True)]


def test_no_worker_seals_the_omissions_of_a_changed_order(system, tmp_path):
    book, out = prose_pdf(tmp_path / "book.pdf", pages=1), tmp_path / "out"
    (annas,) = mark(system, [book], out, CopyRequest("anna"))
    framed = with_marks_of(annas["output"], 0, book, tmp_path / "framed.pdf")
    (out / annas["output"]).unlink()

    alter(system, ANNAS.format("asked_methods = 'grid', methods = NULL, sha256 = NULL"))
    (again,) = mark(system, [book], out, CopyRequest("anna"))

    assert (again["number"], list(again["methods"])) == (annas["number"], ["grid"])
    assert named(system, framed) == []


def test_the_remarks_of_an_earlier_release_are_read_once_and_only_for_its_formats(system, tmp_path):
    book = prose_pdf(tmp_path / "book.pdf", pages=1)
    copies = mark(system, [book], tmp_path / "out", CopyRequest("anna"), CopyRequest("ben"))
    remark = "Could not mark the images of pages 1-3, 5 and 9 more: why."
    alter(system, f"UPDATE copies SET methods = 'graph', left_out = '{remark}'")
    alter(system, ANNAS.format("format_version = 2"))

    omissions.seal_released(system.ledger, system.keyring)

    with system.ledger.read() as db:
        old, new = (omissions.of_copy(db, system.keyring, copy["number"]) for copy in copies)
    assert old == Omissions(("spacing", "grid"), ((0, 2), (4, 4), (4, LAST_PAGE)))
    assert new == Omissions()
