"""The page index finds the same rows however they are spread over its levels."""

import random
from concurrent.futures import ThreadPoolExecutor

import pytest
import sqlalchemy as sa

from sipmark.ledger import masters, page_index, schema
from sipmark.ledger.masters import StoredMaster
from sipmark.ledger.models.provenance import LEVELS, IndexLevel

LIMITS = (20, 40, 60, 80)


@pytest.fixture(autouse=True)
def _small_levels(monkeypatch):
    monkeypatch.setattr(page_index, "LIMITS", LIMITS)
    monkeypatch.setattr(page_index, "MERGE_ROWS", 15)


def take_in(ledger, title):
    """Index three pages, which share one fingerprint with every other title. Gives the rows."""
    draw, sha256 = random.Random(title), f"{title:064x}"
    prints = {page: [5, *(draw.getrandbits(63) for _ in range(9))] for page in range(3)}
    with ledger.write(alone="orders") as db:
        master = masters.record(db, [StoredMaster(sha256, 1, "title.pdf")])[sha256]
    with ledger.write() as db:
        page_index.add(db, master, prints)
    return [(key, sha256, page) for page, keys in prints.items() for key in keys]


def merge(ledger):
    while page_index.merge_some(ledger):
        pass


def found(ledger, rows):
    with ledger.read() as db:
        return sorted(map(tuple, page_index.postings(db, [key for key, _, _ in rows])))


def test_titles_come_while_levels_are_merged(ledger):
    def take_in_and_merge(title):
        rows = take_in(ledger, title)
        merge(ledger)
        assert set(rows) <= set(found(ledger, rows))
        return rows

    with ThreadPoolExecutor(3) as pool:
        rows = sorted(row for title in pool.map(take_in_and_merge, range(12)) for row in title)
    assert found(ledger, rows) == rows
    with ledger.read() as db:
        sizes = [db.scalar(sa.select(sa.func.count()).select_from(level)) for level in LEVELS]
        assert db.scalars(sa.select(IndexLevel.size).order_by("level")).all() == sizes[:-1]
    assert sum(sizes) == len(rows)
    assert all(size <= limit for size, limit in zip(sizes, LIMITS, strict=False))

    take_in(ledger, 0)  # as a second format may
    assert found(ledger, rows) == rows
    schema.migrate(ledger, "0003"), schema.migrate(ledger)
    assert found(ledger, rows) == rows
