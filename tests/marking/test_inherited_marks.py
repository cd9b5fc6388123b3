"""A master made from someone's copy would put their number into every copy of its own."""

import pytest

from sipmark.errors import RefusedError
from sipmark.marking import MarkPolicy, prepare, refuse_if_marked
from tests.support.pdfs import prose_pdf
from tests.support.rewrites import REWRITES


def vet(library, master):
    refuse_if_marked(master, prepare(master, library.folder / "new", MarkPolicy()), library, ())


@pytest.mark.parametrize(
    "route",
    ["cleaned", "drawings stripped", "text to outlines", "drawings stripped, then outlined"],
)
def test_a_rewritten_copy_is_refused_as_a_master(route, library, tmp_path, programs):
    _, copy = library.mark(prose_pdf(tmp_path / "book.pdf", pages=1))

    with pytest.raises(RefusedError, match="carries the mark of an issued copy"):
        vet(library, REWRITES[route](copy, tmp_path / "returned.pdf"))


def test_a_new_edition_is_taken(library, master, tmp_path):
    library.mark(master)
    edition = prose_pdf(tmp_path / "longer.pdf", pages=4)
    vet(library, edition)
    number, copy = library.mark(edition)

    assert list(library.named(copy)) == [number]


def test_the_command_refuses_it_and_issues_nothing(sipmark, master, programs):
    (proof,) = sipmark.rows("mark", master, "--out", "proofs", "--to", "reader-1")
    returned = REWRITES["re-saved"](proof["output"], sipmark.folder / "returned.pdf")

    (sale,) = sipmark.rows("mark", returned, "--out", "sales", "--to", "reader-2", code=1)

    assert (sale["status"], "issued copy" in sale["reason"]) == ("refused", True)
    assert not list(sipmark.folder.glob("sales/**/*.pdf"))
