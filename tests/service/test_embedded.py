"""Commands with nothing configured, which start a broker and workers of their own."""

import os
import signal
from contextlib import suppress
from pathlib import Path

import pytest

from sipmark.ledger.queue import leases
from sipmark.storage.places import draft_of
from sipmark_scheduler.service.runtime import running
from tests.support.batches import files_below, order, readers, summary, work
from tests.support.pdfs import prose_pdf
from tests.support.processes import descendants, living
from tests.support.surroundings import simulate
from tests.support.waiting import eventually


def start_marking(sipmark, folder, copies):
    book, names = prose_pdf(folder / "book.pdf", pages=12), readers(folder, copies)
    return sipmark.start("mark", book, "--out", folder / "out", "--recipients", names, "--json")


def caught_at_work(command, folder):
    """Freeze the command once its first copy is out, so that it sends no more, and name its kin."""
    eventually(lambda: any((folder / "out").glob("*/book.pdf")))
    os.kill(command.pid, signal.SIGSTOP)
    return descendants(command.pid)


@pytest.mark.parametrize(
    ("stop", "spawned"),
    [(signal.SIGINT, False), (signal.SIGKILL, False), (signal.SIGINT, True)],
    ids=["ctrl-c", "kill-9", "ctrl-c-with-simulated-macos"],
)
@pytest.mark.slow
def test_an_interrupted_batch_leaves_nothing_behind_and_is_finished_by_a_second_run(
    sipmark, tmp_path, stop, spawned
):
    if spawned:
        simulate(sipmark, "spawn")
    sipmark.settings["window"] = 2
    first = start_marking(sipmark, tmp_path, 150)
    family = caught_at_work(first, tmp_path)
    # A shell and Valkey; the supervisor, Celery and two children; a tracker of semaphores.
    assert len(family) == 6 + spawned
    first.signal_group(stop)
    first.signal_group(signal.SIGCONT)
    ran = first.wait()
    assert ran.code == (130 if stop == signal.SIGINT else -stop)
    assert "Traceback" not in ran.stderr
    eventually(lambda: not living(family))
    assert {Path(file).name for file in files_below(tmp_path / "out")} == {"book.pdf"}
    before = sipmark.rows("lookup")
    assert "queued" in {row["status"] for row in before}

    second = start_marking(sipmark, tmp_path, 150).wait()
    assert second.code == 0
    assert [row["number"] for row in second.rows] == [row["number"] for row in before]
    assert files_below(tmp_path / "out") == {row["output"] for row in before}
    assert summary(sipmark.system, 1)["counts"] == {"marked": 150}


def test_two_first_commands_at_once_agree_on_the_key_and_the_numbers(sipmark, tmp_path):
    book, names = prose_pdf(tmp_path / "book.pdf"), readers(tmp_path, 40)
    command = "mark", book, "--out", "out", "--recipients", names, "--json"
    one, other = (started.wait() for started in [sipmark.start(*command), sipmark.start(*command)])
    assert (one.code, other.code) == (0, 0), one.stderr + other.stderr
    assert [row["number"] for row in one.rows] == [row["number"] for row in other.rows]
    assert files_below(tmp_path / "out") == {row["output"] for row in one.rows}
    [key] = (sipmark.home / "keys").glob("*.key")
    assert key.stat().st_mode & 0o777 == 0o600


def test_a_command_leaves_no_draft_of_a_job_that_another_finished_for_it(sipmark, tmp_path):
    system, book, out = (
        sipmark.system,
        prose_pdf(tmp_path / "book.pdf"),
        tmp_path / "out",
    )
    own, other = (order(system, [book], out) for _ in range(2))
    with system.ledger.write() as db:
        [lease] = leases.claim(db, [1], "slow", 1, 600)
    work(system, other)
    assert summary(system, own)["counts"] == {"marked": 1}
    draft_of(lease.request.output, lease.job, lease.claim, system.store.cache).write_text(
        "begun late"
    )
    with running(system.settings) as stack:
        stack.dispatch(own)
    assert files_below(out) == {lease.request.output}


def test_a_command_starts_its_servers_again_if_they_are_killed(sipmark, tmp_path):
    sipmark.settings |= {"window": 2, "lease_seconds": 2}
    command = start_marking(sipmark, tmp_path, 100)
    for pid in caught_at_work(command, tmp_path):
        with suppress(ProcessLookupError):
            os.kill(pid, signal.SIGKILL)
    os.kill(command.pid, signal.SIGCONT)
    ran = command.wait()
    assert ran.code == 0, ran.stderr
    assert files_below(tmp_path / "out") == {row["output"] for row in ran.rows}


def test_a_master_is_prepared_once_however_many_ask(sipmark, tmp_path):
    sipmark.settings |= {"concurrency": 4, "log_level": "info"}
    ran = start_marking(sipmark, tmp_path, 64).wait()
    assert (ran.stderr.count("Master prepared"), ran.stderr.count("Job done")) == (1, 64)


def test_a_scheduler_with_no_broker_does_the_jobs_that_wait(sipmark, tmp_path):
    [queued] = sipmark.rows("mark", prose_pdf(tmp_path / "book.pdf"), "--out", "out", "--no-wait")
    assert queued["status"] == "queued"
    scheduler = sipmark.start("scheduler")
    eventually(lambda: summary(sipmark.system)["counts"] == {"marked": 1})
    family = descendants(scheduler.pid)
    scheduler.process.terminate()
    assert scheduler.wait().code == 0
    eventually(lambda: not living(family))


def test_a_locale_that_cannot_spell_a_name_is_told_and_the_copy_keeps_its_number(sipmark, tmp_path):
    book, names = prose_pdf(tmp_path / "book.pdf", pages=1), tmp_path / "names.txt"
    names.write_text("Zoë\n", encoding="utf-8")
    sipmark.environment |= {"LC_ALL": "C", "PYTHONUTF8": "0"}
    [copy] = sipmark.rows("mark", book, "--out", tmp_path / "out", "--recipients", names, code=1)
    assert (copy["status"], "PYTHONUTF8=1" in copy["reason"]) == ("failed", True)
    sipmark.environment["PYTHONUTF8"] = "1"
    sipmark.run("retry")
    [made] = sipmark.rows("lookup", "--number", copy["number"])
    assert (made["status"], Path(made["output"]).is_file()) == ("marked", True)
