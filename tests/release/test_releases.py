"""What each release stored still opens and traces. See record.py for how a release is added."""

import json
import shutil
from pathlib import Path

import pymupdf
import pytest

from sipmark.marking import MarkPolicy, prepare
from sipmark.methods.formats import FORMAT_1
from sipmark.pdf.layout import Layout

RELEASES = [found.parent for found in sorted(Path(__file__).parent.glob("*/copies.json"))]
each_release = pytest.mark.parametrize("release", RELEASES, ids=lambda folder: folder.name)


@pytest.fixture
def copies(release, sipmark):
    shutil.copytree(release, sipmark.folder, dirs_exist_ok=True)
    for key in (sipmark.home / "keys").iterdir():
        key.chmod(0o600)
    return json.loads((release / "copies.json").read_text())


def named(rows):
    return [[(m["number"], m["recipient"], m["methods"]) for m in row["matches"]] for row in rows]


def test_the_first_release_is_recorded():
    assert RELEASES[0].name == "0.1.0"


@each_release
def test_its_ledger_opens_and_its_copies_trace_by_each_method(copies, sipmark):
    recorded = {row["number"]: row["recipient"] for row in sipmark.rows("lookup")}

    assert recorded == {copy["number"]: copy["recipient"] for copy in copies.values()}
    assert named(sipmark.rows("trace", *copies)) == [
        [(copy["number"], copy["recipient"], copy["methods"])] for copy in copies.values()
    ]


@each_release
def test_screenshots_of_its_copies_trace(copies, sipmark):
    carriers = {"copies/reader-1/book.pdf": "spacing", "copies/reader-1/scan.pdf": "grid"}
    for file in carriers:
        with pymupdf.open(sipmark.folder / file) as copy:
            copy[-1].get_pixmap(dpi=110).save(sipmark.folder / f"{file}.png")

    assert named(sipmark.rows("trace", *(f"{file}.png" for file in carriers))) == [
        [(copies[file]["number"], "reader-1", [method])] for file, method in carriers.items()
    ]


@each_release
def test_new_copies_of_its_masters_fit_the_layouts_that_it_stored(release, tmp_path):
    """If this fails, the gaps are numbered differently now, and that is a new mark format."""
    layouts = sorted(release.glob("home/store/layouts/*/*-v1.npz"))
    assert layouts
    for file in layouts:
        stored = Layout.from_bytes(file.read_bytes())
        (master,) = release.glob(f"home/store/masters/*/{file.name[:64]}.pdf")
        fresh = prepare(master, tmp_path / "stencil", MarkPolicy(format=FORMAT_1)).layout
        assert fresh.has_gaps_of(stored)
        assert fresh.words.start == pytest.approx(stored.words.start, abs=0.01)
