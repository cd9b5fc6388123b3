"""Fixtures for all tests. None touches a server or a home that the test did not make."""

import os
import shutil
import signal
from contextlib import closing
from dataclasses import dataclass
from itertools import count
from pathlib import Path

import cv2
import pytest
from PIL import Image

from sipmark.app.process_limits import use_one_thread
from sipmark.ledger import schema
from sipmark.ledger.database import Ledger
from tests.support.cameras import shown
from tests.support.commands import Sipmark
from tests.support.library import Library
from tests.support.pdfs import prose_pdf
from tests.support.programs import require
from tests.support.rewrites import PROGRAMS
from tests.support.servers import S3, Postgres, Redis


def pytest_configure():
    use_one_thread()  # in time for the processes that run the tests, one for each core
    cv2.setNumThreads(1)
    # A shell's background job ignores Ctrl-C, and so would every command that a test starts.
    signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(autouse=True, scope="session")
def _no_outside_settings(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith(("SIPMARK_", "AWS_"))]:
            patch.delenv(name)
        patch.setenv("SIPMARK_HOME", str(tmp_path_factory.mktemp("unused-home")))
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        yield


@pytest.fixture(scope="session")
def postgres():
    """Shared by many tests, so one that stops its server starts its own."""
    with closing(Postgres()) as server:
        yield server


@pytest.fixture
def redis():
    with closing(Redis()) as server:
        yield server


@pytest.fixture(scope="session")
def s3():
    with closing(S3()) as server:
        yield server


@pytest.fixture(params=["sqlite", "postgresql"])
def database_url(request, tmp_path):
    """An empty database of each kind."""
    if request.param == "sqlite":
        yield f"sqlite:///{tmp_path}/ledger.sqlite3"
    else:
        with request.getfixturevalue("postgres").database() as url:
            yield url


@pytest.fixture(scope="session")
def _migrated_file(tmp_path_factory):
    file = tmp_path_factory.mktemp("migrated") / "ledger.sqlite3"
    with closing(Ledger(file)) as ledger:
        schema.migrate(ledger)
    return file


@pytest.fixture(scope="session")
def _migrated_database(postgres):
    with closing(Ledger(url := postgres.new_database())) as ledger:
        schema.migrate(ledger)
    return url


@pytest.fixture(params=["sqlite", "postgresql"])
def ledger_url(request, tmp_path):
    """A ledger of each kind with no rows. To copy one is much quicker than to migrate it."""
    if request.param == "sqlite":
        file = shutil.copy(request.getfixturevalue("_migrated_file"), tmp_path)
        yield f"sqlite:///{file}"
    else:
        like = request.getfixturevalue("_migrated_database")
        with request.getfixturevalue("postgres").database(like) as url:
            yield url


@pytest.fixture
def sipmark(tmp_path):
    """The command with nothing configured, so it starts its own broker and workers."""
    with closing(Sipmark(tmp_path)) as command:
        yield command


@pytest.fixture
def deployed(tmp_path, postgres, redis):
    """The command on PostgreSQL and Redis. The test starts the workers and schedulers it wants."""
    with (
        postgres.database() as url,
        closing(Sipmark(tmp_path, database_url=url, broker_url=redis.url)) as command,
    ):
        yield command


@pytest.fixture
def system(tmp_path, ledger_url):
    """An installation in this process, on each kind of database, with no broker and no worker."""
    with closing(Sipmark(tmp_path, database_url=ledger_url)) as command:
        yield command.system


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


@pytest.fixture
def book(tmp_path):
    return prose_pdf(tmp_path / "books" / "book.pdf", pages=1)


@pytest.fixture
def installed(tmp_path, ledger_url):
    """The command on each kind of database. Its `system` is the same installation."""
    with closing(Sipmark(tmp_path, database_url=ledger_url)) as command:
        yield command


@dataclass(frozen=True)
class Leak:
    """One copy of a title among a thousand, in a catalogue that has other titles too."""

    library: Library
    master: Path
    number: int
    copy: Path
    page: Image.Image  # its second


@pytest.fixture(scope="session")
def leak(tmp_path_factory):
    folder = tmp_path_factory.mktemp("leak")
    library = Library(folder)
    for seed in (1, 2):
        library.mark(prose_pdf(folder / f"other-{seed}.pdf", seed=seed))
    master = prose_pdf(folder / "title.pdf", pages=3, justified=True)
    number, copy = library.mark(master)
    library.add_innocents(master, 1000)
    return Leak(library, master, number, copy, shown(copy, 1))


@pytest.fixture
def new(tmp_path):
    """A path that is not yet taken."""
    names = count()
    return lambda suffix="pdf": tmp_path / f"file-{next(names)}.{suffix}"


@pytest.fixture
def saved(tmp_path):
    """Write a picture to a new file."""
    names = count()

    def save(picture, suffix="tif", **options):
        path = tmp_path / f"found-{next(names)}.{suffix}"
        picture.save(path, **options)
        return path

    return save
