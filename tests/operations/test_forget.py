"""A forgotten person is nowhere in the ledger, the store or the answers; their copies trace."""

import json
import shutil
import sqlite3
import subprocess
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import pymupdf
import pytest

from sipmark.errors import UnavailableError
from sipmark.jobs.kinds import Made, Outcome, Priority
from sipmark.ledger import copies, erasure, links
from sipmark.ledger.cases import history, of_job
from sipmark.ledger.erasure import Name
from sipmark.ledger.queue import dispatching, leases
from sipmark.ledger.queue.requests import BatchKeyConflictError
from sipmark.ledger.tokens import OPERATOR
from sipmark.ledger.values import now
from sipmark.records import Status
from sipmark.storage.safe_names import safe_part
from sipmark_scheduler.cli.forget import forget as forget_command
from sipmark_scheduler.operations import audit_reports, cases, forget
from sipmark_scheduler.operations.audits import start_audit
from sipmark_scheduler.operations.issuing import order_batch, order_copy
from sipmark_scheduler.operations.jobs import Service
from sipmark_scheduler.operations.plan import start_batch
from sipmark_worker.context import WorkerContext
from sipmark_worker.jobs import embed
from tests.support.batches import CopyRequest, audit, files_below, mark, order, work
from tests.support.commands import Sipmark
from tests.support.pdfs import prose_pdf
from tests.support.programs import require
from tests.support.streams import Streams

PERSON, NAMESAKE = "Zoë <Qxreader>", "Zoë <Qxreader> junior"
DETAILS = {"identifier": "sale-8841", "columns": {"Email": "qxreader@example.org"}}


def kept(system, database_url):
    """The ledger as a dump, and every file of the home as it lies on disk, in lower case."""
    if system.ledger.is_sqlite:
        with closing(sqlite3.connect(system.ledger.name)) as db:
            dump = "\n".join(db.iterdump()).encode()
        # Closing a file in this process would drop its SQLite locks.
        ledger = list(Path(system.ledger.name).parent.glob("ledger.sqlite3*"))
        dump += subprocess.check_output([require("cat"), *ledger])
    else:
        dump = subprocess.check_output([require("pg_dump"), database_url])
    files = {
        name: name.encode() + Path(name).read_bytes() for name in files_below(system.settings.home)
    }
    return {name: content.lower() for name, content in (files | {"ledger": dump}).items()}


def test_no_trace_of_the_name_is_left(tmp_path, database_url, redis, book):
    settings = {"database_url": database_url, "broker_url": redis.url, "roots": str(tmp_path)}
    with closing(Sipmark(tmp_path, **settings)) as sipmark:
        system, out = sipmark.system, tmp_path / "out"
        service, streams = Service(system), Streams(system, redis)
        theirs, other = mark(system, [book], out, CopyRequest(PERSON, **DETAILS), CopyRequest("b"))
        own_title = prose_pdf(tmp_path / f"for {PERSON}.pdf", pages=1, seed=1)
        mark(
            system, [own_title, tmp_path / "books"], tmp_path / PERSON.upper(), CopyRequest(PERSON)
        )
        start_batch(system.ledger, f"books -> out/{PERSON}")
        stored = order_copy(service, theirs["master"], CopyRequest(PERSON, stamp="For {recipient}"))
        (found := tmp_path / "found").mkdir()
        leak = shutil.copy(theirs["output"], found / f"{PERSON}.pdf")
        traced = service.trace([shutil.copy(leak, found / "leak.pdf")], report=True)
        with Path(leak).open("rb") as content:
            upload = system.store.add("found", content, f"/{safe_part(f'{PERSON}.pdf')}")
        stamped = {"recipient": PERSON, "identifier": "sale-8841", "stamp": "{identifier}"}
        streams.add(f"{PERSON}-1", source=book, out=tmp_path / "shop", **stamped)
        streams.add("case", "extract", source=leak)
        streams.add("astray", source=book, out=f"/elsewhere/{PERSON}")
        streams.add("another", source=book, out=out, recipient="b")
        streams.serve()
        noted = {"note": f"Wrote to {PERSON} about sale-8841.", "found_at": f"{PERSON}'s page"}
        cases.change(system.ledger, OPERATOR, traced, cases.CaseChange(**noted))
        with system.ledger.write() as db:
            links.record_download(db, theirs["number"], OPERATOR.id, "link", whole=True)
        evidence, archive = map(service.job(traced).result.as_json().get, ("report", "evidence"))
        Path(theirs["output"]).replace(other["output"])
        start_audit(system, found=[str(leak)])
        work(system)
        audit_reports.conclude_ended(system)
        start_audit(system), order(system, [book], tmp_path / "later", CopyRequest(PERSON))
        waiting = service.trace([upload], name=f"{PERSON}.pdf")

        def naming():
            everything = kept(system, database_url)
            everything["answers"] = json.dumps(streams.answers()).lower().encode()
            return {
                n for n, text in everything.items() if b"qxreader" in text or b"sale-8841" in text
            }

        before = naming()
        assert {"ledger", "answers", evidence, upload} < before
        assert Path(archive).exists()  # compressed, so that a search would not find the name
        assert {Path(name).suffix for name in before if "audit-" in name} == {".html", ".csv"}

        [account] = sipmark.rows("forget", PERSON)
        assert (len(account["copies"]), account["left"], account["finished"]) == (6, {}, True)
        work(system)
        assert (naming(), Path(archive).exists()) == (set(), False)
        with system.ledger.read() as db:
            assert links.downloads_of(db, theirs["number"], 1) == []
            [link] = links.of_copy(db, service.job(stored).result.number)
            assert link.status == "revoked"
            assert history(db, traced)[-1].note == "Wrote to [forgotten] about [forgotten]."

        [match] = service.job(waiting).result.as_json()["matches"]
        assert (match["number"], match["recipient"]) == (theirs["number"], None)
        assert Path(service.job(stored).result.output).exists()
        assert [f["recipient"] for f in audit(system) if "number" in f] == ["b", None]
        assert not (tmp_path / "later").exists()
        streams.add("case", "extract", source=book)
        another, case = streams.serve()
        assert (another["recipient"], case["matches"][0]["recipient"]) == ("b", None)


def test_other_people_keep_their_records_and_what_is_left_is_told(sipmark, book, tmp_path):
    mark(sipmark.system, [book], tmp_path / "out", CopyRequest(PERSON), CopyRequest(NAMESAKE))
    mark(sipmark.system, [book], tmp_path / PERSON, CopyRequest("b"))
    before = list(copies.every(sipmark.system.ledger, copies.query()))
    [listed] = sipmark.rows("forget", PERSON, "--dry-run")
    assert listed["copies"] == [{"number": before[0].number, "file": before[0].output}]
    ran = sipmark.run("forget", PERSON, code=3, broker_url=f"unix://{tmp_path}/no-broker")
    assert before[0].output in ran.stdout
    assert "run this command again" in ran.stderr
    assert "other rows depend on: copies.output (1)" in ran.stderr
    after = list(copies.every(sipmark.system.ledger, copies.query()))
    assert after == [replace(before[0], recipient=None, output=None), *before[1:]]
    assert Path(before[0].output).exists()


def test_stamped_copies_are_listed_and_never_made_again_with_the_name(sipmark, book, tmp_path):
    system, service = sipmark.system, Service(sipmark.system)
    [master] = {copy["master"] for copy in mark(system, [book], tmp_path / "out")}
    stamps = [
        ("Anna Lee", "For {recipient}", ""),
        ("Anna Lee", "For {email}", ""),
        ("Ben", "For {recipient}, from Anna Lee", "For Ben, from [forgotten]"),
        ("Anna Lee", "For review", "For review"),
        ("Anna Lee junior", "For {recipient}", "For Anna Lee junior"),
    ]
    columns = {"Email": "al@example.org"}
    jobs = [
        order_copy(service, master, CopyRequest(to, stamp=text, columns=columns))
        for to, text, _ in stamps
    ]
    work(system)
    made = [service.job(job).result.as_json() for job in jobs]
    waiting = order_copy(service, master, CopyRequest("Anna Lee", stamp="For {recipient}"))

    [account] = sipmark.rows("forget", "Anna Lee")
    listed = [copy["number"] for copy in account["stamped"]]
    assert listed[:3] == [copy["number"] for copy in made[:3]] and len(listed) == 4
    assert [Path(copy["output"]).exists() for copy in made] == [False] * 3 + [True] * 2
    work(system)
    Path(made[0]["output"]).unlink()
    assert {finding["status"] for finding in audit(system, repair=True)} == {"intact"}
    for copy, (*_, left) in zip(made, stamps, strict=True):
        with pymupdf.open(copy["output"]) as view:
            assert view[0].get_text(clip=(0, 800, 595, 842)).strip() == left
    assert service.job(waiting).result.status == "refused"


@pytest.mark.parametrize(("recipient", "left"), [("Anna Lee", []), ("Ben", ["From [forgotten]"])])
def test_a_stamp_that_a_worker_is_making_does_not_bring_the_name_back(
    tmp_path, database_url, book, recipient, left
):
    with closing(Sipmark(tmp_path, database_url=database_url)) as sipmark:
        system = sipmark.system
        [plain] = mark(system, [book], tmp_path / "out")
        order_copy(Service(system), plain["master"], CopyRequest(recipient, stamp="From Anna Lee"))
        with system.ledger.write() as db:
            [jobs] = dispatching.take(db, Priority.ORDER, 1, None)
            [lease] = leases.claim(db, jobs, "worker", 1, 30)
        forget.erase_copies(system, forget.find_person(system, "Anna Lee"))

        with pytest.raises(UnavailableError, match="erased from its stamp"):
            embed.run(WorkerContext(system), lease)
        assert not Path(lease.request.output).exists()

        with system.ledger.write() as db:
            leases.hand_back(db, [lease])
        work(system)
        stamps = [
            pymupdf.open(file)[0].get_text(clip=(0, 800, 595, 842)).strip()
            for file in files_below(Path(system.store.place("copies")))
        ]
        assert stamps == left


def test_a_name_in_the_stores_own_path_costs_no_other_case_its_files(system, book, tmp_path):
    service = Service(system)
    [leaked] = mark(system, [book], tmp_path / "out", CopyRequest("Ben"))
    with Path(leaked["output"]).open("rb") as content:
        case = cases.open_case(service, OPERATOR, [("leak.pdf", content)], key="case")
    work(system)
    before = service.job(case).result.as_json()
    # As for a home below /home/anna, and a customer number that is also a folder of hashes.
    for recipient in (Path(system.store.root).parent.name, leaked["sha256"][:2]):
        person = forget.erase_copies(system, forget.find_person(system, recipient))
        forget.erase_the_rest(system, person.name, lambda progress: None)
    with system.ledger.read() as db:
        [found] = of_job(db, case).files
    assert service.job(case).result.as_json() == before
    assert all(Path(file).exists() for file in (found, before["report"], before["evidence"]))


def test_a_stamp_is_a_persons_by_their_details_and_not_by_a_mere_number(system, book, tmp_path):
    service, year = Service(system), str(now().year)
    [plain] = mark(system, [book], tmp_path / "out")
    wanted = [
        CopyRequest(year, columns={"Email": "al@example.org"}, stamp="For al@example.org"),
        CopyRequest(year, identifier="sale-8841", stamp="Order sale-8841"),
        CopyRequest("Ben", identifier=year, stamp="Order {identifier}"),
        CopyRequest("Ben", stamp="Sold on {date}"),
    ]
    jobs = [order_copy(service, plain["master"], each) for each in wanted]
    before = [service.job(job).result.stamp for job in jobs]
    forget.erase_copies(system, forget.find_person(system, year))
    assert [service.job(job).result.stamp for job in jobs] == [None, None, *before[2:]]


def test_a_batchs_key_confirms_no_forgotten_name_and_orders_nothing(system, book, tmp_path):
    master = mark(system, [book], tmp_path / "out")[0]["master"]
    asked = Service(system), [master], [CopyRequest("Anna")]
    order_batch(*asked, caller=OPERATOR, key="week")
    forget.erase_copies(system, forget.find_person(system, "Anna"))
    with pytest.raises(BatchKeyConflictError):
        order_batch(*asked, caller=OPERATOR, key="week")


def test_identifiers_and_addresses_go_wherever_names_do(system, book, tmp_path):
    columns = {"Email": "al@example.org", "Office": "desk@example.org"}
    wanted = [
        CopyRequest("Anna", identifier="ORD-99123", columns=columns),
        CopyRequest("Anna", identifier="2026"),
        CopyRequest("Ben", identifier="ORD-99123-2", columns={"Office": "desk@example.org"}),
    ]
    for at, request in enumerate(wanted):
        order(system, [book], tmp_path / str(at), request)
    place = "AL@example.org, desk@example.org, ORD-99123-2, 2026"
    with book.open("rb") as content:
        files = [("ORD-99123.pdf", content)]
        case = cases.open_case(Service(system), OPERATOR, files, key="case", found_at=place)

    # No later step is needed, as none would know them any more.
    forget.erase_copies(system, forget.find_person(system, "Anna"))

    with system.ledger.read() as db:
        left = of_job(db, case)
    assert left.found_at == "[forgotten], desk@example.org, ORD-99123-2, 2026"
    assert left.name == Path(left.files[0]).name == "[forgotten].pdf"
    assert Path(left.files[0]).exists()


@pytest.mark.parametrize("as_json", [False, True])
def test_the_files_are_listed_before_anything_is_erased(
    sipmark, book, tmp_path, monkeypatch, capsys, as_json
):
    order(sipmark.system, [book], tmp_path, CopyRequest("Anna"))
    [copy], told = copies_for(sipmark.system, "Anna"), []

    def killed(*_):
        told.extend(capsys.readouterr())
        raise SystemExit

    monkeypatch.setattr("sipmark_scheduler.cli.options.open_system", lambda: sipmark.system)
    monkeypatch.setattr(forget, "erase_copies", killed)
    with pytest.raises(SystemExit):
        forget_command("Anna", yes=True, as_json=as_json)
    assert copy.output in told[as_json]


def test_other_spellings_are_listed_and_left(sipmark, book, tmp_path):
    address = "anna@example.org"
    others = ["Anna@Example.org", f"Lee <{address}>", "ánna@example.org"]
    wanted = [CopyRequest(name) for name in (address, "joanna@example.org", *others)]
    order(sipmark.system, [book], tmp_path, *wanted, CopyRequest("Ms Lee", columns={"E": address}))
    ran = sipmark.run("forget", address, "--json")
    account = json.loads(ran.stdout)
    assert (len(account["copies"]), account["similar"]) == (1, sorted([*others, "Ms Lee"]))
    assert "'Anna@Example.org'" in ran.stderr
    assert copies_for(sipmark.system, "Anna@Example.org")


def copies_for(system, recipient):
    return list(copies.every(system.ledger, copies.matching(recipient=recipient)))


def test_a_copy_in_a_workers_hands_never_gives_its_number_away(system, book, tmp_path):
    order(system, [book], tmp_path / "out", CopyRequest(PERSON, number=77))
    with system.ledger.write() as db:
        [lease] = leases.claim(db, [1], "worker", 1, 30)
    with system.ledger.write(alone="orders") as db:
        erasure.erase_copies(db, system.keyring, Name(PERSON), system.store)
    late = Outcome(
        Status.FAILED, f"Cannot write {lease.request.output}", result=Made("0", ("grid",))
    )
    with system.ledger.write() as db:
        assert leases.finish(db, [leases.JobRun(lease, late, now(), 0)]) == []
    [innocent] = mark(system, [book], tmp_path / "out", CopyRequest("b", number=77))
    assert (innocent["status"], innocent["number"]) == ("refused", None)


@pytest.mark.parametrize(
    ("name", "text", "left"),
    [
        (
            "r-1",
            "r-1 r-10 xr-1 /R-1/a_r-1.csv",
            "[forgotten] r-10 xr-1 /[forgotten]/a_[forgotten].csv",
        ),
        ("ann", "ann, ann lee, anna", "[forgotten], ann lee, anna"),
        ("Zoë", "Zoe\u0308 ZOË", "[forgotten] [forgotten]"),
        ("田中", "田中さんへ.pdf", "[forgotten]さんへ.pdf"),
        ("ann b", "Ann_B.pdf ann-b.pdf ann/b", "[forgotten].pdf [forgotten].pdf ann/b"),
        ("a.*", "a.* abc", "[forgotten] abc"),
    ],
)
def test_a_name_is_found_as_a_whole_word(name, text, left):
    assert Name(name, ["ann lee", "r-10"]).without(text) == left
