"""Webhooks, sent to receivers of the test's own on loopback."""

import hmac
import json
from collections import Counter
from contextlib import closing
from pathlib import Path

import pytest
from sqlalchemy import update

from sipmark.ledger.models.queue import Job
from sipmark.ledger.queue import outbox
from sipmark.records import Status
from sipmark_scheduler.operations.jobs import Service
from tests.support.receivers import Receiver
from tests.support.serving import Server
from tests.support.waiting import eventually

SECRET = "a-secret-that-both-ends-know"


class SignedReceiver(Receiver):
    def note(self, request, body, status):
        signed = f"{request.headers['Sipmark-Timestamp']}.".encode() + body
        expected = "sha256=" + hmac.new(SECRET.encode(), signed, "sha256").hexdigest()
        genuine = request.headers["Sipmark-Signature"] == expected
        return request.path, status, genuine, json.loads(body)

    def events(self, path="/hook", status=204):
        return [event for *answered, event in self.heard if answered == [path, status, True]]


@pytest.fixture
def receiver():
    with SignedReceiver() as server:
        yield server


def all_delivered(server):
    return "sipmark_webhooks_owed 0.0" in server.operator.get("/metrics").text


def test_each_address_hears_once_of_each_job_and_audit(deployed, receiver, book):
    urls = f"{receiver.url}/hook, {receiver.url}/second"
    deployed.settings |= {"webhook_urls": urls, "webhook_secret": SECRET, "audit_cron": "off"}
    deployed.start("worker", "--concurrency", 1)
    scheduler = deployed.start("scheduler")
    with closing(Server(deployed)) as server:
        eventually(lambda: "Scheduler started" in scheduler.stderr)
        shop, master = server.operator, server.operator.upload(book)
        assert shop.order(master, "a", webhook=f"{receiver.url}/mine").status_code == 422
        orders = [shop.order(master, f"buyer-{n}") for n in range(20)]
        copies = [shop.result(order) for order in orders]
        Path(copies[0]["output"]).unlink()
        audit = server.audit()
        eventually(lambda: len(receiver.heard) >= 42 and all_delivered(server))
        jobs = [shop.get(order.headers["Location"]).json() for order in orders]

    assert Counter(path for path, *_ in receiver.heard) == {"/hook": 21, "/second": 21}
    for path in ("/hook", "/second"):
        events = receiver.events(path)
        done = [event["job"] for event in events if event["type"] == "job.done"]
        assert sorted(done, key=lambda job: job["id"]) == [
            {name: value for name, value in job.items() if name != "url"} for job in jobs
        ]
        [ended] = [event for event in events if event["type"] == "audit.ended"]
        assert (ended["audit"]["audit"], ended["more"]) == (audit, False)
        assert [(f["status"], f["recipient"]) for f in ended["findings"]] == [
            ("missing", "buyer-0")
        ]


def test_one_that_is_not_accepted_is_sent_again_even_after_a_kill(sipmark, receiver, book):
    hooks = {"webhook_urls": f"{receiver.url}/hook", "webhook_secret": SECRET}
    sipmark.settings |= hooks | {
        "webhook_seconds": 1,
        "concurrency": 1,
        "audit_cron": "off",
    }
    receiver.status = 307
    with closing(Server(sipmark)) as server:
        copy = server.operator.buy(server.operator.upload(book), "buyer-1")
        eventually(lambda: receiver.events(status=307))
        receiver.status = None
        eventually(lambda: receiver.events(status=None))
        assert not all_delivered(server)

    receiver.status = 204
    with closing(Server(sipmark)) as server:
        eventually(lambda: receiver.events() and all_delivered(server))
    assert receiver.events()[0]["job"]["result"] == copy
    assert {(path, event["id"]) for path, _, _, event in receiver.heard} == {("/hook", "job-2-1")}


def test_the_outbox_gives_news_to_one_sender_and_again_after_a_retry(system):
    def finish(job, status, claims):
        with system.ledger.write() as db:
            db.execute(update(Job).where(Job.id == job).values(status=status, claims=claims))
            outbox.catch_up(db, outbox.Subscription("receiver"))

    def deliver():
        with system.ledger.write() as db:
            due = outbox.due(db, "receiver", 10)
            for news in due:
                assert [outbox.claim(db, news, 60) for _ in range(2)] == [True, False]
                outbox.set_delivered(db, news)
        return [(news.subject_id, news.status) for news in due]

    earlier = Service(system).trace(["/found/a.pdf"])
    with system.ledger.write() as db:
        outbox.register(db, outbox.Subscription("receiver"))
    job = Service(system).trace(["/found/b.pdf"])
    finish(earlier, Status.TRACED, 1)
    assert deliver() == []
    finish(job, Status.FAILED, 1)
    assert (deliver(), deliver()) == ([(job, "failed")], [])
    finish(job, Status.TRACED, 2)
    assert (deliver(), deliver()) == ([(job, "traced")], [])
