"""The rows that a master adds to the page index."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np

from sipmark.arrays import Floats, Ints, changes, ranges
from sipmark.index.phrases import LONG, SHORT, Phrasing, next_words
from sipmark.index.strips import strip_fingerprints, strip_tops, thumbnail
from sipmark.pdf.layout import Layout, Words
from sipmark.pdf.viewing import VIEWER_ERRORS, view_pdf

PHRASES_A_PAGE = 48
SPARSE_PAGE = 24  # words
# A running head would otherwise bring every page of the book to each look-up.
MOST_PAGES_A_FINGERPRINT = 32
_PAGES_AT_ONCE = 100


def master_fingerprints(layout: Layout, master: Path, password: str) -> tuple[Ints, Ints]:
    """Fingerprints, and the page (from 0) that each stands for. No pair comes twice."""
    pages = np.arange(len(layout)).repeat(layout.word_counts)
    rows = list(_strips(layout, master, password))
    for first in range(0, len(layout), _PAGES_AT_ONCE):
        part = slice(*pages.searchsorted([first, first + _PAGES_AT_ONCE]))
        words, page = layout.words[part], pages[part]
        sparse = layout.word_counts[page] < SPARSE_PAGE
        rows += [
            _best_phrases(LONG, words, page),
            _best_phrases(SHORT, words[sparse], page[sparse]),
        ]
    fingerprints, pages = (np.concatenate(column) for column in zip(*rows, strict=True))
    return _deduplicate_and_cap(fingerprints, pages)


def _strips(layout: Layout, master: Path, password: str) -> Iterator[tuple[Ints, Ints]]:
    """Only tinted pages are rendered, as pictures of the others are found by their words."""
    if not layout.tinted.any():
        return
    with view_pdf(master, [password]) as document:
        for index in np.flatnonzero(layout.tinted).tolist():
            # A page that cannot be drawn cannot be pictured either.
            with suppress(*VIEWER_ERRORS):
                small, _ = thumbnail(document[index], layout.page(index).box)
                fingerprints, _ = strip_fingerprints(small, strip_tops(small))
                yield fingerprints, np.full(len(fingerprints), index)


def _best_phrases(phrasing: Phrasing, words: Words, pages: Ints) -> tuple[Ints, Ints]:
    """Fingerprints and their pages, for up to PHRASES_A_PAGE phrases spread over each page.

    `pages` is by word. Each page's phrases are cut into equal stretches, and each stretch gives
    the one with the lowest cost, which is the one most likely to be recognised in a picture.
    """
    next_word = next_words(words, pages)
    phrases = phrasing.phrases(next_word)
    if not len(phrases):
        return np.empty(0, np.int64), np.empty(0, np.int64)
    shapes = phrasing.shapes(words, phrases)
    costs = _shape_costs(shapes) + _break_costs(words, next_word)[phrases.T[:-1]].sum(axis=0)

    page = pages[phrases[:, 0]]
    counts = np.bincount(page)
    place = ranges(np.zeros_like(counts), counts)
    begins = changes(page * PHRASES_A_PAGE + place * PHRASES_A_PAGE // counts[page])
    # One minimum finds both the least cost and the first phrase that has it.
    ranks = costs << 32 | np.arange(len(costs))
    best = np.minimum.reduceat(ranks, np.flatnonzero(begins)) & 0xFFFFFFFF
    return phrasing.fingerprints(shapes[best]), page[best]


def _shape_costs(shapes: Floats) -> Ints:
    """(phrases,): a cost for widths near a level's edge (misread) or repeated (too common)."""
    sixteenths = (shapes.T * 16).astype(np.int16, order="C")
    edge_cost = np.array([16, 9, 4, 2, 1, 0, 0, 0, 0, 0, 0, 1, 2, 4, 9, 16], np.int8)
    repeats = (sixteenths[2:] == sixteenths[:-2]).sum(axis=0)
    costs: Ints = edge_cost[sixteenths & 15].sum(axis=0, dtype=np.int64) + 10 * repeats**2
    return costs


def _break_costs(words: Words, next_word: Ints) -> Ints:
    """(words,): a cost for the risk that a picture links this word to another next word.

    An ordinary gap is free. An odd gap or a line wrap costs a little, and a longer jump more.
    """
    after = words[next_word]
    steps = abs(after.start - words.end)
    gaps = (steps[:, 0] + steps[:, 1]) / (words.em + 1e-9)
    wraps = np.minimum(steps[:, 0], steps[:, 1]) < 2.5 * words.em
    odd = (gaps < 0.2) | (gaps > 0.9)
    return np.where(after.line == words.line, 12 * odd, np.where(wraps, 12, 40))


def _deduplicate_and_cap(fingerprints: Ints, pages: Ints) -> tuple[Ints, Ints]:
    """Sort the rows, drop repeats, and keep only the first pages of a common fingerprint."""
    order = np.lexsort((pages, fingerprints))
    order = order[changes(fingerprints[order]) | changes(pages[order])]
    fingerprints, pages = fingerprints[order], pages[order]
    kept = np.ones(len(order), bool)
    most = MOST_PAGES_A_FINGERPRINT
    kept[most:] = fingerprints[most:] != fingerprints[:-most]
    return fingerprints[kept], pages[kept]
