"""The table of job kinds, and the worker's handlers for them."""

from dataclasses import dataclass
from typing import get_type_hints

from sqlalchemy import insert, select

from sipmark.jobs.kinds import KINDS, JobKind, Kind, Outcome, Priority, Result
from sipmark.ledger.models.queue import Job
from sipmark.ledger.queue import dispatching
from sipmark.ledger.queue.leases import Lease
from sipmark.records import Status
from sipmark_worker.jobs import HANDLERS
from tests.support.batches import work


@dataclass(frozen=True)
class Text:
    words: str

    @classmethod
    def of(cls, job):
        return cls(job.asked["words"])


@dataclass(frozen=True)
class Count(Result):
    words: int

    def as_json(self):
        return {"words": self.words}


def count_words(context, lease):
    return Outcome(Status.READY, result=Count(len(lease.request.words.split())))


def add(system, kind, *texts):
    jobs = [{"kind": kind, "priority": 3, "request": {"words": text}} for text in texts]
    with system.ledger.write() as db:
        db.execute(insert(Job), jobs)


def ended(system):
    with system.ledger.read() as db:
        return db.execute(select(Job.status, Job.reason, Job.result).order_by(Job.id)).all()


def test_a_new_kind_takes_one_row_and_one_handler(system, monkeypatch):
    monkeypatch.setitem(KINDS, "count", JobKind(Text, Count, (Priority.CATALOGUE,), bundle=2))
    monkeypatch.setitem(HANDLERS, "count", count_words)
    add(system, "count", *("word " * n for n in range(12)))

    with system.ledger.write() as db:
        bundles = dispatching.take(db, Priority.CATALOGUE, 100, None)
        dispatching.put_back(db, [job for bundle in bundles for job in bundle])
    assert max(map(len, bundles)) == 2
    work(system)
    assert ended(system) == [("ready", None, {"words": n}) for n in range(12)]


def test_a_job_of_an_unknown_kind_fails_and_says_why(system):
    add(system, "later", "a")
    work(system)
    [(status, reason, _)] = ended(system)
    assert status == "failed"
    assert "Upgrade the workers" in reason


def test_each_handler_takes_and_gives_what_its_row_says():
    assert set(KINDS) == set(HANDLERS) == set(Kind)
    for name, kind in KINDS.items():
        hints = get_type_hints(HANDLERS[name])
        assert (hints["lease"], hints["return"]) == (Lease[kind.request], Outcome[kind.result])
