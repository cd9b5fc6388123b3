import pytest

from tests.support.library import Library
from tests.support.pdfs import prose_pdf
from tests.support.programs import require
from tests.support.rewrites import PROGRAMS


@pytest.fixture
def library(tmp_path):
    return Library(tmp_path / "library")


@pytest.fixture
def master(tmp_path):
    return prose_pdf(tmp_path / "master.pdf", pages=3)


@pytest.fixture
def programs():
    """The rewriters, the renderer and the text extractor."""
    for name in (*PROGRAMS, "pdftoppm", "pdftotext"):
        require(name)
