"""The rows that a master adds to the page index."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np
import pymupdf

from sipmark.arrays import Bools, Floats, Ints, changes, ranges
from sipmark.fingerprints.phrases import (
    LONG,
    SHORT,
    Phrasing,
    is_uniform,
    next_words,
    unbroken,
    varied,
)
from sipmark.fingerprints.strips import strip_fingerprints, strip_tops, thumbnail
from sipmark.pdf.images.samples import forget_decoded
from sipmark.pdf.open.viewing import VIEWER_ERRORS, view_pdf
from sipmark.pdf.words import Box, Words
from sipmark.survey.layout import Layout

# Rows in the index for a page: a trade between its size and how small a crop is found.
PHRASES_A_PAGE = 48
# A page with fewer words has few long phrases, and gets short ones too.
SPARSE_PAGE = 24
# A running head would otherwise bring every page of the book to each look-up.
MOST_PAGES_A_FINGERPRINT = 32
# It bounds memory, and changes no row.
_PAGES_A_BATCH = 100
_WORDS_A_PHRASE = 8  # so that three lines hold several
# Only this many words for each usable gap count towards a page's length.
_WORDS_A_GAP = 4
_FEWEST_GAPS = 20  # a picture of an untinted page with fewer would say next to nothing
# If this share of its marked pages is uniform, the title is not ordinary prose.
_UNIFORM_TITLE = 1 / 3
# On a uniform page. Only live text is found by them, and it needs few.
_PHRASES_FOR_LIVE_TEXT = 16

Rows = tuple[Ints, Ints]  # fingerprints, and the page (from 0) that each stands for


def master_fingerprints(layout: Layout, master: Path, password: str) -> Rows:
    """Format 1: a fixed number of phrases for each page, and the strips of tinted pages."""
    rows = list(_drawn(layout, np.flatnonzero(layout.few_gaps), master, password, _strips))
    most = np.full(len(layout), PHRASES_A_PAGE)
    for words, pages in _batches(layout):
        sparse = layout.word_counts[pages] < SPARSE_PAGE
        rows += [
            _best_phrases(LONG, words, pages, most),
            _best_phrases(SHORT, words[sparse], pages[sparse], most),
        ]
    return _deduplicate_and_cap(rows)


def dense_fingerprints(layout: Layout, master: Path, password: str) -> Rows:
    """Format 2: phrases in step with a page's length, and features where phrases will not do.

    Only tinted and uniform pages are rendered.
    """
    uniform = _uniform_pages(layout)
    rows = list(
        _drawn(layout, np.flatnonzero(layout.few_gaps | uniform), master, password, _features)
    )
    # A few lines of a page with hardly any gaps, such as a score, would say nothing.
    words_with_gaps = np.minimum(layout.word_counts, _WORDS_A_GAP * layout.gap_counts)
    most = np.maximum(PHRASES_A_PAGE, words_with_gaps // _WORDS_A_PHRASE)
    most[uniform] = _PHRASES_FOR_LIVE_TEXT
    for pieces, piece_pages in _batches(layout):
        words, firsts = unbroken(pieces, piece_pages)
        pages = piece_pages[firsts]
        sparse = np.bincount(pages)[pages] < SPARSE_PAGE
        rows += [
            _best_phrases(LONG, words, pages, most, only_varied=True),
            _best_phrases(SHORT, words[sparse], pages[sparse], most),
        ]
    return _deduplicate_and_cap(rows)


def every_phrase(layout: Layout) -> Rows:
    """All long phrases of a master, which are too many to store."""
    rows = []
    for pieces, pages in _batches(layout):
        words, firsts = unbroken(pieces, pages)
        phrases = LONG.phrases(next_words(words, pages[firsts]))
        rows.append((LONG.fingerprints(LONG.shapes(words, phrases)), pages[firsts][phrases[:, 0]]))
    return _deduplicate_and_cap(rows)


def pages_with_features(layout: Layout) -> Ints:
    """The pages of a format 2 layout that a picture may find by their features alone."""
    return np.flatnonzero(layout.few_gaps | _uniform_pages(layout))


def _batches(layout: Layout) -> Iterator[tuple[Words, Ints]]:
    """The words of some pages at a time, with the page of each."""
    pages = np.arange(len(layout)).repeat(layout.word_counts)
    for first in range(0, len(layout), _PAGES_A_BATCH):
        part = slice(*pages.searchsorted([first, first + _PAGES_A_BATCH]))
        yield layout.words[part], pages[part]


def _uniform_pages(layout: Layout) -> Bools:
    """The pages with marks that word widths would not find in a picture.

    In ordinary prose, the few tables and listings are not worth rendering, and do not count.
    """
    marked = layout.few_gaps | (layout.gap_counts >= _FEWEST_GAPS)
    uniform, unspaced = np.zeros((2, len(layout)), bool)
    for index in np.flatnonzero(marked).tolist():
        pieces = layout.page(index).words
        words, _ = unbroken(pieces)
        uniform[index] = is_uniform(words)
        unspaced[index] = len(pieces) - len(words) >= _FEWEST_GAPS
    return uniform | unspaced if uniform.sum() > _UNIFORM_TITLE * marked.sum() else unspaced


def _drawn(
    layout: Layout,
    pages: Ints,
    master: Path,
    password: str,
    fingerprints_of: Callable[[pymupdf.Page, Box], Ints],
) -> Iterator[Rows]:
    if not len(pages):
        return
    with view_pdf(master, [password]) as document:
        for index in pages.tolist():
            # A page that cannot be drawn cannot be pictured either.
            with suppress(*VIEWER_ERRORS):
                if not (document[index].get_contents() or document[index].annot_xrefs()):
                    continue  # blank, like the many pages that evidence withholds
                fingerprints = fingerprints_of(document[index], layout.page(index).box)
                yield fingerprints, np.full(len(fingerprints), index)
                forget_decoded(document[index])


def _strips(page: pymupdf.Page, box: Box) -> Ints:
    small, _ = thumbnail(page, box)
    return strip_fingerprints(small, strip_tops(small))[0]


def _features(page: pymupdf.Page, box: Box) -> Ints:
    """A plain page has too few features to count on, and gets strips as well."""
    # OpenCV is slow to load, and most titles never need it.
    from sipmark.fingerprints.features import feature_fingerprints, page_features

    found = page_features(page, box)
    fingerprints = feature_fingerprints(found)
    return np.append(fingerprints, _strips(page, box)) if found.is_sparse else fingerprints


def _best_phrases(
    phrasing: Phrasing, words: Words, pages: Ints, most: Ints, *, only_varied: bool = False
) -> Rows:
    """Phrases spread over each page. `most` says by page how many.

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
    begins = changes(page) | changes(place * most[page] // counts[page])
    # One minimum finds both the least cost and the first phrase that has it.
    ranks = costs << 32 | np.arange(len(costs))
    best = np.minimum.reduceat(ranks, np.flatnonzero(begins)) & 0xFFFFFFFF
    if only_varied:
        best = best[varied(shapes[best])]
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


def _deduplicate_and_cap(rows: list[Rows]) -> Rows:
    """Sort the rows, drop repeats, and keep only the first pages of a common fingerprint."""
    fingerprints, pages = (np.concatenate(column) for column in zip(*rows, strict=True))
    order = np.lexsort((pages, fingerprints))
    order = order[changes(fingerprints[order]) | changes(pages[order])]
    fingerprints, pages = fingerprints[order], pages[order]
    kept = np.ones(len(order), bool)
    most = MOST_PAGES_A_FINGERPRINT
    kept[most:] = fingerprints[most:] != fingerprints[:-most]
    return fingerprints[kept], pages[kept]
