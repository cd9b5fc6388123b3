"""The manual's commands for backup and restore, run as they are written."""

import os
import re
import shutil
import subprocess
import sys
from contextlib import closing
from pathlib import Path

from tests.support.batches import CopyRequest, audit, mark, order, results, work
from tests.support.commands import Sipmark
from tests.support.programs import require

MANUAL = Path(__file__).parents[2] / "docs" / "operations.md"


def follow(heading, command, path):
    section = MANUAL.read_text().partition(f"### {heading}\n")[2]
    script = re.search(r"```sh\n(.*?)```", section, re.DOTALL)[1]
    settings = {f"SIPMARK_{name.upper()}": str(value) for name, value in command.settings.items()}
    environment = command.environment | settings | {"PATH": os.pathsep.join(map(str, path))}
    subprocess.run(["/bin/sh", "-ec", script], env=environment, cwd=command.folder, check=True)


def test_a_restored_installation_traces_repairs_and_goes_on(request, database_url, book, tmp_path):
    path = [Path(sys.executable).parent, Path(require("tar")).parent, os.environ["PATH"]]
    kind, old, new = "SQLite", {}, {}
    if database_url.startswith("postgresql"):
        path.insert(1, Path(require("pg_dump")).parent)
        kind, old = "PostgreSQL", {"database_url": database_url}
        new = {"database_url": request.getfixturevalue("postgres").new_database()}

    with closing(Sipmark(tmp_path, **old)) as first:
        [copy] = mark(
            first.system, [book], tmp_path / "out", CopyRequest("reader-1", methods=("spacing",))
        )
        unfinished = order(first.system, [book], tmp_path / "out", CopyRequest("reader-2"))
        follow(f"Back up with {kind}", first, path)
    leak = Path(shutil.move(copy["output"], tmp_path / "leak.pdf"))
    shutil.rmtree(first.home), book.unlink()

    with closing(Sipmark(tmp_path, home=tmp_path / "restored", **new)) as second:
        follow(f"Restore with {kind}", second, path)
        [match] = second.rows("trace", leak)[0]["matches"]
        assert (match["number"], match["recipient"]) == (copy["number"], "reader-1")
        work(second.system)
        assert results(second.system, unfinished)[0]["status"] == "marked"
        assert {finding["status"] for finding in audit(second.system, repair=True)} == {"intact"}
        assert Path(copy["output"]).read_bytes() == leak.read_bytes()
