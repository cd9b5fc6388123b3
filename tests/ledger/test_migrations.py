"""The migrations make the models' schema, and run both ways on a ledger in use."""

from concurrent.futures import ThreadPoolExecutor

import pytest
import sqlalchemy as sa
from alembic.script import ScriptDirectory

import sipmark_migrations
from sipmark.app.sealing import seal_old_records
from sipmark.errors import UnavailableError
from sipmark.ledger import copies, schema
from sipmark.ledger.database import Ledger
from tests.support.batches import CopyRequest, audit, mark
from tests.support.ledgers import assert_matches_the_models
from tests.support.pdfs import prose_pdf


def test_revisions_form_one_chain_in_the_order_of_their_files():
    scripts = ScriptDirectory.from_config(sipmark_migrations.configuration(None))
    chain = [script.revision for script in scripts.walk_revisions()]
    assert chain[::-1] == sipmark_migrations.revisions()


def test_a_filled_ledger_goes_down_and_up_again(system, tmp_path):
    ledger, (first, *later) = system.ledger, sipmark_migrations.revisions()
    mark(
        system,
        [prose_pdf(tmp_path / "book.pdf")],
        tmp_path / "out",
        CopyRequest("a"),
        CopyRequest("b"),
    )
    audit(system)
    assert_matches_the_models(ledger)
    before = list(copies.every(ledger, copies.matching()))

    schema.migrate(ledger, first)
    assert schema.migrate(ledger) == (first, later[-1] if later else first)
    seal_old_records(ledger, system.keyring)
    assert list(copies.every(ledger, copies.matching())) == before
    assert {finding["status"] for finding in audit(system)} == {"intact"}

    schema.migrate(ledger, schema.EMPTY)
    with ledger.read() as db:
        assert set(sa.inspect(db).get_table_names()) <= {"alembic_version"}
    schema.migrate(ledger)
    assert_matches_the_models(ledger)


def test_many_may_start_on_an_empty_database_at_once(database_url):
    ledgers = [Ledger(database_url) for _ in range(4)]
    with ThreadPoolExecutor(4) as pool:
        starts = sorted(before for before, _ in pool.map(schema.migrate, ledgers))
    assert starts == [sipmark_migrations.revisions()[-1]] * 3 + [schema.EMPTY]
    for ledger in ledgers:
        ledger.close()


def test_a_later_releases_ledger_is_left_alone(ledger):
    with ledger.write() as db:
        db.execute(sa.text("UPDATE alembic_version SET version_num = '9999'"))
    with pytest.raises(UnavailableError, match="later release"):
        schema.bring_up_to_date(ledger)
