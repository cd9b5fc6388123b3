"""Which masters came after a copy. The ledger's own sequence says so, whatever the clocks did."""

from datetime import timedelta

import pytest
import sqlalchemy as sa

from sipmark.ledger import inheritance, masters, schema
from sipmark.ledger.models.provenance import Copy, Master
from sipmark.ledger.values import now
from tests.support.batches import order
from tests.support.pdfs import prose_pdf


@pytest.mark.parametrize("migrated", [False, True], ids=["new rows", "rows of 0.2.0"])
def test_a_clock_that_is_a_day_ahead_makes_no_master_earlier(system, tmp_path, migrated):
    first, uploaded, second, last = (prose_pdf(tmp_path / f"{n}.pdf", 1, n) for n in range(4))
    order(system, [first], tmp_path / "a")
    order(system, [uploaded], tmp_path / "b")
    order(system, [first], tmp_path / "c")
    order(system, [second, last], tmp_path / "d")
    with system.ledger.write(alone="orders") as db:
        masters.record(db, [masters.StoredMaster("f" * 64, 1, "never ordered")])
        db.execute(sa.update(Copy).values(created_at=now() + timedelta(days=1)))
    if migrated:
        schema.migrate(system.ledger, "0008")
        schema.migrate(system.ledger)

    with system.ledger.read() as db:
        hashes = db.scalars(sa.select(Master.sha256).order_by(Master.id)).all()
        later = [
            [at for at, master in enumerate(hashes) if inheritance.came_later(db, master, number)]
            for number in db.scalars(sa.select(Copy.number).order_by(Copy.id)).all()
        ]

    assert later == [[1, 2, 3, 4], [2, 3, 4], [2, 3, 4], [4], [4]]
