"""Requests from other services: none is lost, none is done twice, none blocks the rest."""

import asyncio
import json
import pickle
import subprocess
import sys
from base64 import b64encode
from contextlib import closing
from pathlib import Path

import pymupdf
import pytest
from sqlalchemy import func, select, update

from sipmark.client import REQUESTS, RESULTS, AsyncClient, Client
from sipmark.errors import UnavailableError, UsageError
from sipmark.jobs.broker import QUEUE, TASK
from sipmark.ledger.models.queue import Job, StreamRequest
from sipmark.ledger.queue import requests as ledger_book
from sipmark.ledger.tokens import OPERATOR
from sipmark_scheduler.operations import titles
from sipmark_scheduler.operations.jobs import Service
from sipmark_scheduler.streams.exchange import CONSUMER, GROUP
from tests.support.batches import work
from tests.support.commands import Sipmark
from tests.support.pdfs import prose_pdf
from tests.support.streams import Streams
from tests.support.waiting import eventually


@pytest.fixture
def streams(tmp_path, ledger_url, redis):
    settings = {"database_url": ledger_url, "roots": str(tmp_path), "lease_seconds": 0.2}
    with closing(Sipmark(tmp_path, **settings)) as command:
        yield Streams(command.system, redis)


def count(system, table):
    with system.ledger.read() as db:
        return db.scalar(select(func.count()).select_from(table))


def test_a_repeated_key_gets_the_first_answer_and_does_no_work(streams, book, tmp_path):
    for recipient in ("first", "first", "second"):
        streams.add("order", source=book, out=tmp_path / "out", recipient=recipient)
    streams.add("bad", source=book)
    first, again, other, refused = streams.serve()
    assert first == again == other
    assert (first["key"], first["status"], first["recipient"]) == ("order", "marked", "first")
    assert first["output"] == str(tmp_path / "out/first/book.pdf")

    with streams.system.ledger.write() as db:
        db.execute(update(Job).values(status="failed"))
    streams.add("order", "extract", source=book)
    streams.add("bad", source=book, out=tmp_path / "out")
    assert streams.serve()[4:] == [first, refused]
    assert count(streams.system, Job) == 1


def test_a_request_may_ask_for_a_stamp(streams, book, tmp_path):
    order = {"source": book, "out": tmp_path / "out", "recipient": "Zoë", "stamp_pages": "last"}
    streams.add("unknown", stamp="For {email}", **order)
    streams.add("stamped", stamp="For {recipient}", stamp_style="diagonal", **order)
    unknown, stamped = streams.serve()
    assert (unknown["status"], "{email}" in unknown["reason"]) == ("refused", True)
    with pymupdf.open(stamped["output"]) as copy:
        assert stamped["stamp"] == "For Zoë" and "For Zoë" in copy[-1].get_text()
        assert copy[-1].search_for("For Zoë")[0].height > 40


def test_a_title_is_ordered_for_namesakes_until_it_is_withdrawn(streams, book, tmp_path):
    def add_edition(file):
        with file.open("rb") as content:
            naming = {"identifier": "9780000000002"}
            master, _ = titles.add_master(Service(system), content, "a.pdf", OPERATOR, naming)
        work(system)
        return master

    def order(key, email="a@example.com", **changes):
        fields = {"title": "978-0-00-000000-2", "out": tmp_path / "out", "recipient": "Ann"}
        streams.add(key, **fields | {"columns": {"email": email}, "stamp": "{email}"} | changes)
        return streams.serve()[-1]

    system = streams.system
    add_edition(book)
    first, namesake, again = order("1"), order("2", "b@example.com"), order("3")
    assert [first["stamp"], namesake["stamp"]] == ["a@example.com", "b@example.com"]
    assert first["number"] == again["number"] != namesake["number"]
    folder = Path(namesake["output"]).parent
    assert folder != Path(first["output"]).parent

    corrected = add_edition(prose_pdf(tmp_path / "corrected.pdf", 1, 9))
    later = order("4", "b@example.com")
    assert (later["master"], later["output"]) == (corrected, namesake["output"])
    folder.rename(tmp_path / "moved"), folder.symlink_to(tmp_path.parent)
    assert "leads outside" in order("5", "b@example.com")["reason"]
    assert "both" in order("6", source=book)["reason"]
    assert "No title matches" in order("7", title="unknown")["reason"]
    titles.withdraw(system.ledger, OPERATOR, corrected)
    assert "withdrawn" in order("8")["reason"]
    assert order("1") == first


def test_junk_is_answered_and_the_request_behind_it_is_served(streams, book, tmp_path):
    streams.redis.lpush(REQUESTS, "not a stream"), streams.redis.set(RESULTS, "nor this")
    streams.inbox.take_some()
    keyless = [b"", b"\xff\xfe", b"[]", b"null", b"{", b"[" * 60_000, b"9" * 5000, b" " * 10**6]
    keyless += [json.dumps({"key": key}) for key in (None, 7, "", "\0", "\ud800", [1], "k" * 3000)]
    entries = [streams.redis.xadd(REQUESTS, {"json": junk}) for junk in keyless]
    entries.append(streams.redis.xadd(REQUESTS, {b"\xff": "{}"}))
    good = {"source": book, "out": tmp_path / "out"}
    wrong = {
        "no known action": {"action": "delete"},
        "no known action.": {"action": ["embed"]},
        "unknown field 'recipent'": {"recipent": "reader-1"},
        "'recipient' is not usable": {"recipient": 7},
        "'number' is not usable": {"number": float("nan")},
        "'source' is not usable": {"source": None},
        "out of range": {"number": 10**40},
        "no method": {"methods": ["ink"]},
        "recipient is empty": {"recipient": " "},
        "not valid text": {"recipient": "a\0b"},
        "not a path": {"source": "/a\0b"},
        "": {"recipient": "\ud800", "\ud800": 1},
        "Not a regular file": {"source": book.parent},
        "No such file": {"source": tmp_path / "none.pdf"},
        "not a folder": {"out": book},
    }
    for cause, fields in wrong.items():
        streams.add(f"key {cause}", **good | fields)
    streams.add("good", **good)

    *refused, served = streams.serve()
    assert (served["key"], served["status"]) == ("good", "marked")
    assert {answer["status"] for answer in refused} == {"refused"}
    assert [answer["entry"].encode() for answer in refused[: len(entries)]] == entries
    for cause, answer in zip(wrong, refused[len(entries) :], strict=True):
        assert (answer["key"], cause in answer["reason"]) == (f"key {cause}", True), answer
    assert count(streams.system, StreamRequest) == len(wrong) + 1


def test_a_scheduler_may_die_at_any_step(streams, book, tmp_path, monkeypatch, redis):
    def dying(*_):
        raise KeyboardInterrupt

    streams.inbox.take_some()
    streams.add("read", source=book, out=tmp_path / "read")
    streams.redis.xreadgroup(GROUP, CONSUMER, {REQUESTS: ">"})
    streams.take()
    for key, (owner, step) in {
        "ordered": (ledger_book, "record"),
        "recorded": (streams.broker.redis, "pipeline"),
    }.items():
        streams.add(key, source=book, out=tmp_path / key)
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(owner, step, dying)
            streams.inbox.take_some()
        assert streams.redis.xpending(REQUESTS, GROUP)["pending"] == 1
        streams.take()
    work(streams.system)
    redis.crash()
    with pytest.raises(UnavailableError):
        streams.answer()
    redis.start()

    assert [(a["key"], a["status"]) for a in streams.serve()] == [
        (key, "marked") for key in ("read", "ordered", "recorded")
    ]
    assert count(streams.system, Job) == 3


def test_an_outage_holds_up_only_its_own_request(tmp_path, redis, book):
    (tmp_path / "store").write_text("a file where the store should be")
    settings = {"store": str(tmp_path / "store"), "lease_seconds": 0.2, "outage_retries": 2}
    with closing(Sipmark(tmp_path, roots=str(tmp_path), **settings)) as command:
        streams = Streams(command.system, redis)
        streams.add("stuck", source=book, out=tmp_path / "out")
        streams.add("behind", "extract", source=book)
        behind, stuck = streams.serve()
    assert (behind["key"], behind["status"]) == ("behind", "unmarked")
    assert (stuck["status"], "Cannot use the store" in stuck["reason"]) == ("failed", True)


def test_the_streams_stay_short(streams):
    for key in range(30):
        streams.add(str(key))
    streams.take(), streams.answer(kept=5)
    assert [answer["key"] for answer in streams.answers()] == ["25", "26", "27", "28", "29"]
    assert streams.redis.xlen(REQUESTS) == streams.redis.xpending(REQUESTS, GROUP)["pending"] == 0


class _Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_the_client_with_real_processes_which_take_no_pickle(deployed, redis, book, tmp_path):
    pickled = {
        "body": b64encode(pickle.dumps(_Trap(tmp_path / "unpickled"))).decode(),
        "content-type": "application/x-python-serialize",
        "content-encoding": "binary",
        "headers": {"task": TASK, "id": "1"},
        "properties": {
            "body_encoding": "base64",
            "delivery_tag": "1",
            "delivery_info": {"exchange": "", "routing_key": QUEUE},
        },
    }
    redis.client.lpush(QUEUE, json.dumps(pickled))
    with Client(redis.url) as client:
        early = client.embed(book, tmp_path / "out", "c-77", key="order-1041", identifier="007")
        with pytest.raises(TimeoutError):
            early.wait(0.05)
        with pytest.raises(UsageError):
            client.extract(book, key="")
        worker = deployed.start("worker", concurrency=1)
        for _ in range(2):
            deployed.start("scheduler", roots=tmp_path)
        copy = early.wait(120)
        assert (copy["status"], copy["identifier"]) == ("marked", "007")
        assert "untrusted content" in worker.stderr
        assert not (tmp_path / "unpickled").exists()

        eventually(lambda: redis.client.xlen(REQUESTS) == 0)
        redis.client.flushall()
        [match] = client.extract(copy["output"]).wait(120)["matches"]
        assert (match["number"], match["recipient"]) == (copy["number"], "c-77")

        lost = client.embed(book, tmp_path / "out", "c-77", key="order-1041")
        redis.crash()
        with pytest.raises(TimeoutError):
            lost.wait(0.05)
        redis.start()
        assert lost.wait(120) == copy


def test_the_async_client_waits_for_many_and_through_an_outage(streams, redis, book, tmp_path):
    async def shop():
        async with AsyncClient(redis.url) as client:
            order = book, tmp_path / "out", "c-77"
            copy = await client.embed(*order, key="order", columns={"email": "c@example.com"})
            others = [await client.embed(title=f"none-{n}", out=tmp_path) for n in range(2)]
            with pytest.raises(TimeoutError):
                await copy.wait(0.01)
            waiting = asyncio.gather(*(each.wait(120) for each in (copy, *others)))
            await asyncio.to_thread(streams.serve)
            made, *refused = await waiting
            assert (made["status"], made["columns"]) == ("marked", {"email": "c@example.com"})
            assert [each["reason"][:23] for each in refused] == [
                f"No title matches none-{n}" for n in range(2)
            ]

            lost = await client.extract(made["output"])
            redis.crash()
            with pytest.raises(UnavailableError):
                await client.extract(book)
            waiting = asyncio.create_task(lost.wait(120))
            await asyncio.sleep(0.05)
            redis.start()
            await asyncio.to_thread(eventually, lambda: streams.serve() or waiting.done())
            assert (await waiting)["matches"][0]["number"] == made["number"]

    asyncio.run(shop())


def test_the_client_loads_no_pdf_library_and_no_database():
    script = "import sys, sipmark.client; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    heavy = {"pikepdf", "pymupdf", "fitz", "numpy", "cv2", "PIL", "sqlalchemy", "celery"}
    assert "redis" in loaded
    assert heavy.isdisjoint(loaded)
