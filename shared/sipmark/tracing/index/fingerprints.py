"""The rows that a master adds to the page index."""

from pathlib import Path

import numpy as np

from sipmark.arrays import Floats, Ints, changes, ranges
from sipmark.pdf.layout import Layout, Words
from sipmark.tracing.index.phrases import LONG, SHORT, Phrasing

PHRASES_A_PAGE = 48
SPARSE_PAGE = 24  # words
# A running head would otherwise bring every page of the book to each look-up.
MOST_PAGES_A_FINGERPRINT = 32


def master_fingerprints(layout: Layout, master: Path, password: str) -> tuple[Ints, Ints]:
    """Fingerprints, and the page (from 0) that each stands for. No pair comes twice."""
    pages = np.arange(len(layout)).repeat(layout.word_counts)
    sparse = layout.word_counts[pages] < SPARSE_PAGE
    rows = [
        _best_phrases(LONG, layout.words, pages),
        _best_phrases(SHORT, layout.words[sparse], pages[sparse]),
    ]
    fingerprints, pages = (np.concatenate(column) for column in zip(*rows, strict=True))
    return _thinned(fingerprints, pages)


def _best_phrases(phrasing: Phrasing, words: Words, pages: Ints) -> tuple[Ints, Ints]:
    """Cut each page's words into stretches, and take the phrase of each that is surest found."""
    shapes = phrasing.shapes(words)
    last = phrasing.length - 1
    firsts = np.flatnonzero(pages[: len(shapes)] == pages[last:])
    if not len(firsts):
        return np.empty(0, np.int64), np.empty(0, np.int64)
    breaks = np.append(0, _break_costs(words).cumsum())
    costs = _shape_costs(shapes)[firsts] + breaks[firsts + last] - breaks[firsts]

    page = pages[firsts]
    counts = np.bincount(page)
    place = ranges(np.zeros_like(counts), counts)
    begins = changes(page * PHRASES_A_PAGE + place * PHRASES_A_PAGE // counts[page])
    # One minimum finds both the least cost and the first phrase that has it.
    best = np.minimum.reduceat(costs << 32 | firsts, np.flatnonzero(begins)) & 0xFFFFFFFF
    return phrasing.fingerprints(shapes[best]), pages[best]


def _shape_costs(shapes: Floats) -> Ints:
    """Widths near the edge of a level are misread, and rows of equal widths are everywhere."""
    sixteenths = (shapes.T * 16).astype(np.int16, order="C")
    edginess = np.array([16, 9, 4, 2, 1, 0, 0, 0, 0, 0, 0, 1, 2, 4, 9, 16], np.int8)
    repeats = (sixteenths[2:] == sixteenths[:-2]).sum(axis=0)
    costs: Ints = edginess[sixteenths & 15].sum(axis=0, dtype=np.int64) + 12 * repeats
    return costs


def _break_costs(words: Words) -> Ints:
    """A picture shows which word follows in a line, and mostly which begins the next line."""
    drop = abs(words.start[1:, 1] - words.start[:-1, 1])
    wraps = (drop > 0.7 * words.em[1:]) & (drop < 2.5 * words.em[1:])
    tight = abs(words.start[1:] - words.end[:-1]).sum(axis=1) < 0.2 * words.em[1:]
    return np.where(words.line[1:] == words.line[:-1], 10 * tight, np.where(wraps, 12, 40))


def _thinned(fingerprints: Ints, pages: Ints) -> tuple[Ints, Ints]:
    order = np.lexsort((pages, fingerprints))
    order = order[changes(fingerprints[order]) | changes(pages[order])]
    fingerprints, pages = fingerprints[order], pages[order]
    kept = np.ones(len(order), bool)
    most = MOST_PAGES_A_FINGERPRINT
    kept[most:] = fingerprints[most:] != fingerprints[:-most]
    return fingerprints[kept], pages[kept]
