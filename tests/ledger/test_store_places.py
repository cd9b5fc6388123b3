"""Places in the store are recorded relative to it, and those of release 0.1.0 are migrated."""

import io
import json

import sqlalchemy as sa

from sipmark.ledger import copies, schema
from sipmark.ledger.database import Ledger
from sipmark.ledger.queue import results
from sipmark.ledger.tokens import OPERATOR
from sipmark.records import CopyRequest
from sipmark_scheduler.operations.cases import open_case
from sipmark_scheduler.operations.issuing import order_copy, order_file
from sipmark_scheduler.operations.jobs import Service
from sipmark_scheduler.operations.titles import add_master

HASH = "ab" + "0" * 62


def as_recorded(ledger):
    with ledger.read() as db:
        outputs = db.scalars(sa.text("SELECT output FROM copies ORDER BY id")).all()
        jobs = "SELECT CAST(request AS text), CAST(result AS text) FROM jobs WHERE kind = 'extract'"
        request, result = map(json.loads, db.execute(sa.text(jobs)).one())
    return [*outputs, *request["files"], result["report"], result["kept"]]


def test_places_follow_the_store_even_if_it_moved_before_the_upgrade(system, ledger_url, tmp_path):
    service, root = Service(system), system.store.root
    master, _ = add_master(service, io.BytesIO(b"%PDF-"), "book.pdf")
    order_copy(service, master, CopyRequest("reader"))
    (lookalike := tmp_path / f"{HASH[:32]}.pdf").write_bytes(b"%PDF too")
    order_file(service, str(lookalike), str(tmp_path / "copies" / "ab"), CopyRequest())
    trace = open_case(service, OPERATOR, [("store:a.pdf", io.BytesIO(b"x"))], key="k")
    result = {"report": f"{root}/reports/trace-3.html", "kept": f"{root}/replaced/7/ab/{HASH}.pdf"}
    with system.ledger.write() as db:
        db.execute(sa.update(results.Job).where(results.Job.id == trace).values(result=result))

    relative = as_recorded(system.ledger)
    assert [place.startswith("store:") for place in relative] == [True, False, True, True, True]
    schema.migrate(system.ledger, "0003")
    assert as_recorded(system.ledger) == [p.replace("store:", f"{root}/", 1) for p in relative]

    moved = Ledger(ledger_url, store="s3://press/moved")
    schema.migrate(moved)
    assert as_recorded(moved) == relative
    kept, outside = copies.every(moved, copies.matching())
    assert kept.output == relative[0].replace("store:", "s3://press/moved/")
    assert outside.output == str(tmp_path / "copies" / "ab" / lookalike.name)
    with moved.read() as db:
        shown = results.of_job(db, trace).result
    assert shown.report == "s3://press/moved/reports/trace-3.html"
    assert shown.file == "store:a.pdf"
    moved.close()
