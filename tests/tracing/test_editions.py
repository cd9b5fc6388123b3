"""Any number of editions may share a page."""

import pymupdf
import pytest

from sipmark.tracing.inherited.search import search_master
from sipmark.tracing.locate import pictures
from tests.support.collages import drawing_pdf, snapshot
from tests.support.pdfs import prose_pdf

EDITIONS = 14  # more than the pages that are registered in one picture


def printing(source, number, *, footer=False):
    with pymupdf.open(source) as pdf:
        pdf.set_metadata({"title": f"Printing {number}"})
        if footer:
            pdf[0].insert_text((72, 820), "Printing " + "I" * number)
        pdf.save(path := source.with_name(f"printing-{number}.pdf"))
    return path


@pytest.mark.parametrize("kind", ["text", "text with a footer", "drawing"])
def test_the_last_edition_traces_and_its_page_is_registered_once(
    kind, library, tmp_path, monkeypatch
):
    source = tmp_path / "source.pdf"
    drawing_pdf(source, 1) if kind == "drawing" else prose_pdf(source, 1)
    editions = [printing(source, n, footer="footer" in kind) for n in range(1, EDITIONS + 1)]
    last = max(editions, key=library.add)  # ties are broken by the hash
    number, copy = library.mark(last)
    register, registered = pictures.register, []
    monkeypatch.setattr(pictures, "register", lambda *a: registered.append(a) or register(*a))

    verdict = library.trace(snapshot(copy, 0, tmp_path / "found.png"))

    assert [match.number for match in verdict.matches] == [number]
    assert [title.master for title in verdict.titles] == [library.add(last)]
    assert (len(verdict.pages[0].shows), len(registered)) == (EDITIONS, 1)


def test_the_search_records_no_page_that_is_only_as_in_another_edition(library, tmp_path):
    source = prose_pdf(tmp_path / "source.pdf", 1)
    masters = [library.add(printing(source, n)) for n in range(3)]

    assert all(search_master(m, library, library.history, (), float("inf")) for m in masters)
    assert not library.history.shown
