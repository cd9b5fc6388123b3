import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.pdfs import prose_pdf

DEMO = Path(__file__).parents[1] / "examples/demo.py"


def demo(folder, *arguments):
    # The demo must keep away from whatever ledger the user has set.
    environment = os.environ | {"SIPMARK_DATABASE_URL": f"sqlite:///{folder}/real.db"}
    command = [sys.executable, DEMO, *arguments]
    return subprocess.run(
        command, cwd=folder, env=environment, capture_output=True, text=True, timeout=240
    )


@pytest.mark.slow
def test_the_demo_traces_a_users_catalogue_past_a_bad_file(tmp_path):
    prose_pdf(tmp_path / "my books/book.pdf")
    (tmp_path / "my books/empty.pdf").touch()
    (tmp_path / "demo/1").mkdir(parents=True)
    done = demo(tmp_path, "my books")
    assert done.returncode == 0, done.stdout + done.stderr
    assert "reader-2" in done.stdout.partition("Whose copy is it?")[2].partition("4. Is")[0]
    assert len(list(tmp_path.glob("demo/2/copies/*/book.pdf"))) == 3
    assert not (tmp_path / "real.db").exists()


def test_a_missing_folder_gets_one_line(tmp_path):
    done = demo(tmp_path, "absent")
    assert (done.returncode, done.stderr.count("\n")) == (1, 1)
    assert "There is no absent" in done.stderr
