"""Looking up copies and pages, and asking twice under one key."""

import io
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta

import pytest

from sipmark.errors import RefusedError, UsageError
from sipmark.formats import CURRENT_FORMAT
from sipmark.ledger import copies, masters, page_index
from sipmark.ledger.queue.requests import KeyConflictError
from sipmark.records import CopyRequest
from sipmark_scheduler.operations.audits import AuditSettings, start_if_due
from sipmark_scheduler.operations.issuing import order_copy
from sipmark_scheduler.operations.jobs import Service
from sipmark_scheduler.operations.titles import add_master


def outputs(ledger, **conditions):
    return [copy.output for copy in copies.every(ledger, copies.matching(**conditions))]


def test_a_source_is_a_name_a_path_or_a_folder_and_never_a_pattern(ledger, enter):
    for title in ("x/a", "x/y/b", "x-2/a", "x0"):
        enter(1, title)
    assert outputs(ledger, source="a.pdf") == ["/out/0/x/a.pdf", "/out/0/x-2/a.pdf"]
    assert outputs(ledger, source="/books/x") == ["/out/0/x/a.pdf", "/out/0/x/y/b.pdf"]
    assert outputs(ledger, source="/books/x0.pdf", recipient="r0") == ["/out/0/x0.pdf"]
    for text in ("%", "_.pdf", "' OR 1=1 --", "a\0", "\udcff"):
        assert outputs(ledger, source=text) == outputs(ledger, recipient=text) == []
    assert outputs(ledger, number=2**70) == []


def test_many_copies_come_in_order_each_with_its_own_number(ledger, enter):
    enter(600, "a"), enter(600, "b")
    found = list(copies.every(ledger, copies.matching()))
    assert [copy.recipient for copy in found] == [f"r{n}" for n in range(600)] * 2
    assert len({copy.number for copy in found if 0 < copy.number < 2**53}) == 1200


def test_the_page_index_is_written_once_and_keeps_every_bit(ledger, enter):
    enter()
    top = 2**63 - 1
    with ledger.write() as db:
        masters.index_pages(db, 1, CURRENT_FORMAT, "Title\0", 3, {0: [top, 5, 5], 2: [5, 0]})
        masters.index_pages(db, 1, CURRENT_FORMAT, "Second", 3, {1: [7]})
        found = page_index.postings(db, [top, top - 1, 0, *range(5, 50_000)])
    assert sorted((print_, page) for print_, _, page in found) == [(0, 2), (5, 0), (5, 2), (top, 0)]
    assert next(copies.every(ledger, copies.matching())).title == "Title\\x00"


def test_one_key_gives_one_job_however_many_ask_at_once(system):
    service = Service(system)
    master, _ = add_master(service, io.BytesIO(b"%PDF-"), "book.pdf")
    with ThreadPoolExecutor(8) as pool:
        jobs = list(
            pool.map(
                lambda n: order_copy(service, master, CopyRequest("r"), key=f"k{n % 4}"), range(16)
            )
        )
    assert jobs == jobs[:4] * 4
    assert len(set(outputs(system.ledger))) == 4

    with pytest.raises(KeyConflictError) as conflict:
        order_copy(service, master, CopyRequest("someone else"), key="k0")
    assert conflict.value.job == jobs[0]
    with pytest.raises(RefusedError, match="no such master"):
        order_copy(service, "0" * 64, CopyRequest("r"))
    with pytest.raises(UsageError, match="more than 2000 bytes"):
        order_copy(service, master, CopyRequest("r" * 3000))


def test_schedulers_that_race_start_one_audit(system):
    settings, now = AuditSettings(), datetime(2030, 1, 1, tzinfo=UTC)
    start_if_due(system, settings, now - timedelta(days=2))
    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(lambda _: start_if_due(system, settings, now), range(4))) - {None} == {
            1
        }
