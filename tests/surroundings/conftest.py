import pytest

from tests.support.pdfs import prose_pdf


@pytest.fixture(scope="session")
def book(tmp_path_factory):
    return prose_pdf(tmp_path_factory.mktemp("books") / "book.pdf", pages=1)
