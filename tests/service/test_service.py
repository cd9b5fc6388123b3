"""Workers and schedulers that run by themselves, on PostgreSQL and Redis."""

import json
import os
import signal
from pathlib import Path

import pytest
from sqlalchemy import select

from sipmark.jobs.broker import QUEUE, queue_of
from sipmark.jobs.kinds import Priority
from sipmark.ledger.models.queue import Preparation
from sipmark.records import CopyRequest
from sipmark_scheduler.operations.issuing import order_copy
from sipmark_scheduler.operations.jobs import Service
from sipmark_scheduler.operations.titles import add_master
from sipmark_worker.app import QueueOrder
from tests.support.batches import mark, order, readers, size, summary
from tests.support.pdfs import prose_pdf
from tests.support.processes import children, descendants, living
from tests.support.surroundings import simulate
from tests.support.waiting import eventually


def result(service, job):
    eventually(lambda: service.job(job).state == "done")
    return service.job(job).result.as_json()


@pytest.mark.slow
def test_a_shop_orders_a_copy_and_has_it_traced_on_simulated_macos(deployed, tmp_path):
    simulate(deployed, "spawn")
    worker, scheduler = deployed.start("worker"), deployed.start("scheduler")
    service = Service(deployed.system)
    with prose_pdf(tmp_path / "book.pdf").open("rb") as upload:
        master, _ = add_master(service, upload, "book.pdf")

    job = order_copy(service, master, CopyRequest("buyer-7", identifier="ISBN 1"), key="order-1")
    copy = result(service, job)
    assert (copy["status"], copy["methods"]) == ("marked", ["spacing", "grid", "graph"])
    assert Path(copy["output"]).is_relative_to(deployed.home / "store")

    traced = result(service, service.trace([copy["output"]], name="found.pdf"))
    assert (traced["file"], traced["status"]) == ("found.pdf", "traced")
    [match] = traced["matches"]
    assert (match["number"], match["recipient"]) == (copy["number"], "buyer-7")
    assert (match["source"], match["identifier"]) == ("book.pdf", "ISBN 1")

    for process in (worker, scheduler):
        process.process.terminate()
        assert process.wait().code == 0
    logs = [json.loads(line) for line in worker.stderr.splitlines()]
    done = {entry["job"]: entry["status"] for entry in logs if entry["message"] == "Job done"}
    assert done == {job - 1: "ready", job: "marked", job + 1: "traced"}
    assert "buyer-7" not in worker.stderr + scheduler.stderr


def test_an_order_overtakes_a_catalogue_and_redis_holds_only_a_window(deployed, redis, tmp_path):
    book, many = prose_pdf(tmp_path / "book.pdf", pages=1), readers(tmp_path, 140)
    deployed.settings["window"] = 8
    mark(deployed.system, [book], tmp_path / "first")
    queued = deployed.rows("mark", book, "--out", "all", "--recipients", many, "--no-wait")
    assert {row["status"] for row in queued} == {"queued"}
    deployed.run("mark", book, "--out", "one", "--to", "buyer", "--no-wait")
    assert (redis.client.llen(QUEUE), redis.client.llen(f"{QUEUE}:3")) == (1, 8)

    redis.client.flushall()
    deployed.start("scheduler"), deployed.start("scheduler")
    eventually(lambda: redis.client.llen(QUEUE))
    worker = deployed.start("worker", "--concurrency", 1)
    eventually(lambda: worker.stderr.count('"Job done"') == 141)
    logs = [json.loads(line) for line in worker.stderr.splitlines()]
    assert [entry["batch"] for entry in logs if entry["message"] == "Job done"].index(3) < 140
    assert summary(deployed.system, 2)["counts"] == {"marked": 140}
    assert {row["number"] for row in deployed.rows("lookup")} > {row["number"] for row in queued}


def test_orders_pass_jobs_that_hang_on_a_worker_of_one_process(deployed, book, tmp_path):
    deployed.environment["PYTHONPATH"] = str(Path(__file__).parents[1] / "support" / "mishaps")
    system, service = deployed.system, Service(deployed.system)
    [ready] = mark(system, [book], tmp_path / "out")
    with (new := prose_pdf(tmp_path / "new.pdf", pages=1, seed=9)).open("ab") as file:
        file.write(b"%hang")
    stuck = order(system, [new], tmp_path / "out", CopyRequest("a"), CopyRequest("b"))
    deployed.start("worker", concurrency=1), deployed.start("scheduler")
    with system.ledger.read() as db:
        eventually(lambda: db.scalar(select(Preparation.job)))

    # Neither traces nor an order that needs a stencil of its own may take the buyers' room.
    long = [service.trace([str(new)]) for _ in range(3)]
    long.append(order_copy(service, ready["master"], CopyRequest("c", methods=("graph",))))
    for buyer in "def":
        job = order_copy(service, ready["master"], CopyRequest(buyer))
        assert result(service, job)["status"] == "marked"
    assert "done" not in {service.job(job).state for job in long}
    assert "marked" not in summary(system, stuck)["counts"]


def test_a_stream_of_orders_gets_every_other_turn():
    (queues := QueueOrder()).update(map(queue_of, Priority))
    waiting = {queue_of(priority) for priority in (Priority.ORDER, Priority.AUDIT)}
    turns = [queues.rotate(next(q for q in queues.consume(5) if q in waiting)) for _ in range(4)]
    assert turns == [QUEUE, queue_of(Priority.AUDIT)] * 2


def test_a_worker_outlives_its_celery_process_and_drains_on_sigterm(deployed, redis, tmp_path):
    worker = deployed.start("worker")
    eventually(lambda: "Worker started" in worker.stderr and len(descendants(worker.pid)) == 5)
    first_generation = descendants(worker.pid)
    for celery in children(worker.pid):
        os.kill(celery, signal.SIGKILL)
    eventually(lambda: not living(first_generation))

    book, many = prose_pdf(tmp_path / "book.pdf", pages=20), readers(tmp_path, 100)
    deployed.start("mark", book, "--out", "out", "--recipients", many, "--no-wait")
    eventually(lambda: size(deployed.system))
    eventually(lambda: summary(deployed.system)["counts"].get("running"))
    family = descendants(worker.pid)
    worker.signal_group(signal.SIGTERM)
    assert worker.wait().code == 0
    eventually(lambda: not living(family))

    counts = summary(deployed.system)["counts"]
    assert set(counts) <= {"marked", "queued"}
    assert "Job taken back" not in worker.stderr
    files = [path for path in (tmp_path / "out").rglob("*") if path.is_file()]
    assert [path.name for path in files] == ["book.pdf"] * counts["marked"]


def test_a_worker_with_another_key_does_not_start(deployed, tmp_path):
    [key_id] = deployed.system.keyring.ids()
    ran = deployed.run("worker", home=tmp_path / "elsewhere", code=3)
    assert f"{key_id}.key" in ran.stderr
    assert not list((tmp_path / "elsewhere").rglob("*.key"))


def test_a_batch_is_cancelled_and_taken_up_again(deployed, tmp_path):
    book = prose_pdf(tmp_path / "book.pdf", pages=1)
    waiting = deployed.start("mark", book, "--out", "out", "--to", "a", "--to", "b", "--json")
    eventually(lambda: size(deployed.system))
    assert deployed.rows("cancel", 1)[0]["counts"] == {"cancelled": 2}
    called_off = waiting.wait()
    assert (called_off.code, [row["status"] for row in called_off.rows]) == (1, ["failed"] * 2)

    deployed.start("worker")
    assert deployed.rows("retry", 1)[0]["counts"] == {"marked": 2}
    made = deployed.rows("lookup")
    assert [row["number"] for row in made] == [row["number"] for row in called_off.rows]
    assert all(Path(row["output"]).is_file() for row in made)
