"""Documents that crash, hang or swamp their process, and disks that take nothing."""

import subprocess
import sys
from pathlib import Path

import pytest

from tests.support import batches
from tests.support.batches import files_below
from tests.support.pdfs import prose_pdf
from tests.support.programs import require

linux_only = pytest.mark.skipif(sys.platform != "linux", reason="the memory limit needs Linux")


@pytest.fixture
def hostile(sipmark, tmp_path):
    """A catalogue of one sound file and one for each mishap."""
    sipmark.environment["PYTHONPATH"] = str(Path(__file__).parents[1] / "support" / "mishaps")
    sipmark.settings |= {"job_seconds": 6, "attempts": 2}
    for seed, name in enumerate(("crash", "hang", "hog", "sound")):
        with prose_pdf(tmp_path / "in" / f"{name}.pdf", pages=1, seed=seed).open("ab") as file:
            file.write(f"%{name}".encode())
    return tmp_path / "in"


@linux_only
def test_a_hostile_document_is_set_aside_and_the_rest_go_on(sipmark, hostile, tmp_path):
    crash, hang, hog, sound = sipmark.rows("mark", hostile, "--out", "out", code=1)
    assert crash["status"] == "failed" and "process died" in crash["reason"]
    assert hang["status"] == "failed" and "more than 6 s" in hang["reason"]
    assert hog["status"] == "refused" and "more than 4096 MB" in hog["reason"]
    assert sound["status"] == "marked"
    assert files_below(tmp_path / "out") == {sound["output"]}


@linux_only
def test_a_hostile_found_file_costs_only_its_own_verdict(sipmark, hostile):
    crash, hang, hog, sound = sipmark.rows("trace", hostile, code=1)
    assert [row["status"] for row in (crash, hang, hog, sound)] == ["error"] * 3 + ["unmarked"]
    assert "crashed" in crash["reason"]
    assert "more than 6 s" in hang["reason"]
    assert "more than 4096 MB" in hog["reason"]


@pytest.fixture
def small_disk(tmp_path):
    """A file system of 100 kB in memory, and a function that changes its options."""
    mount, umount, folder = require("mount"), require("umount"), tmp_path / "disk"
    folder.mkdir()
    if subprocess.run([mount, "-t", "tmpfs", "-o", "size=100k", "tmpfs", folder]).returncode:
        pytest.skip("only root may mount a small disk")
    yield folder, lambda how: subprocess.run([mount, "-o", f"remount,{how}", folder], check=True)
    subprocess.run([umount, "--lazy", folder], check=True)


@pytest.mark.slow
def test_a_full_or_read_only_disk_loses_nothing(sipmark, small_disk, tmp_path):
    out, remount = small_disk
    book, names = prose_pdf(tmp_path / "book.pdf", pages=4), batches.readers(tmp_path, 12)
    command = "mark", book, "--out", out, "--recipients", names

    first = sipmark.rows(*command, code=1)
    made = [row for row in first if row["status"] == "marked"]
    assert 0 < len(made) < 12
    assert all("No space left on device" in row["reason"] for row in first if row not in made)
    assert files_below(out) == {row["output"] for row in made}

    remount("ro,size=10m")
    failed = [row for row in sipmark.rows(*command, code=1) if row["status"] != "marked"]
    assert len(failed) == 12 - len(made)
    assert all("Read-only file system" in row["reason"] for row in failed)

    remount("rw")
    assert sipmark.rows("retry", 2)[0]["counts"] == {"marked": 12}
    copies = sipmark.rows("lookup")
    assert [row["number"] for row in copies] == [row["number"] for row in first]
    assert files_below(out) == {row["output"] for row in copies}
    assert batches.summary(sipmark.system, 1)["counts"] == {"marked": 12}


def test_a_full_home_says_so_and_recovers(sipmark, small_disk, tmp_path):
    home, remount = small_disk
    command = "mark", prose_pdf(tmp_path / "book.pdf"), "--out", "out"
    [line] = sipmark.run(*command, home=home, code=3).stderr.splitlines()
    assert "free space" in line
    remount("size=50m")
    assert sipmark.rows(*command, home=home)[0]["status"] == "marked"


def test_an_output_that_cannot_be_made_fails_alone_and_keeps_its_number(system, tmp_path):
    book, out = prose_pdf(tmp_path / "book.pdf"), tmp_path / "out"
    out.mkdir()
    (out / "a").write_text("in the way")
    copy_requests = batches.CopyRequest("a"), batches.CopyRequest("b")
    blocked, made = batches.mark(system, [book], out, *copy_requests)
    assert (blocked["status"], made["status"]) == ("failed", "marked")
    assert blocked["reason"].startswith(f"Cannot write {out}/a/book.pdf: ")

    (out / "a").unlink()
    again = batches.mark(system, [book], out, *copy_requests)
    assert [(row["status"], row["number"]) for row in again] == [
        ("marked", blocked["number"]),
        ("marked", made["number"]),
    ]
