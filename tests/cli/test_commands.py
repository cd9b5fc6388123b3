"""The commands as a publisher uses them."""

import shutil
import subprocess
import sys
from pathlib import Path

import pikepdf
import pytest

from tests.support import batches
from tests.support.pdfs import prose_pdf


def test_from_a_catalogue_to_the_name_behind_a_leak(sipmark, tmp_path):
    prose_pdf(tmp_path / "in/a.pdf"), prose_pdf(tmp_path / "in/deep/b.pdf", seed=1)
    master = shutil.copy(tmp_path / "in/deep/b.pdf", tmp_path / "renamed.pdf")
    (tmp_path / "in/junk.pdf").write_text("junk")
    (tmp_path / "readers.csv").write_text("Recipient;Town\n007;x\nann;y\n", encoding="utf-16")

    rows = sipmark.rows("mark", "in", "--out", "out", "--recipients", "readers.csv", code=1)
    assert [row["status"] for row in rows] == ["marked"] * 4 + ["refused"] * 2
    copy = rows[2]
    assert (copy["recipient"], copy["methods"]) == ("007", ["spacing", "grid", "graph"])
    assert copy["source"] == f"{tmp_path}/in/deep/b.pdf"
    assert copy["output"] == f"{tmp_path}/out/007/deep/b.pdf"
    shutil.rmtree(tmp_path / "in")

    with pikepdf.open(copy["output"]) as pdf:
        pdf.save(tmp_path / "leak.pdf")
    leak, clean, gone = sipmark.rows("trace", "leak.pdf", master, "gone.pdf", code=1)
    assert (leak["file"], leak["status"]) == (f"{tmp_path}/leak.pdf", "traced")
    [match] = leak["matches"]
    assert [match[name] for name in ("number", "recipient", "source")] == [
        copy[name] for name in ("number", "recipient", "source")
    ]
    assert (match["false_match"] <= 1e-9, match["transferable"]) == (True, False)
    assert (clean["matches"], gone["status"]) == ([], "error")

    [looked_up] = sipmark.rows("lookup", "--source", master, "--recipient", "007")
    assert looked_up | {"batch": 1, "new": True} == copy
    [status] = sipmark.rows("status", 1)
    assert status["counts"] == {"marked": 4, "refused": 2}
    assert [row["source"] for row in status["problems"]] == [f"{tmp_path}/in/junk.pdf"] * 2

    Path(rows[0]["output"]).unlink()
    found = [(row["number"], row["status"]) for row in sipmark.rows("audit", code=1)]
    assert found == [(rows[0]["number"], "missing")] + [(r["number"], "intact") for r in rows[1:4]]


def test_a_manifest_gives_numbers_methods_and_identifiers(sipmark, tmp_path):
    prose_pdf(tmp_path / "a.pdf")
    lines = ["source,recipient,number,methods,isbn", "a.pdf,ann,42,graph,978-1", "no.pdf,bo,,,"]
    (tmp_path / "orders.csv").write_text("\n".join(lines))
    rows = sipmark.rows("mark", "--manifest", "orders.csv", "--out", "out", code=1)
    assert [row["status"] for row in rows] == ["marked", "refused"]
    [copy] = sipmark.rows("lookup", "--identifier", "978-1")
    assert (copy["number"], copy["recipient"], copy["methods"]) == (42, "ann", ["graph"])
    assert "could have moved them" in " ".join(sipmark.run("trace", copy["output"]).stdout.split())


def test_a_password_opens_a_master_and_is_kept_nowhere(sipmark, tmp_path):
    password, locked = "sésame ouvre-toi", tmp_path / "locked.pdf"
    with pikepdf.open(prose_pdf(tmp_path / "book.pdf")) as pdf:
        pdf.save(locked, encryption=pikepdf.Encryption(user=password, owner="owner"))
    (tmp_path / "passwords").write_bytes(f"wrong\r\n{password}\r\n".encode("utf-8-sig"))
    [refused] = batches.mark(sipmark.system, [locked], tmp_path / "out")
    assert refused["status"] == "refused" and "password" in refused["reason"]

    given = "--password-file", "passwords"
    [copy] = sipmark.rows("mark", locked, "--out", "out", *given, log_level="debug")
    [traced] = sipmark.rows("trace", copy["output"], password=password)
    assert traced["matches"][0]["number"] == copy["number"]
    assert [finding["status"] for finding in batches.audit(sipmark.system)] == ["intact"] * 2
    for file in batches.files_below(sipmark.home) | batches.files_below(tmp_path / "logs"):
        assert b"ouvre-toi" not in Path(file).read_bytes(), file


def test_names_cannot_steer_the_terminal(sipmark, tmp_path):
    name = "[bold]\x1b[2J\nmarked\u202e"
    book = prose_pdf(tmp_path / "book.pdf")
    [copy] = batches.mark(sipmark.system, [book], tmp_path / "out", batches.CopyRequest(name))
    _, line = sipmark.run("lookup").stdout.splitlines()
    assert f"{copy['number']}  [bold]\\x1b[2J\\nmarked\\u202e  " in line


@pytest.mark.parametrize(
    ("words", "settings", "code", "cause"),
    [
        ("mark nothing.pdf --out out", {}, 2, "There is no"),
        ("mark book.pdf --out book.pdf", {}, 2, "is not a folder"),
        ("mark book.pdf --out ftp://host/out", {}, 2, "ftp:// is not supported"),
        ("mark book.pdf --out out --methods ink", {}, 2, "no method 'ink'"),
        ("mark book.pdf --out out --number 0", {}, 2, "out of range"),
        ("mark book.pdf --out out --number 5 --to a --to b", {}, 2, "one copy only"),
        ("mark book.pdf --out out --password-file none", {}, 2, "password file"),
        ("trace book.pdf --report book.pdf", {}, 2, "is not sipmark's report"),
        ("status", {"lease_seconds": "soon"}, 2, "SIPMARK_LEASE_SECONDS"),
        ("status 99", {}, 2, "no batch 99"),
        ("status", {"database_url": "postgresql://me:hush@/db?host=/none"}, 3, "PostgreSQL"),
        ("audit", {"broker_url": "redis+socket:///none/socket"}, 3, "Cannot reach the broker"),
        ("lookup", {"home": "book.pdf/home"}, 3, "home folder"),
    ],
)
def test_a_mistake_gets_one_line(sipmark, tmp_path, words, settings, code, cause):
    prose_pdf(tmp_path / "book.pdf", pages=1)
    ran = sipmark.run(*words.split(), code=code, **settings)
    [line] = ran.stderr.splitlines()
    assert cause in line and "hush" not in line
    assert not ran.stdout and not (tmp_path / "out").exists()


def test_help_loads_no_slow_library():
    program = "import sys, sipmark_scheduler.cli.app as app; app.build(); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", program], capture_output=True, check=True)
    slow = {"sqlalchemy", "pydantic", "celery", "redis", "numpy", "pikepdf", "rich", "fastapi"}
    assert not slow & set(loaded.stdout.decode().split())
