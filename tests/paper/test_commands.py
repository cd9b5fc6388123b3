import json
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.pdfs import prose_pdf


@pytest.fixture
def paper(tmp_path, monkeypatch):
    monkeypatch.setenv("SIPMARK_HOME", str(tmp_path / "home"))
    prose_pdf(tmp_path / "book.pdf", pages=1)

    def run(words):
        command = [Path(sys.executable).with_name("sipmark"), "paper", *words.split()]
        return subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)

    return run


def test_embed_then_extract_needs_no_home(paper, tmp_path):
    assert paper("embed book.pdf out.pdf --number 4 --method graph --rpg 2").returncode == 0
    found = json.loads(paper("extract out.pdf --method graph --rpg 2 --json").stdout)
    assert (found["number"], found["permutation"]) == (4, [4, 7, 6, 1, 5, 3, 2])
    assert not (tmp_path / "home").exists()


def test_an_unmarked_file_gives_no_number(paper):
    done = paper("extract book.pdf --method spacing --json")
    assert (done.returncode, json.loads(done.stdout)["number"]) == (1, None)


@pytest.mark.parametrize(
    ("words", "status", "complaint"),
    [
        ("embed book.pdf out.pdf --number 99999 --method spacing", 1, "word gaps"),
        ("embed book.pdf out.pdf --number 0 --method grid", 2, "out of range"),
        ("extract absent.pdf --method grid", 1, "cannot be read"),
    ],
)
def test_a_refusal_is_one_line(paper, tmp_path, words, status, complaint):
    done = paper(words)
    assert (done.returncode, done.stdout, done.stderr.count("\n")) == (status, "", 1)
    assert complaint in done.stderr
    assert not (tmp_path / "out.pdf").exists()


def test_show_gives_every_form(paper):
    shown = paper("show 4").stdout
    assert "(4,7,6,1,5,3,2)" in shown
    assert "49 cells, marked at 4, 14, 20, 22, 33, 38, 44" in shown
    assert "1->6 2->3 3->5 4->8 5->6 6->7 7->8" in shown
    assert json.loads(paper("show 4 --json").stdout)["rpg2"] == [4, 3, 5, 8, 6, 7, 8]
