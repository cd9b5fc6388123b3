"""Paged search, on both kinds of database and through the API."""

import hashlib

import pytest

from sipmark.formats import CURRENT_FORMAT
from sipmark.jobs.kinds import Priority
from sipmark.ledger import masters, orders
from sipmark.ledger.copies import CopySearch
from sipmark.ledger.masters import StoredMaster
from sipmark.ledger.orders import Order
from sipmark.ledger.paging import Window
from sipmark.records import CopyRequest

SALES = [
    ("Reading the Tides", "reader-1", "order-1", 11),
    ("Reading the Tides", "reader-10", "11", 12),
    ("Ιστορία του ψωμιού", "reader-1", None, 13),
    ("100% Rye", "Zoë", None, 14),
    ("100 Types", "007", None, 7),
]


@pytest.fixture
def ledger(system):
    with system.ledger.write(alone="orders") as db:
        for title, recipient, identifier, number in SALES:
            sha256 = hashlib.sha256(title.encode()).hexdigest()
            master = StoredMaster(sha256, 1, f"/books/{len(title)}-letters.pdf")
            order = Order(
                master.source,
                master,
                f"/{number}",
                CopyRequest(recipient, number, None, identifier),
            )
            orders.record(db, system.keyring, [order], Priority.ORDER)
            masters.index_pages(
                db, masters.record(db, [master])[sha256], CURRENT_FORMAT, title, 1, {}
            )
    return system.ledger


def test_copies_are_found_by_number_name_and_title_a_page_at_a_time(ledger):
    def numbers(*words, **conditions):
        found, cursor = [], None
        with ledger.read() as db:
            while not found or cursor:
                page = CopySearch(*words, **conditions).run(db, Window(cursor, limit=2))
                found, cursor = [*found, [copy.number for copy in page.items]], page.next
        return found

    assert numbers() == [[7, 14], [13, 12], [11]]
    assert numbers("reader-1") == [[13, 11]]
    assert numbers("READER-1", partial=True) == [[13, 12], [11]]
    assert numbers("11") == [[12, 11]]
    assert numbers("tides") == numbers("17-letters.pdf") == [[12, 11]]
    assert numbers("ιστορία") == [[13]]
    assert numbers("100%") == numbers("Zoe\u0308") == [[14]]
    assert numbers("007") == numbers(number=7) == [[7]]
    assert numbers(recipient="reader-1", title="tides", identifier="order-1") == [[11]]
    assert numbers("a\0_") == numbers("9" * 30) == numbers(number=2**70) == [[]]


def test_batches_and_audits_are_listed_with_what_went_wrong(server, audited):
    def get(path, **query):
        return server.operator.get(f"/v1/{path}", params=query).raise_for_status()

    batch, audit = f"batches/{audited['batch']}", f"audits/{audited['audit']}"
    assert get(batch).json()["counts"] == {"marked": 1, "refused": 1}
    first = get(f"{batch}/jobs", limit=1).json()
    second = get(f"{batch}/jobs", limit=1, cursor=first["next"]).json()
    assert (first["items"][0]["result"]["status"], second["next"]) == ("marked", None)
    assert get(f"{batch}/jobs", status=["refused", "failed"]).json() == second
    assert "not a PDF" in second["items"][0]["result"]["reason"]

    assert get("audits", cursor=audited["audit"] + 1).json()["items"][0] == get(audit).json()
    assert get("audits", q="no such label").json() == {"items": [], "next": None}
    [finding] = get(f"{audit}/findings", change="new").json()["items"]
    assert (finding["status"], finding["file"]) == ("missing", audited["lost"])
    assert audited["lost"] in get(f"{audit}/report.csv").text
    assert "library" in get(f"{audit}/report").text
