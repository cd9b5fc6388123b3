"""PostgreSQL as hosted services have it: poolers, other encodings, several hosts, other tenants."""

from contextlib import closing
from urllib.parse import quote

import psycopg
import pytest
import sqlalchemy as sa

from sipmark.errors import SipmarkError, UnavailableError, UsageError
from sipmark.ledger import schema
from sipmark.ledger.database import Ledger
from sipmark.ledger.queue import batches
from tests.support.batches import CopyRequest, audit, mark
from tests.support.doctor import checks, faults
from tests.support.servers import PgBouncer, Postgres
from tests.support.waiting import eventually


def refusal(sipmark, url):
    """What a command says, which `doctor` must say too."""
    with closing(Ledger(url)) as ledger, pytest.raises(UnavailableError) as refused:
        schema.bring_up_to_date(ledger)
    assert faults(sipmark, database_url=url) == {"ledger": "failed"}
    assert checks(sipmark, database_url=url)["ledger"]["detail"] == refused.value.cause
    return refused.value.cause


def test_nothing_is_left_on_a_connection_that_pgbouncer_shares(sipmark, postgres, book, tmp_path):
    with closing(PgBouncer(postgres)) as pooler:
        url = sipmark.settings["database_url"] = pooler.url(postgres.new_database())
        readers = [CopyRequest(f"reader-{n}") for n in range(3)]
        for _ in range(2):  # as two processes, whose statements would have the same names
            copies = mark(sipmark.system, [book], tmp_path / "out", *readers)
            for _ in range(6):
                schema.bring_up_to_date(sipmark.system.ledger)
            sipmark.system.ledger.close()
        assert {copy["status"] for copy in copies} == {"marked"}
        assert {finding["status"] for finding in audit(sipmark.system)} == {"intact"}
        assert faults(sipmark) == {}
        timeout = "SHOW idle_in_transaction_session_timeout"
        with sipmark.system.ledger.write() as db:
            assert db.exec_driver_sql(timeout).scalar() == "20s"
        with psycopg.connect(url) as stranger:
            assert stranger.execute(timeout).fetchone() == ("0",)
            assert stranger.execute("SELECT name FROM pg_prepared_statements").fetchall() == []


@pytest.mark.parametrize("encoding", ["SQL_ASCII", "LATIN1"])
def test_a_new_ledger_needs_utf8(sipmark, postgres, encoding):
    cause = refusal(sipmark, postgres.new_database(encoding))
    assert cause == f"The database's encoding is {encoding}, and sipmark needs UTF-8"


def test_a_ledger_that_was_made_in_latin1_stays_in_reach(sipmark, postgres, monkeypatch):
    sipmark.settings["database_url"] = postgres.new_database("LATIN1")
    with monkeypatch.context() as as_the_first_release:
        as_the_first_release.setattr(schema, "check_encoding", lambda db: None)
        ledger = sipmark.system.ledger
    with ledger.write() as db:
        batches.start(db, "mark", "Brücke")
    with pytest.raises(SipmarkError, match="not in UTF-8"), ledger.write() as db:
        batches.start(db, "mark", "Γέφυρα")
    assert faults(sipmark) == {"ledger": "warning"}


@pytest.mark.parametrize(
    "form",
    [
        "postgresql://sipmark:hush@{here}/{name}",
        "postgres://sipmark:hush@{away}:5432,{here}:5432/{name}?target_session_attrs=read-write",
        "postgresql+psycopg://sipmark:hush@{away},{here}/{name}",
        "postgresql:///{name}?host={away},{here}&port=5432,5432&user=sipmark&password=hush",
    ],
)
def test_the_urls_of_libpq(postgres, tmp_path, form):
    name = sa.make_url(postgres.new_database()).database
    here, away = (quote(str(folder), safe="") for folder in (postgres.folder, tmp_path))
    with closing(Ledger(form.format(here=here, away=away, name=name))) as ledger:
        with ledger.read() as db:
            assert db.scalar(sa.func.current_database()) == name
        assert name in ledger.name and "hush" not in ledger.name


def test_a_url_that_nobody_understands_keeps_its_password_to_itself():
    with pytest.raises(UsageError, match="cannot be understood") as refused:
        Ledger("postgresql://user:hush@host:port/ledger")
    assert "hush" not in str(refused.value)


@pytest.mark.parametrize("version", ["3f2a9c1d7e55", "0001"])
def test_another_programs_migrations_are_left_alone(sipmark, database_url, version):
    with closing(Ledger(database_url)) as theirs:
        with theirs.write() as db:
            db.exec_driver_sql(f"CREATE TABLE alembic_version AS SELECT '{version}' AS version_num")
        assert "another program's" in refusal(sipmark, database_url)
        with theirs.read() as db:
            assert sa.inspect(db).get_table_names() == ["alembic_version"]


def test_serve_waits_for_its_ledger_and_its_broker(sipmark, redis):
    with closing(Postgres()) as postgres:
        urls = {"database_url": postgres.new_database(), "broker_url": redis.url}
        postgres.crash(), redis.crash()
        serve = sipmark.start("serve", "--port", 0, **urls)
        eventually(lambda: "Cannot use the ledger" in serve.stderr)
        postgres.start()
        eventually(lambda: "Cannot reach the broker" in serve.stderr)
        redis.start()
        eventually(lambda: "Serving on" in serve.stdout)
