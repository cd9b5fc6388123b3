"""Whether two masters, or two of their pages, are the same but for small changes."""

from collections.abc import Collection

import numpy as np

from sipmark.arrays import Floats
from sipmark.pdf.words import Words
from sipmark.survey.layout import Layout
from sipmark.tracing.catalogue import Catalogue, MasterPage, newest_layout
from sipmark.tracing.recognition import FEW_WORDS, MasterPages

# Of a page's words. The rest may be a page number, a date or the edition's name.
_SAME_WORDS = 0.95
_SAMPLED_WORDS = 500  # of a master; enough to tell most from few


def have_same_words(catalogue: Catalogue, one: MasterPage, other: MasterPage) -> bool:
    """Whether nearly all words stand at exactly the same places, as no marked page's do."""
    ours, theirs = (newest_layout(catalogue, m).page(page).words for m, page in (one, other))
    needed = _SAME_WORDS * max(len(ours), len(theirs))
    return min(len(ours), len(theirs)) >= needed and _in_common(ours, theirs) >= needed


def look_the_same(master_pages: MasterPages, one: MasterPage, other: MasterPage) -> bool:
    """Whether a picture that was laid over one page lies as well over the other.

    Words are enough to say so, unless the page has marks in its images or in a tint.
    """
    catalogue = master_pages.catalogue
    ours, theirs = (newest_layout(catalogue, master).page(page) for master, page in (one, other))
    if ours.box != theirs.box or not have_same_words(catalogue, one, other):
        return False
    if not any(p.few_gaps or p.images or len(p.words) < FEW_WORDS for p in (ours, theirs)):
        return True
    drawing = master_pages.drawing(one)
    return drawing is not None and drawing == master_pages.drawing(other)


def is_alike_elsewhere(layout: Layout, pages: Collection[int], other: Layout) -> bool:
    """Whether the other master has most of the words that this one has outside these pages."""
    page_of_word = np.arange(len(layout)).repeat(layout.word_counts)
    rest = np.flatnonzero(~np.isin(page_of_word, list(pages)))
    sample = layout.words[rest[:: 1 + len(rest) // _SAMPLED_WORDS]]
    return 2 * _in_common(sample, other.words) >= len(sample)


def _in_common(ours: Words, theirs: Words) -> int:
    return int(np.isin(_places(ours), _places(theirs)).sum())


def _places(words: Words) -> Floats:
    """One number for each word, which only a word with the same ends has too."""
    start, end = words.start.astype(float), words.end.astype(float)
    places: Floats = start[:, 0] + np.e * start[:, 1] + np.pi * end[:, 0] + 2**0.5 * end[:, 1]
    return places
