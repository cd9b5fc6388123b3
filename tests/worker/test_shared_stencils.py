"""Machines that share only a ledger and a store prepare each master once between them."""

import logging
import os
import shutil
import socket
import subprocess
from pathlib import Path

import pymupdf
import pytest

from sipmark.app.settings import Settings
from sipmark.app.system import System
from sipmark.jobs.kinds import Priority
from sipmark.ledger.queue import dispatching, leases, preparations
from sipmark.storage import places
from tests.support.batches import CopyRequest, mark, order, results, work


@pytest.fixture
def machine(tmp_path, caplog):
    """Gives a new home each time, with the same keys, ledger and store."""
    caplog.set_level(logging.INFO, "sipmark_worker")
    shared = {"database_url": f"sqlite:///{tmp_path}/ledger", "store": str(tmp_path / "store")}
    made = []

    def another(**settings):
        home = tmp_path / f"home-{len(made)}"
        if made:
            shutil.copytree(made[0].keyring.folder, home / "keys")
        made.append(System.open(Settings.load(home=home, **shared | settings)))
        return made[-1]

    yield another
    for system in made:
        system.ledger.close()


def claimed(system, book, out):
    """A lease for each of two copies."""
    order(system, [book], out, CopyRequest("a"), CopyRequest("b"))
    with system.ledger.write() as db:
        return leases.claim(db, [1, 2], "test", 1, 600)


def begin(system, lease):
    with system.ledger.write(alone="preparations") as db:
        return preparations.begin(db, lease.request.master, lease, lambda worker, pid: False)


def test_a_locked_master_is_shared_and_shows_nothing_of_itself(machine, book, tmp_path, caplog):
    locked, out = tmp_path / "locked.pdf", tmp_path / "out"
    with pymupdf.open(book) as pdf:
        pdf.save(locked, encryption=pymupdf.PDF_ENCRYPT_AES_256, user_pw="hush")

    def status(reader, **settings):
        return mark(machine(**settings), [locked], out, CopyRequest(reader))[0]["status"]

    assert status("a", password="hush") == status("b", password="hush") == "marked"
    assert status("c") == "refused"  # the stencil is no way round the password
    assert caplog.text.count("Master prepared") == 1
    [shared], [local] = (
        (tmp_path / f).glob("*.stencil") for f in ("store/stencils", "home-0/cache")
    )
    hidden, plain = shared.read_bytes(), local.read_bytes()
    assert not any(plain[at : at + 16] in hidden for at in range(0, len(plain) - 16, 16))

    shared.write_bytes(hidden[:100] + bytes([hidden[100] ^ 1]) + hidden[101:])
    assert status("d", password="hush") == status("e", password="hush") == "marked"
    assert caplog.text.count("Master prepared") == 2


def test_an_order_waits_for_anothers_preparation_in_the_ledger(system, book, tmp_path, monkeypatch):
    monkeypatch.setattr(preparations, "_LOOK_AGAIN_SECONDS", 600)
    holder, _ = claimed(system, book, tmp_path / "out")
    assert begin(system, holder)
    waiting = order(system, [book], tmp_path / "out", CopyRequest("c"))
    work(system)
    assert [row["status"] for row in results(system, waiting)] == ["queued"]
    with system.ledger.write() as db:
        assert dispatching.priorities_due(db, None) == []
        assert preparations.end(db, holder.request.master, holder, prepared=True)
        assert dispatching.priorities_due(db, None) == [Priority.ORDER]
    work(system)
    assert [row["status"] for row in results(system, waiting)] == ["marked"]


def test_nobody_waits_for_a_job_that_has_lost_its_lease(system, book, tmp_path):
    lost, next_one = claimed(system, book, tmp_path / "out")
    assert begin(system, lost)
    assert not begin(system, next_one)
    with system.ledger.write() as db:
        leases.hand_back(db, [lost])
        assert [job.job for job in dispatching.held_by(db, "test")] == [next_one.job]
    assert begin(system, next_one)


def test_nobody_waits_out_the_lease_of_a_process_that_died_here(system, book, tmp_path):
    with subprocess.Popen(["true"]) as ended:
        pass
    order(system, [book], tmp_path / "out", CopyRequest("a"))
    with system.ledger.write() as db:
        [killed] = leases.claim(db, [1], f"{socket.gethostname()}-0a1b", ended.pid, 600)
    assert begin(system, killed)
    assert mark(system, [book], tmp_path / "out", CopyRequest("b"))[0]["status"] == "marked"


def test_the_oldest_stencils_leave_the_store(machine, book, tmp_path):
    system = machine(cache_mb=1)
    (folder := Path(system.store.place("stencils"))).mkdir(parents=True)
    for age, name in enumerate(("old", "older", "oldest")):
        (folder / name).write_bytes(bytes(400_000))
        os.utime(folder / name, (1000 - age,) * 2)
    [copy] = mark(system, [book], tmp_path / "out")
    left = [places.name(place)[:64] for _, _, place in sorted(places.dated_files(str(folder)))]
    assert left == ["older", "old", copy["master"]]
