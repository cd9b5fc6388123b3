"""Install sipmark as a user would, away from the checkout, and use it.

This needs the package index and takes minutes, so only `make test-packaging` collects it.
"""

import json
import os
import subprocess
import sys
from pathlib import Path

import pikepdf
import pytest

from tests.support.pdfs import prose_pdf

CHECKOUT = Path(__file__).parents[2]
# Nothing may lead back to the checkout, or to a real ledger.
ENVIRONMENT = {
    name: value for name, value in os.environ.items() if not name.startswith(("SIPMARK_", "PYTHON"))
}


def run(folder, *command):
    environment = ENVIRONMENT | {"SIPMARK_HOME": str(folder / "home")}
    done = subprocess.run(
        command, cwd=folder, env=environment, capture_output=True, text=True, timeout=600
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def built_wheel(folder):
    run(folder, sys.executable, "-m", "pip", "wheel", "--no-deps", "--wheel-dir=.", CHECKOUT)
    return next(folder.glob("sipmark-*.whl"))


def last_commit(folder):
    return f"git+{CHECKOUT.as_uri()}"


@pytest.mark.parametrize("package", [built_wheel, last_commit])
def test_an_installed_sipmark_marks_traces_and_audits(tmp_path, package):
    def sipmark(*arguments):
        lines = run(tmp_path, tmp_path / "venv/bin/sipmark", *arguments, "--json").splitlines()
        return [json.loads(line) for line in lines]

    run(tmp_path, sys.executable, "-m", "venv", "venv")
    run(tmp_path, tmp_path / "venv/bin/pip", "install", "--no-compile", package(tmp_path))
    prose_pdf(tmp_path / "catalogue/book.pdf")

    copies = sipmark("mark", "catalogue", "--out", "copies", "--to", "reader-1", "--to", "reader-2")
    assert [copy["status"] for copy in copies] == ["marked", "marked"]
    with pikepdf.open(copies[1]["output"]) as pdf:
        pdf.save(tmp_path / "found.pdf", linearize=True)
    [verdict] = sipmark("trace", "found.pdf")
    assert [match["recipient"] for match in verdict["matches"]] == [copies[1]["recipient"]]
    assert [finding["status"] for finding in sipmark("audit")] == ["intact", "intact"]
