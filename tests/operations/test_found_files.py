"""The files that audits find: which are ours, their cases, and when they are traced again."""

import csv
import io
import shutil
import zipfile
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path

import pikepdf
import pytest
from sqlalchemy import func, select, update

from sipmark.app import circumstances
from sipmark.app.settings import Settings
from sipmark.errors import UsageError
from sipmark.ledger import audit_runs, audits, titles
from sipmark.ledger.models.audits import Schedule
from sipmark.ledger.models.base import Base
from sipmark.ledger.models.queue import Job
from sipmark_scheduler.operations import audit_reports, cases, forget
from sipmark_scheduler.operations.audits import start_audit
from sipmark_scheduler.service import notifications
from sipmark_scheduler.service.notifications import NotifySettings
from tests.support.batches import CopyRequest, mark, work
from tests.support.commands import Sipmark
from tests.support.pdfs import prose_pdf
from tests.support.receivers import Chat
from tests.support.waiting import eventually

ISBN = "9780000000002"


@pytest.fixture
def found(tmp_path):
    (folder := tmp_path / "found").mkdir()
    return folder


def add_strangers(folder, seeds):
    for seed in seeds:
        prose_pdf(folder / f"stranger-{seed}.pdf", pages=1, seed=seed)


def traced(system, batch=None):
    """The names of the files that audits have traced."""
    with system.ledger.read() as db:
        jobs = db.execute(select(Job.batch_id, Job.request).where(Job.kind == "extract"))
        return sorted(Path(j.request["name"]).name for j in jobs if batch in (None, j.batch_id))


def night(system, *folders):
    """Gives the audit, and the files that it traced."""
    batch = start_audit(system, found=[*map(str, folders)])
    work(system)
    audit_reports.conclude_ended(system)
    return batch, traced(system, batch)


def findings(system, audit):
    return [
        (Path(f.file).name, f.change, f.status, [c.recipient for c in f.carries])
        for f in audits.every_finding(system.ledger, system.keyring, audit)
    ]


def rows_by_table(system):
    with system.ledger.read() as db:
        tables = Base.metadata.sorted_tables
        return {t.name: db.scalar(select(func.count()).select_from(t)) for t in tables}


def test_each_file_of_ours_opens_one_case_and_strangers_are_one_line(system, book, found, tmp_path):
    one, two = mark(system, [book], tmp_path / "out", CopyRequest("Ann Lee"), CopyRequest("two"))
    with system.ledger.write() as db:
        titles.change(db, one["master"], {"title": "Tides", "identifier": ISBN})
    add_strangers(found, range(10, 13))
    (found / "junk.pdf").write_text("No PDF.")
    shutil.copy(book, found / "master.pdf"), shutil.copy(one["output"], found / "z Ann Lee.pdf")

    first, _ = night(system, found, tmp_path / "gone\udcff")
    assert findings(system, first) == [
        ("z Ann Lee.pdf", "new", "traced", ["Ann Lee"]),
        ("master.pdf", "new", "unmarked", []),
        ("junk.pdf", "new", "error", []),
        ("gone\\udcff", "new", "error", []),
    ]
    page = audit_reports.html(system, first)
    assert ("3 found files are strangers" in page, "stranger-10" in page) == (True, False)
    leak, master = (summary.as_json() for summary in cases.every_summary(system))
    assert (leak["recipients"], leak["titles"]) == (["Ann Lee"], ["Tides"])
    assert (master["recipients"], master["titles"], master["evidence"]) == ([], ["Tides"], None)
    with zipfile.ZipFile(leak["evidence"]) as archive:
        report = archive.read("report.html").decode()
    for text in (f"<dd>{leak['id']}</dd>", str(found / "z Ann Lee.pdf"), ISBN):
        assert text in report

    before = rows_by_table(system)
    second, again = night(system, found)
    added = {name: n - before[name] for name, n in rows_by_table(system).items()}
    assert again == []
    # As for any audit of a master and two copies:
    assert {name: n for name, n in added.items() if n} == {"audits": 1, "batches": 1, "jobs": 3}
    assert [row[:2] for row in findings(system, second)] == [
        *(("z Ann Lee.pdf", "same"), ("master.pdf", "same"), ("junk.pdf", "same"))
    ]

    (found / "z Ann Lee.pdf").rename(found / "moved.pdf")
    shutil.copy(two["output"], found / "master.pdf"), shutil.copy(two["output"], found / "twin.pdf")
    third, again = night(system, found)
    assert again == ["master.pdf"]
    assert findings(system, third)[:3] == [
        ("master.pdf", "changed", "traced", ["two"]),
        ("moved.pdf", "same", "traced", ["Ann Lee"]),
        ("twin.pdf", "new", "traced", ["two"]),
    ]

    # A case outlasts its audit's jobs and the crawler's file, but not a name that is forgotten.
    shutil.rmtree(found)
    while audit_runs.drop_old_jobs(system.ledger, kept=0):
        pass
    person = forget.erase_copies(system, forget.find_person(system, "Ann Lee"))
    forget.erase_the_rest(system, person.name, lambda _: None, person.erased_first)
    summaries = list(cases.every_summary(system))
    assert [len(summary.files) for summary in summaries] == [2, 2, 1]
    assert all(Path(file).exists() for summary in summaries for file in summary.case.files)
    with system.ledger.read() as db:
        assert "Ann Lee" not in str(
            [db.execute(t.select()).all() for t in Base.metadata.sorted_tables]
        )


def test_a_file_is_traced_again_only_if_its_verdict_could_change(
    sipmark, book, found, tmp_path, monkeypatch
):
    system, out = sipmark.system, tmp_path / "out"
    [copy] = mark(system, [book], out, CopyRequest("one"))
    add_strangers(found, [10, 11])
    shutil.copy(book, found / "master.pdf")
    with pikepdf.open(copy["output"]) as pdf:
        pdf.save(found / "locked.pdf", encryption=pikepdf.Encryption(user="open", owner="own"))
    _, everything = night(system, found)

    def verdicts():
        return sorted(summary.verdict.status for summary in cases.every_summary(system))

    mark(system, [book], out, CopyRequest("a buyer"))
    assert night(system, found)[1] == []

    mark(system, [found / "stranger-10.pdf"], out, CopyRequest("one"))
    audit, again = night(system, found)
    assert (again, verdicts()) == (everything, ["unmarked", "unmarked"])
    with system.ledger.read() as db:
        assert len(audits.news(db, audit).cases) == 1

    with_password = replace(system, settings=Settings.load(**sipmark.settings, password="open"))
    assert night(with_password, found)[1] == everything
    assert verdicts() == ["traced", "unmarked", "unmarked"]
    assert night(system, found)[1] == [], "fewer passwords can tell nothing new"

    reports = set((sipmark.home / "store/reports").glob("trace-*"))
    monkeypatch.setattr(circumstances, "_release", lambda: "a later one")
    audit, again = night(with_password, found)
    with system.ledger.read() as db:
        assert (again, bool(audits.news(db, audit))) == (everything, False)
    assert set((sipmark.home / "store/reports").glob("trace-*")) == reports


def test_a_mark_that_the_ledger_lacks_is_traced_again_once_it_has_the_copy(
    sipmark, book, found, tmp_path
):
    system = sipmark.system
    mark(system, [book], tmp_path / "out", CopyRequest("one"))
    twin = Sipmark(tmp_path / "twin")
    shutil.copytree(sipmark.home / "keys", twin.home / "keys")
    mark(twin.system, [book], found, CopyRequest(number=77))
    twin.close()
    night(system, found)
    assert night(system, found)[1] == []
    mark(system, [book], tmp_path / "out", CopyRequest("late", number=77))
    audit, _ = night(system, found)
    assert findings(system, audit) == [("book.pdf", "changed", "traced", ["late"])]
    [case] = cases.every_summary(system)
    assert (case.as_json()["recipients"], bool(case.verdict.evidence)) == (["late"], True)


def test_a_command_tells_a_person_before_it_ends_and_keeps_the_secrets(
    sipmark, book, found, tmp_path
):
    [copy] = mark(sipmark.system, [book], tmp_path / "out", CopyRequest("=Ann Lee"))
    add_strangers(found, [10])
    shutil.copy(copy["output"], found / "Ann Lee.pdf")
    with Chat() as chat:
        sipmark.settings |= {"notify_urls": chat.address, "log_level": "debug", "concurrency": 1}
        chat.status = 500
        first = sipmark.run("audit", "--found", found, code=1)
        assert "Not sent yet: 1 notification" in first.stderr
        assert "1 found file is a stranger's" in first.stdout
        assert ("=Ann Lee" in first.stdout, "stranger-10" in first.stdout) == (True, False)

        chat.status = 204
        leak, issued = sipmark.rows("audit", "--found", found, code=1)
        assert (leak["change"], issued["status"]) == ("same", "intact")
        [message] = chat.messages
        assert f"http://127.0.0.1:8000/traces/{leak['case']}" in message
        assert "Ann" not in message
        assert sipmark.rows("doctor", "--notify")[-1]["status"] == "ok"
        assert "trial" in chat.messages[1]
    logs = "".join(log.read_text() for log in (tmp_path / "logs").iterdir())
    ledger = b"".join(file.read_bytes() for file in sipmark.home.glob("ledger.*"))
    assert ("secret-" in logs, b"secret-" in ledger) == (False, False)

    [row] = csv.DictReader(io.StringIO(sipmark.run("cases", "--csv").stdout.lstrip("\ufeff")))
    assert (row["recipient"], row["place"]) == ("'=Ann Lee", str(found / "Ann Lee.pdf"))


def test_a_wrong_address_is_not_quoted():
    with pytest.raises(UsageError, match="address 2") as raised:
        NotifySettings.load(notify_urls="json://127.0.0.1/?a=1,2, nochat://secret")
    assert "secret" not in str(raised.value)


@pytest.mark.slow
def test_three_nights_with_a_killed_scheduler(deployed, book, found, tmp_path):
    system = deployed.system
    [copy] = mark(system, [book], tmp_path / "out", CopyRequest("reader-1"))

    def let_night_fall(day):
        with system.ledger.write() as db:
            long_ago = datetime(2001, 1, day, tzinfo=UTC)
            return db.execute(update(Schedule).values(served_until=long_ago)).rowcount

    def await_audits(count):
        reports = deployed.home / "store/reports"
        eventually(lambda: len([*reports.glob("audit-*.csv")]) == count)

    with Chat() as chat:
        settings = {"audit_cron": "0 2 29 2 *", "audit_found": found, "notify_urls": chat.address}
        add_strangers(found, range(10, 20))
        shutil.copy(copy["output"], found / "leak.pdf")
        scheduler = deployed.start("scheduler", **settings)
        eventually(lambda: let_night_fall(1))
        eventually(lambda: "Nightly audit started" in scheduler.stderr)
        scheduler.kill()
        deployed.start("worker", concurrency=1)
        deployed.start("scheduler", **settings)
        await_audits(1)

        add_strangers(found, range(20, 30))
        shutil.copy(book, found / "master.pdf")
        let_night_fall(2)
        await_audits(2)

        add_strangers(found, range(30, 35))
        let_night_fall(3)
        await_audits(3)
        assert (
            notifications.send_owed(system.ledger, NotifySettings.load(notify_urls=chat.address))
            == 0
        )
        assert ["traced to a copy" in message for message in chat.messages] == [True, False]

    listed = [summary.as_json() for summary in cases.every_summary(system)]
    assert [(case["verdict"], case["recipients"]) for case in listed] == [
        *(("unmarked", []), ("traced", ["reader-1"]))
    ]
    assert traced(system) == sorted(file.name for file in found.iterdir())
    with system.ledger.read() as db:
        assert db.scalar(select(func.max(Job.claims)).where(Job.kind == "extract")) == 1
