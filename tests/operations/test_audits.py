"""Findings over time, and their reports."""

import csv
import io
import shutil
from datetime import UTC, datetime
from html.parser import HTMLParser
from pathlib import Path

import pytest
from sqlalchemy import insert, update

from sipmark.errors import UsageError
from sipmark.ledger import audit_runs, audits
from sipmark.ledger.audit_runs import NIGHTLY
from sipmark.ledger.models.audits import Schedule
from sipmark.ledger.models.provenance import Copy
from sipmark.ledger.models.queue import Job
from sipmark.ledger.queue import batches
from sipmark_scheduler.operations import audit_reports
from sipmark_scheduler.operations.audits import start_audit
from tests.support.batches import CopyRequest, audit, mark, size
from tests.support.waiting import eventually

FORMULAS = ["=1+1", "+1", "-1", "@SUM(A1)", " =1", "\t=1", "＝1", "\u200b=1", 'a;"=1', "a\n=1"]


def latest(system):
    audit_reports.conclude_ended(system)
    with system.ledger.read() as db:
        [summary] = audits.recent(db, 1)
        return summary, audits.findings(db, system.keyring, summary.id)


def changes(system, **options):
    audit(system, **options)
    return {f.recipient: (f.change, f.before, f.status) for f in latest(system)[1]}


def table(content):
    return list(csv.DictReader(io.StringIO(content.decode("utf-8-sig"), newline="")))


def test_each_audit_is_compared_with_the_last_whole_one(system, book, tmp_path):
    rows = mark(system, [book], tmp_path / "out", *map(CopyRequest, "abcde"))
    a, b, c, d, e = (Path(row["output"]) for row in rows)
    assert changes(system) == {}
    original = a.read_bytes()
    a.unlink(), b.unlink(), c.unlink(), shutil.copy(e, d)
    Path(system.store.master(rows[0]["master"])).unlink()
    assert changes(system) == {
        **dict.fromkeys([None, *"abc"], ("new", None, "missing")),
        "d": ("new", None, "swapped"),
    }

    cancelled = start_audit(system)
    with system.ledger.write() as db:
        batches.cancel(db, cancelled)
    summary, findings = latest(system)
    assert (summary.cancelled, summary.copies, findings) == (True, {"unchecked": 5}, [])

    a.write_bytes(original), b.write_text("junk"), d.write_bytes(original)
    assert changes(system) == {
        None: ("same", "missing", "missing"),
        "a": ("resolved", "missing", "intact"),
        "b": ("changed", "missing", "unreadable"),
        "c": ("same", "missing", "missing"),
        "d": ("changed", "swapped", "swapped"),
    }
    summary, findings = latest(system)
    assert summary.previous == cancelled - 1
    assert [copy.recipient for finding in findings for copy in finding.carries] == ["a"]
    page = audit_reports.html(system, summary.id)
    marks = ["4 copies or masters are not", f"with audit {cancelled - 1}", "as before", "Put right"]
    assert sorted(marks, key=page.index) == marks

    assert {change for change, *_ in changes(system, repair=True).values()} == {"repaired"}
    assert changes(system) == {}


def test_names_stay_text_in_both_reports(sipmark, book, tmp_path):
    hostile = '<img src=x onerror="alert(1)"><script>'
    mark(sipmark.system, [book], tmp_path / "out", *map(CopyRequest, [hostile, *FORMULAS]))
    shutil.rmtree(tmp_path / "out")
    audit(sipmark.system)

    page, sheet = (Path(row["file"]) for row in sipmark.rows("audits", "--out", "reports"))
    tags, texts, parser = set(), [], HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.update([tag, *dict(attributes)])
    parser.handle_data = texts.append
    parser.feed(page.read_text())
    assert hostile in texts
    assert not tags & {"script", "img", "link", "src", "href"}
    assert [row["recipient"] for row in table(sheet.read_bytes())] == [
        *(hostile, "'=1+1", "'+1", "'-1", "'@SUM(A1)", "' =1", "\\t=1", "'＝1", "'\u200b=1"),
        *("a;'\"=1", "a\\n=1"),
    ]
    assert Path(sipmark.system.store.place("reports", page.name)).read_text() == page.read_text()

    page.write_text("my notes")
    assert "is not this report" in sipmark.run("audits", "--out", "reports", code=1).stderr
    assert page.read_text() == "my notes"
    assert "No audit 9 has ended" in sipmark.run("audits", 9, code=2).stderr


def test_many_findings_are_paged_and_outlast_their_jobs(system, book, tmp_path):
    [row] = mark(system, [book], tmp_path / "out")
    made = {"master_id": 1, "source": "s", "source_name": "s", "sha256": "0", "output": "/gone"}
    with system.ledger.write() as db:
        copies = insert(Copy).values(key_id=row["key_id"], format_version=1, **made)
        db.execute(copies, [{"number": number} for number in range(1, 5201)])
    first = start_audit(system)
    with system.ledger.write() as db:
        db.execute(update(Job).where(Job.batch_id == first).values(status="intact"))
        db.execute(update(Job).where(Job.copy_id > 2701).values(status="missing"))
    assert latest(system)[0].changes == {"new": 2500}
    assert "And 2,300 more" in audit_reports.html(system, first)
    everything = table(b"".join(audit_reports.csv_chunks(system, first, with_intact=True)))
    assert len(everything) == len({line["number"] for line in everything}) == 5202

    second = start_audit(system)
    with system.ledger.write() as db:
        db.execute(update(Job).where(Job.batch_id == second).values(status="intact"))
    assert latest(system)[0].changes == {"resolved": 2500}
    while audit_runs.drop_old_jobs(system.ledger, kept=1):
        pass
    assert (size(system, 1), size(system, first), size(system, second)) == (1, 0, 5202)
    assert len(table(b"".join(audit_reports.csv_chunks(system, first)))) == 2500
    with pytest.raises(UsageError, match="Only the findings"):
        audit_reports.csv_chunks(system, first, with_intact=True)


def test_two_schedulers_catch_up_with_one_audit(deployed, book, tmp_path):
    [copy] = mark(deployed.system, [book], tmp_path / "out", CopyRequest("reader-1"))
    (found := tmp_path / "found").mkdir()
    shutil.move(copy["output"], found / "leak.pdf")
    with deployed.system.ledger.write() as db:
        long_ago = datetime(2001, 1, 1, tzinfo=UTC)
        db.execute(insert(Schedule).values(name=NIGHTLY, served_until=long_ago))
    rarely = {"audit_cron": "0 2 29 2 *", "audit_timezone": "Asia/Tokyo", "audit_found": found}
    schedulers = [deployed.start("scheduler", **rarely) for _ in range(2)]
    deployed.start("worker", concurrency=1)

    sheet = Path(deployed.system.store.place("reports", "audit-2.csv"))
    eventually(lambda: sheet.exists() and all("started" in s.stderr for s in schedulers))
    assert [
        (r["status"], r["recipient"], r["carries_recipient"]) for r in table(sheet.read_bytes())
    ] == [
        ("traced", "", "reader-1"),
        ("missing", "reader-1", ""),
    ]
    assert [(row["audit"], row["label"]) for row in deployed.rows("audits")] == [
        (2, "nightly audit")
    ]
    assert size(deployed.system, 3) == 0
