import hashlib

import pytest

from sipmark.jobs.kinds import Priority
from sipmark.ledger import orders
from sipmark.ledger.masters import StoredMaster
from sipmark.ledger.orders import Order
from sipmark.ledger.queue import batches
from sipmark.records import CopyRequest


@pytest.fixture
def ledger(system):
    return system.ledger


@pytest.fixture
def enter(system, ledger):
    """Record a batch of copies of one title, which no file stands behind. Gives the jobs."""

    def record(count=1, title="a", priority=Priority.CATALOGUE, hold=0):
        source = f"/books/{title}.pdf"
        master = StoredMaster(hashlib.sha256(title.encode()).hexdigest(), 1, source)
        wanted = [
            Order(source, master, f"/out/{n}/{title}.pdf", CopyRequest(f"r{n}"))
            for n in range(count)
        ]
        with ledger.write(alone="orders") as db:
            return orders.record(
                db, system.keyring, wanted, priority, batches.start(db, "mark", title, hold=hold)
            )

    return record
