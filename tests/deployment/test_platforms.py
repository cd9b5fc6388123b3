"""Simulations of macOS and of RHEL 9, and workers that take nothing."""

import json
import os
import signal
import threading
from importlib.util import find_spec

import pymupdf
import pytest

from sipmark_scheduler.service import batch_runs, child_processes
from sipmark_scheduler.service.runtime import running
from tests.support.batches import order, summary, work
from tests.support.processes import descendants, living
from tests.support.surroundings import simulate
from tests.support.waiting import eventually


def log_of(service):
    return [json.loads(line) for line in service.stderr.splitlines()]


@pytest.mark.slow
def test_simulated_macos_marks_traces_and_verifies_quietly_with_a_password(sipmark, book, tmp_path):
    with pymupdf.open(book) as pdf:
        pdf.save(tmp_path / "locked.pdf", encryption=pymupdf.PDF_ENCRYPT_AES_256, user_pw="hush")
    simulate(sipmark, "spawn")
    ran = sipmark.run(
        "mark", "locked.pdf", "--out", "out", "--json", password="hush", concurrency=1
    )
    assert ([row["status"] for row in ran.rows], ran.stderr) == (["marked"], "Batch 1: 1 marked.\n")
    sipmark.settings["password"] = "hush"
    [traced] = sipmark.rows("trace", "out/locked.pdf", "--evidence", "case.zip")
    assert [match["number"] for match in traced["matches"]] == [ran.rows[0]["number"]]
    assert sipmark.rows("verify", "case.zip")[0]["status"] == "verified"


@pytest.mark.slow
def test_simulated_macos_replaces_a_child_and_stops_cleanly(deployed, book, tmp_path):
    simulate(deployed, "spawn")
    worker = deployed.start("worker", concurrency=1)
    deployed.start("scheduler")
    first = order(deployed.system, [book], tmp_path / "first")
    eventually(lambda: "Job done" in worker.stderr)
    [child] = {row["pid"] for row in log_of(worker) if row["message"] == "Job done"}
    assert child in descendants(worker.pid)
    os.kill(child, signal.SIGKILL)
    second = order(deployed.system, [book], tmp_path / "second")
    eventually(lambda: summary(deployed.system, second)["counts"] == {"marked": 1})
    assert summary(deployed.system, first)["counts"] == {"marked": 1}

    family = descendants(worker.pid)
    worker.process.terminate()
    assert worker.wait().code == 0
    eventually(lambda: not living(family))
    assert log_of(worker)[-1]["message"] == "Worker stopped"


def test_a_command_whose_own_workers_take_nothing_says_so(
    sipmark, book, tmp_path, monkeypatch, caplog
):
    monkeypatch.setattr(child_processes, "WORKER", ["/bin/sh", "-c", "cat"])
    monkeypatch.setattr(batch_runs, "_STALLED_SECONDS", 0.1)
    system = sipmark.system
    batch = order(system, [book], tmp_path / "out")
    with running(system.settings) as stack:
        waiting = threading.Thread(target=lambda: list(batch_runs.follow(stack, batch)))
        waiting.start()
        try:
            eventually(lambda: "own workers are taking no jobs" in caplog.text)
        finally:
            work(system)
            waiting.join()


@pytest.mark.skipif(not find_spec("pysqlite3"), reason="pysqlite3 is not installed here")
def test_simulated_sqlite_3_34_works_through_the_bundled_one(sipmark, book):
    simulate(sipmark, "old_sqlite")
    [copy] = sipmark.rows("mark", book, "--out", "out", "--to", "reader", concurrency=1)
    assert copy["status"] == "marked"


def test_simulated_sqlite_3_34_with_no_other_says_what_is_needed(sipmark):
    simulate(sipmark, "old_sqlite", "no_pysqlite3")
    [failed] = [row for row in sipmark.rows("doctor", code=3) if row["status"] == "failed"]
    assert (failed["check"], "3.35 or later" in failed["detail"]) == ("ledger", True)
    assert "3.35 or later" in sipmark.run("migrate", code=3).stderr
