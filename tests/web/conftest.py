from contextlib import closing

import pytest

from tests.support.browsing import visiting
from tests.support.commands import Sipmark
from tests.support.pdfs import prose_pdf
from tests.support.serving import OPERATOR_TOKEN, Server, chromium


@pytest.fixture(scope="session")
def server(tmp_path_factory):
    """On the embedded default. Many tests share it, so each looks only at what it added."""
    folder = tmp_path_factory.mktemp("served")
    with (
        closing(Sipmark(folder, upload_mb=1, audit_cron="off")) as sipmark,
        closing(Server(sipmark)) as running,
    ):
        yield running


@pytest.fixture(scope="session")
def book(tmp_path_factory):
    return prose_pdf(tmp_path_factory.mktemp("books") / "book.pdf", pages=1)


@pytest.fixture(scope="session")
def master(server, book):
    return server.operator.upload(book)


@pytest.fixture(scope="module")
def browser():
    """Not for the session, as its event loop would be in the way of other tests."""
    with chromium() as started:
        yield started


@pytest.fixture
def page(browser, server):
    with visiting(browser, server.url, OPERATOR_TOKEN) as signed_in:
        yield signed_in


@pytest.fixture
def shop(server):
    return server.holder_of("order")


@pytest.fixture(scope="session")
def audited(server, tmp_path_factory):
    """A batch with a refused file, and an audit after one of its copies was lost."""
    folder, sipmark = tmp_path_factory.mktemp("catalogue"), server.sipmark
    prose_pdf(folder / "in/<i>atlas.pdf", pages=1, seed=5)
    (folder / "in/notes.pdf").write_text("Only notes.")
    marking = "mark", folder / "in", "--out", folder / "out", "--to", "library", "--no-wait"
    sipmark.run(*marking, code=None)
    [batch] = server.operator.get("/v1/batches", params={"q": str(folder)}).json()["items"]
    server.await_batch(batch["batch"])
    [lost] = (folder / "out").rglob("*.pdf")
    lost.unlink()
    return {"batch": batch["batch"], "audit": server.audit(), "lost": str(lost)}
