"""The part of a master that evidence holds: the pages that were found, with all others blank."""

import io
from collections.abc import Collection, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pikepdf
import pymupdf

from sipmark.errors import RefusedError
from sipmark.pdf.layout import Layout
from sipmark.pdf.viewing import view_pdf

# Of the catalog, what decides how a page looks.
_KEPT = {"/Type", "/Pages", "/OCProperties", "/OutputIntents"}


def only_pages(master: Path, shown: Collection[int], passwords: Sequence[str]) -> bytes | None:
    """An unencrypted PDF in which each page keeps its number. None if the master does not open."""
    try:
        with view_pdf(master, passwords) as document:
            count = document.page_count
            document.select(sorted(shown))
            selected = document.tobytes(garbage=1, encryption=pymupdf.mupdf.PDF_ENCRYPT_NONE)
    except RefusedError:
        return None
    with pikepdf.open(io.BytesIO(selected)) as pdf:
        # Pages may share one list of resources, which holds the other pages' pictures too.
        pdf.remove_unreferenced_resources()
        for name in set(pdf.Root.keys()) - _KEPT:
            del pdf.Root[name]
        for index in range(count):
            if index not in shown:
                blank = pikepdf.Dictionary(Type=pikepdf.Name.Page, MediaBox=[0, 0, 72, 72])
                pdf.pages.insert(index, pikepdf.Page(pdf.make_indirect(blank)))
        pdf.save(saved := io.BytesIO())
    return saved.getvalue()


def only_words_of(layout: Layout, shown: Collection[int]) -> Layout:
    """Other pages keep their counts, by which gaps are numbered, but not where their words are."""
    kept = np.isin(np.arange(len(layout)), list(shown)).repeat(layout.word_counts)[:, None]
    words = replace(layout.words, start=layout.words.start * kept, end=layout.words.end * kept)
    return replace(layout, words=words)
