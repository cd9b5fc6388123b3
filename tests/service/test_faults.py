"""Marking on PostgreSQL and Redis while every part fails in turn.

FAULT_COPIES=1000 gives the long form.
"""

import hashlib
import os
import signal
import time
from collections import Counter
from contextlib import closing
from pathlib import Path

import pikepdf
import pytest
from sqlalchemy import func, select

from sipmark.jobs.retry import retry_outages
from sipmark.ledger.models.queue import Job
from sipmark.records import Status
from tests.support.batches import files_below, readers, summary
from tests.support.commands import Sipmark
from tests.support.pdfs import prose_pdf
from tests.support.processes import descendants
from tests.support.servers import Postgres
from tests.support.waiting import eventually

COPIES = int(os.environ.get("FAULT_COPIES", "320"))


class Deployment:
    """Two workers and a scheduler. Each fault strikes while a worker is in the middle of jobs."""

    def __init__(self, sipmark, postgres, redis):
        self.sipmark, self.postgres, self.redis = sipmark, postgres, redis
        self.workers = [sipmark.start("worker"), sipmark.start("worker")]
        self.scheduler = sipmark.start("scheduler")

    def ask(self, query):
        def once():
            with self.sipmark.system.ledger.read() as db:
                return db.execute(query).all()

        return retry_outages(once)

    def busy_children(self):
        return {
            pid for (pid,) in self.ask(select(Job.process_id).where(Job.status == Status.RUNNING))
        }

    def busy_worker(self, busy):
        return next((w for w in self.workers if busy & descendants(w.pid)), self.workers[0])

    def kill_children(self, busy):
        for pid in busy & set().union(*(descendants(worker.pid) for worker in self.workers)):
            os.kill(pid, signal.SIGKILL)

    def kill_worker(self, busy):
        (worker := self.busy_worker(busy)).kill()
        self.workers.remove(worker)
        self.workers.append(self.sipmark.start("worker"))

    def kill_supervisor_alone(self, busy):
        (worker := self.busy_worker(busy)).process.kill()
        self.workers.remove(worker)
        self.workers.append(self.sipmark.start("worker"))

    def kill_scheduler(self, busy):
        self.scheduler.kill()
        self.scheduler = self.sipmark.start("scheduler")

    def freeze_worker_past_its_lease(self, busy):
        (worker := self.busy_worker(busy)).signal_group(signal.SIGSTOP)
        frozen = descendants(worker.pid)
        eventually(lambda: not frozen & self.busy_children())
        worker.signal_group(signal.SIGCONT)

    def empty_redis(self, busy):
        self.redis.client.flushall()

    def restart_redis(self, busy):
        self.redis.crash()
        self.redis.start()

    def restart_postgres(self, busy):
        self.postgres.crash()
        self.postgres.start()


FAULTS = [
    Deployment.kill_children,
    Deployment.freeze_worker_past_its_lease,
    Deployment.kill_worker,
    Deployment.empty_redis,
    Deployment.kill_scheduler,
    Deployment.kill_supervisor_alone,
    Deployment.restart_redis,
    Deployment.restart_postgres,
]
WITH_ENCRYPTED_MASTERS = {Deployment.kill_children, Deployment.kill_worker}


def mark_through(deployment, fault, batch, folder):
    """One title's copies, with the fault let loose as soon as the first of them appears."""
    sipmark, out = deployment.sipmark, folder / "out"
    title = prose_pdf(folder / f"title-{batch}.pdf", pages=12, seed=batch)
    if fault in WITH_ENCRYPTED_MASTERS:
        with pikepdf.open(title, allow_overwriting_input=True) as pdf:
            pdf.save(title, encryption=pikepdf.Encryption(owner="owner"))
    # A waiting `mark` dispatches for itself, which would hide the loss of the scheduler.
    wait = ["--no-wait"] if fault == Deployment.kill_scheduler else []
    names = readers(folder, COPIES // len(FAULTS))
    mark = sipmark.start("mark", title, "--out", out, "--recipients", names, "--json", *wait)
    while not (out / "reader-0" / title.name).exists():
        assert wait or mark.process.poll() is None, mark.stderr
        time.sleep(0.002)
    if fault in WITH_ENCRYPTED_MASTERS:
        # Whoever takes over prepares the master anew, as a worker on another machine would.
        for stencil in sipmark.system.store.cache.glob("*.stencil"):
            stencil.unlink()
    fault(deployment, deployment.busy_children())
    ran = mark.wait()
    assert ran.code == 0, ran.stdout + ran.stderr
    eventually(lambda: retry_outages(lambda: summary(sipmark.system, batch))["state"] == "done")
    return ran.rows


@pytest.mark.slow
def test_every_job_ends_as_exactly_one_copy(tmp_path, redis):
    with closing(Postgres(durable=True)) as postgres:
        urls = {"database_url": postgres.new_database(), "broker_url": redis.url}
        with closing(Sipmark(tmp_path, lease_seconds=2, window=4, **urls)) as sipmark:
            deployment = Deployment(sipmark, postgres, redis)
            reported = [
                row
                for batch, fault in enumerate(FAULTS, 1)
                for row in mark_through(deployment, fault, batch, tmp_path)
            ]
            [(repeated,)] = deployment.ask(select(func.count()).where(Job.crashes > 0))
            copies, findings = sipmark.rows("lookup"), sipmark.rows("audit")

    assert repeated > 0, "no fault hit a running job"
    assert len(reported) == len(copies) == len({copy["number"] for copy in copies}) == COPIES
    assert {row["number"] for row in reported} == {copy["number"] for copy in copies}
    assert Counter(finding["status"] for finding in findings) == {"intact": COPIES}
    assert files_below(tmp_path / "out") == {copy["output"] for copy in copies}
    for copy in copies:
        assert hashlib.sha256(Path(copy["output"]).read_bytes()).hexdigest() == copy["sha256"]
    print(f"{COPIES} copies; {repeated} jobs were taken from a dead or frozen worker")
