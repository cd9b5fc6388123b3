"""Commands that are stopped halfway leave no keys, names or found files behind."""

import os
import signal
import subprocess
import sys
from zipfile import ZipFile

import pytest

from sipmark.app.system import System
from sipmark.scratch import scratch_folder, sweep
from sipmark_scheduler.operations.backup import back_up, restore
from tests.support.batches import files_below, mark

# The real command, which signals all its processes when it comes to one function.
STOPPED = """
import os, pkgutil, sys, time
from sipmark_scheduler.cli import main
owner, name, number = sys.argv.pop(1).split()
stop = lambda *_, **__: (os.killpg(0, int(number)), time.sleep(60))
setattr(pkgutil.resolve_name(owner), name, stop)
main()
"""


def stop_in(function, number, home, temporary, *words):
    environment = os.environ | {"SIPMARK_HOME": str(home), "TMPDIR": str(temporary)}
    command = [sys.executable, "-c", STOPPED, f"{function} {number.value}", *map(str, words)]
    ran = subprocess.run(command, env=environment, start_new_session=True, capture_output=True)
    assert (ran.returncode, ran.stderr) == (-number, b"")


def hidden_below(folder):
    return sorted(
        path.suffix for path in folder.rglob(".*") if path.suffix in (".scratch", ".part")
    )


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL], ids=["term", "kill"])
def test_a_stopped_backup_restore_or_trace(sipmark, book, tmp_path, monkeypatch, number):
    system, moved, killed = sipmark.system, tmp_path / "moved", number == signal.SIGKILL
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    [copy] = mark(system, [book], tmp_path / "out")
    with ZipFile(tmp_path / "found.zip", "w") as archive:
        archive.write(copy["output"], "found.pdf")
    (disk := tmp_path / "disk").mkdir()
    stops = [
        ("sipmark.storage.disk rename_if_free", "backup", disk / "backup.zip"),
        ("sipmark.tracing.examining:Examiner read_live", "trace", tmp_path / "found.zip"),
    ]
    for function, *words in stops:
        stop_in(function, number, sipmark.home, tmp_path, *words)
        assert bool(hidden_below(tmp_path)) == killed
        System.open(system.settings).ledger.close()  # as `forget` and every other command does
        assert hidden_below(tmp_path) == []
    assert files_below(disk) == set()

    backup = back_up(system, str(disk / "backup.zip")).file
    stop_in("sipmark.storage.disk rename_if_free", number, moved, tmp_path, "restore", backup)
    assert hidden_below(moved) == ([".part", ".part", ".scratch"] if killed else [])
    restore(again := System.at(system.settings.model_copy(update={"home": moved})), backup)
    again.ledger.close()
    assert hidden_below(moved) == []


def test_a_sweep_spares_what_is_in_use_and_what_is_not_ours(tmp_path):
    (theirs := tmp_path / ".sipmark-settings").mkdir()
    (tmp_path / f".sipmark-{'0' * 16}.scratch").symlink_to(theirs)
    with scratch_folder(theirs, noted_in=tmp_path) as folder:
        sweep(tmp_path), sweep(theirs)
        assert folder.is_dir()
    assert list(theirs.iterdir()) == []
