"""Record what this release stores, for every later one to open and trace.

    python -m tests.release.record /srv/press

The folder must not exist, and its path stays in the recorded ledger. Record each release that
changes a format, and never change or delete an earlier record. Their keys guard nothing.
"""

import json
import shutil
import sqlite3
import sys
from contextlib import closing
from importlib.metadata import version
from pathlib import Path

import pymupdf

from sipmark.methods.formats import METHODS
from tests.support.commands import Sipmark
from tests.support.pdfs import prose_pdf


def scanned(source, target):
    with pymupdf.open(source) as text, pymupdf.open() as scan:
        page = scan.new_page(width=text[0].rect.width, height=text[0].rect.height)
        page.insert_image(page.rect, pixmap=text[0].get_pixmap(dpi=60, colorspace="gray"))
        scan.save(target, deflate=True)


def issue(sipmark, folder):
    book = prose_pdf(folder / "catalogue/book.pdf", pages=2, justified=True)
    scanned(prose_pdf(folder / "page.pdf", 1, seed=1), folder / "catalogue/scan.pdf")
    copies = sipmark.rows("mark", "catalogue", "--out", "copies", "--to", "reader-1")
    sipmark.run("key", "rotate")
    for method in METHODS:
        options = "--to", f"reader-{method}", "--methods", method
        copies += sipmark.rows("mark", book, "--out", "copies", *options)
    sipmark.run("audit")
    return copies


def record(folder, target):
    folder.mkdir(parents=True)
    with closing(Sipmark(folder)) as sipmark:
        copies = issue(sipmark, folder)
    shutil.copytree(folder / "copies", target / "copies")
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
    record(Path(sys.argv[1]).resolve(), Path(__file__).parent / version("sipmark"))
