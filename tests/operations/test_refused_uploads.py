"""A refused upload stays in view: in the list, or with the title that it was meant for."""

import io

from sipmark.ledger.titles import refused_editions
from sipmark.ledger.tokens import OPERATOR
from sipmark_scheduler.operations import titles
from sipmark_scheduler.operations.jobs import Service


def test_each_empty_file_is_listed_once_and_a_refused_edition_is_no_title(system):
    service = Service(system)
    book, _ = titles.add_master(service, io.BytesIO(b"%PDF-1.7"), "book.pdf")
    for name, title in (("a.pdf", None), ("b.pdf", None), ("a.pdf", None), ("c.pdf", book)):
        assert titles.add_masters(service, [(name, io.BytesIO())], OPERATOR, title) == []
    listed = [(title.source, title.status) for title in titles.every_title(system.ledger, None)]
    assert listed == [("b.pdf", "refused"), ("a.pdf", "refused"), ("book.pdf", "preparing")]
    with system.ledger.read() as db:
        assert [each.source for each in refused_editions(db, OPERATOR, book)] == ["c.pdf"]
