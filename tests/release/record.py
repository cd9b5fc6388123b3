"""Record what this release stores, for every later one to open and trace.

    python -m tests.release.record /srv/press

The folder must not exist, and its path stays in the recorded ledger. Record each release that
changes a format, and never change or delete an earlier record. Their keys guard nothing.
"""

import json
import shutil
import sqlite3
import sys
import tomllib
from contextlib import closing
from pathlib import Path

from sipmark.formats import METHODS
from tests.support import image_pages
from tests.support.commands import Sipmark
from tests.support.pdfs import prose_pdf
from tests.support.scripts import SCRIPTS
from tests.support.traps import build

KEPT_FILES = ("evidence.zip", "checkpoint.txt", "backup.zip")


def make_catalogue(folder):
    """A title for each way of carrying the mark."""
    prose_pdf(folder / "book.pdf", pages=2, justified=True)
    build(folder / "japanese.pdf", SCRIPTS["vertical font"][0])
    build(folder / "comic.pdf", image_pages.title(image_pages.jpeg(image_pages.artwork())))
    scan = image_pages.fax(image_pages.bilevel(image_pages.printed(seed=1)))
    build(folder / "fax.pdf", image_pages.title(scan))
    chinese = image_pages.fax(image_pages.unspaced("Chinese")[0]), "360 0 0 360 0 0"
    build(folder / "chinese-fax.pdf", image_pages.title(chinese, MediaBox=[0, 0, 360, 360]))


def issue(sipmark, folder):
    def mark(source, recipient, *options):
        return sipmark.rows("mark", source, "--out", "copies", "--to", recipient, *options)

    make_catalogue(folder / "catalogue")
    copies = mark("catalogue", "reader-1")
    copies += mark("catalogue/fax.pdf", "reader-tint", "--keep-images")
    sipmark.run("key", "rotate")
    copies += mark("catalogue/book.pdf", "reader-stamp", "--stamp", "Licensed to {recipient}")
    diagonal = "--stamp", "Proof for {recipient}", "--stamp-style", "diagonal"
    copies += mark("catalogue/book.pdf", "reader-diagonal", *diagonal)
    for method in METHODS:
        copies += mark("catalogue/book.pdf", f"reader-{method}", "--methods", method)
    sipmark.run("audit")
    (folder / "checkpoint.txt").write_text(sipmark.run("checkpoint").stdout)
    sipmark.run("trace", "copies/reader-1/book.pdf", "--evidence", "evidence.zip")
    sipmark.run("backup", "backup.zip")
    return copies


def record(folder, target):
    folder.mkdir(parents=True)
    with closing(Sipmark(folder)) as sipmark:
        copies = issue(sipmark, folder)
    shutil.copytree(folder / "copies", target / "copies")
    for name in KEPT_FILES:
        shutil.copyfile(folder / name, target / name)
    for part in ("keys", "store/masters", "store/layouts"):
        shutil.copytree(sipmark.home / part, target / "home" / part)
    with closing(sqlite3.connect(sipmark.home / "ledger.sqlite3")) as ledger:
        ledger.execute("VACUUM INTO ?", [str(target / "home/ledger.sqlite3")])
    expected = {
        str(Path(copy["output"]).relative_to(folder)): {
            name: copy[name] for name in ("number", "recipient", "methods", "master")
        }
        for copy in copies
    }
    (target / "copies.json").write_text(json.dumps(expected, indent=2) + "\n")
    shutil.rmtree(folder)


if __name__ == "__main__":
    releases = Path(__file__).parent
    project = tomllib.loads((releases.parents[1] / "pyproject.toml").read_text())["project"]
    record(Path(sys.argv[1]).resolve(), releases / project["version"])
