"""Fixtures for all tests. None touches a server or a home that the test did not make."""

import os
import signal
from contextlib import closing

import pytest

from tests.support.commands import Sipmark
from tests.support.servers import S3, Postgres, Redis


def pytest_configure():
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
def system(tmp_path, database_url):
    """An installation in this process, on each kind of database, with no broker and no worker."""
    with closing(Sipmark(tmp_path, database_url=database_url)) as command:
        yield command.system
