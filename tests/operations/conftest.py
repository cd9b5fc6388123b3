from contextlib import closing

import pytest

from tests.support.commands import Sipmark
from tests.support.pdfs import prose_pdf


@pytest.fixture
def book(tmp_path):
    return prose_pdf(tmp_path / "books" / "book.pdf", pages=1)


@pytest.fixture
def installed(tmp_path, database_url):
    """The command on each kind of database. Its `system` is the same installation."""
    with closing(Sipmark(tmp_path, database_url=database_url)) as command:
        yield command
