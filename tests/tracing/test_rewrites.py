import pikepdf
import pytest

from sipmark.formats import METHODS
from tests.support.library import Library
from tests.support.pdfs import prose_pdf
from tests.support.rewrites import REWRITES, extract_pages

KEEP_REFERENCES = {
    "re-saved",
    "cleaned",
    "merged and reordered",
    "overlaid",
    "Unicode maps removed",
}
NOTHING_OF_THE_TITLE = "cropped to a corner"


@pytest.fixture(scope="module")
def leak(tmp_path_factory):
    folder = tmp_path_factory.mktemp("leak")
    library, master = Library(folder), prose_pdf(folder / "master.pdf", 3, justified=True)
    number, copy = library.mark(master)
    library.add_innocents(master, 200)
    pages = [extract_pages(pdf, folder / f"page-{pdf.name}", [1]) for pdf in (copy, master)]
    return library, number, *pages


@pytest.mark.parametrize("route", REWRITES)
def test_one_page_names_its_copy_and_the_masters_names_nobody(route, leak, tmp_path, programs):
    library, number, marked, clean = leak
    methods = METHODS if route in KEEP_REFERENCES else ("spacing", "grid")
    if "stripped" in route:
        methods = ("spacing",)

    verdict = library.trace(REWRITES[route](marked, tmp_path / "marked.pdf"))

    found = {m.number: m.methods for m in verdict.matches}, [lead.number for lead in verdict.leads]
    assert found == (({}, [number]) if route == NOTHING_OF_THE_TITLE else ({number: methods}, []))
    assert library.named(REWRITES[route](clean, tmp_path / "clean.pdf")) == {}


def test_pooled_pages_name_each_of_their_copies(library, tmp_path):
    master = prose_pdf(tmp_path / "master.pdf", pages=5)
    copies = dict(library.mark(master, methods=("spacing",)) for _ in range(5))
    library.add_innocents(master, 1000)
    with pikepdf.new() as pooled:
        sources = [pikepdf.open(copy) for copy in copies.values()]
        pooled.pages.extend(source.pages[index] for index, source in enumerate(sources))
        pooled.save(tmp_path / "pooled.pdf")

    matches = library.trace(tmp_path / "pooled.pdf").matches

    assert {m.number: m.pages for m in matches} == {n: (at,) for at, n in enumerate(copies, 1)}


def test_a_page_that_two_editions_share_names_the_copy_of_its_own(library, tmp_path):
    first, second = (prose_pdf(tmp_path / f"{pages}.pdf", pages) for pages in (2, 3))
    copies = [library.mark(edition, methods=("spacing",)) for edition in (first, second)]

    for number, copy in copies:
        page = extract_pages(copy, tmp_path / "page.pdf", [0])
        assert library.named(page) == {number: ("spacing",)}


def test_one_marked_page_is_found_among_many_foreign_ones(library, master, tmp_path):
    number, copy = library.mark(master, methods=("spacing",))
    with (
        pikepdf.open(prose_pdf(tmp_path / "other.pdf", 60, seed=5)) as other,
        pikepdf.open(copy) as own,
    ):
        other.pages.insert(2, own.pages[0])
        other.save(tmp_path / "hidden.pdf")

    (match,) = library.trace(tmp_path / "hidden.pdf").matches

    assert (match.number, match.pages) == (number, (3,))


def test_a_master_made_from_a_copy_does_not_accuse_that_copys_recipient(library, master):
    proofreader, proof = library.mark(master)
    buyer, sold = library.mark(proof)

    assert list(library.named(sold)) == [buyer]
    assert [lead.number for lead in library.trace(proof).leads] == [proofreader]
    assert library.named(proof) == {}


def test_a_bundle_of_two_titles_names_both_copies(library, master, tmp_path):
    copies = dict(map(library.mark, (master, prose_pdf(tmp_path / "other.pdf", seed=3))))
    with pikepdf.new() as bundle:
        sources = [pikepdf.open(copy) for copy in copies.values()]
        bundle.pages.extend(source.pages[0] for source in sources)
        bundle.save(tmp_path / "bundle.pdf")

    assert library.named(tmp_path / "bundle.pdf") == dict.fromkeys(copies, METHODS)


def test_verdicts_short_of_a_name(library, master, tmp_path):
    number, copy = library.mark(master)
    stranger = Library(tmp_path / "stranger", seed=1)
    stranger.mark(master)

    assert library.trace(master).status == "unmarked"
    assert library.trace(prose_pdf(tmp_path / "other.pdf", seed=9)).status == "unmarked"
    assert stranger.trace(copy).status == "inconclusive"
    del library.copies[number]
    forgotten = library.trace(copy)
    assert (forgotten.status, forgotten.matches) == ("inconclusive", ())
    assert str(number) in forgotten.reason
