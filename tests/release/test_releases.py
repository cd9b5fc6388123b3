"""What each release stored still opens and traces. See record.py for how a release is added."""

import json
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pymupdf
import pytest

from sipmark.formats import FORMATS
from sipmark.marking import MarkPolicy, prepare
from sipmark.survey.layout import Layout

RELEASES = [found.parent for found in sorted(Path(__file__).parent.glob("*/copies.json"))]
each_release = pytest.mark.parametrize("release", RELEASES, ids=lambda folder: folder.name)
# 0.1.0 wrote no evidence, checkpoints or backups.
each_later_release = pytest.mark.parametrize("release", RELEASES[1:], ids=lambda at: at.name)
# The method by which a picture of each copy is traced.
CARRIERS = {
    "copies/reader-1/book.pdf": "spacing",
    "copies/reader-1/scan.pdf": "grid",
    "copies/reader-1/japanese.pdf": "spacing",
    "copies/reader-1/comic.pdf": "grid",
    "copies/reader-1/fax.pdf": "spacing",
    "copies/reader-1/chinese-fax.pdf": "spacing",
    "copies/reader-diagonal/book.pdf": "spacing",
    "copies/reader-tint/fax.pdf": "grid",
}


@pytest.fixture
def copies(release, sipmark):
    shutil.copytree(release, sipmark.folder, dirs_exist_ok=True)
    for key in (sipmark.home / "keys").iterdir():
        key.chmod(0o600)
    return json.loads((release / "copies.json").read_text())


def format_of(layout):
    return FORMATS[int(layout.stem.rpartition("-v")[2])]


def named(rows):
    return [[(m["number"], m["recipient"], m["methods"]) for m in row["matches"]] for row in rows]


def test_each_format_is_recorded():
    layouts = (file for release in RELEASES for file in release.glob("home/store/layouts/*/*"))
    assert {format_of(file) for file in layouts} == set(FORMATS.values())


@each_release
def test_its_ledger_opens_and_its_copies_trace_by_each_method(copies, sipmark):
    recorded = {row["number"]: row["recipient"] for row in sipmark.rows("lookup")}

    assert recorded == {copy["number"]: copy["recipient"] for copy in copies.values()}
    assert named(sipmark.rows("trace", *copies)) == [
        [(copy["number"], copy["recipient"], copy["methods"])] for copy in copies.values()
    ]


@each_release
def test_screenshots_of_its_copies_trace(copies, sipmark):
    carriers = {file: method for file, method in CARRIERS.items() if file in copies}
    for file in carriers:
        with pymupdf.open(sipmark.folder / file) as copy:
            copy[-1].get_pixmap(dpi=110).save(sipmark.folder / f"{file}.png")

    assert named(sipmark.rows("trace", *(f"{file}.png" for file in carriers))) == [
        [(copies[file]["number"], copies[file]["recipient"], [method])]
        for file, method in carriers.items()
    ]


@each_release
def test_a_lost_layout_can_be_restored_from_its_master(release, tmp_path):
    """Formats 1 and 2 must pass. A later one may choose other gaps, and then needs a backup."""
    layouts = sorted(release.glob("home/store/layouts/*/*.npz"))
    assert layouts
    for file in layouts:
        stored = Layout.from_bytes(file.read_bytes())
        (master,) = release.glob(f"home/store/masters/*/{file.name[:64]}.pdf")
        fresh = prepare(master, tmp_path / "stencil", MarkPolicy(format=format_of(file))).layout
        assert fresh.has_gaps_of(stored)
        expected, arrays = stored.to_arrays(), fresh.to_arrays()
        assert arrays.keys() == expected.keys()
        for name, array in arrays.items():
            np.testing.assert_allclose(array * 1.0, expected[name] * 1.0, atol=0.01, err_msg=name)


def visible_marks(copy):
    """Where each page's words stand, and its pixels on grey paper, where specks show too."""
    with pymupdf.open(copy) as pdf:
        for page in pdf:
            words = [(*np.round(word[:4], 2), word[4]) for word in page.get_text("words")]
            page.draw_rect(page.rect, fill=0.5, overlay=False)
            yield words, page.get_pixmap(dpi=150).digest


@each_release
def test_each_of_its_copies_is_made_again_with_the_same_marks(release, copies, sipmark):
    with closing(sqlite3.connect(sipmark.home / "ledger.sqlite3")) as ledger, ledger:
        for file, copy in copies.items():
            moved = str(sipmark.folder / "remade" / file), copy["number"]
            ledger.execute("UPDATE copies SET output = ? WHERE number = ?", moved)
    sipmark.run("audit", "--repair", code=None)

    remade = [sipmark.folder / "remade" / file for file in copies]
    for again, file in zip(remade, copies, strict=True):
        assert list(visible_marks(again)) == list(visible_marks(release / file)), file
    assert named(sipmark.rows("trace", *remade)) == named(sipmark.rows("trace", *copies))


@each_later_release
def test_its_evidence_verifies_with_its_checkpoint(release, sipmark):
    archive, checkpoint = release / "evidence.zip", release / "checkpoint.txt"
    assert "reader-1" in sipmark.run("verify", archive, "--checkpoint", checkpoint).stdout


@each_later_release
def test_its_backup_restores_and_traces(release, sipmark):
    file, copy = next(iter(json.loads((release / "copies.json").read_text()).items()))
    sipmark.run("restore", release / "backup.zip")

    assert named(sipmark.rows("trace", release / file)) == [
        [(copy["number"], copy["recipient"], copy["methods"])]
    ]
