"""Sealing a layout so that evidence can show a few of its pages and withhold the rest.

The digest covers a hash of each page's words, and a hash of everything else. An archive has the
words of the pages that it shows, and the hashes of all.
"""

from collections.abc import Collection, Sequence
from dataclasses import replace
from hashlib import sha256
from itertools import pairwise

import numpy as np

from sipmark.evidence.seals import canonical
from sipmark.survey.layout import Layout


def only_words_of(layout: Layout, shown: Collection[int]) -> Layout:
    """Other pages keep their counts, by which gaps are numbered, but not where their words are."""
    kept = np.isin(np.arange(len(layout)), list(shown)).repeat(layout.word_counts)[:, None]
    start, end = (np.where(kept, places, 0) for places in (layout.words.start, layout.words.end))
    return replace(layout, words=replace(layout.words, start=start, end=end))


def page_hashes(layout: Layout) -> list[str]:
    places = np.hstack((layout.words.start, layout.words.end))
    firsts = np.append(0, layout.word_counts.cumsum()).tolist()
    return [_hash(places[first:after]) for first, after in pairwise(firsts)]


def layout_digest(master: str, format: int, layout: Layout, pages: Sequence[str] = ()) -> str:
    """`pages` are the `page_hashes` of the whole layout, if this one lacks some pages' words."""
    arrays = layout.to_arrays()
    rest = {
        name: [array.shape, _hash(array)]
        for name, array in arrays.items()
        if name not in ("start", "end")
    }
    whole = {"master": master, "format": format, "pages": pages or page_hashes(layout)}
    return sha256(canonical(whole | {"arrays": rest})).hexdigest()


def _hash(array: np.ndarray) -> str:
    return sha256(array.astype("<f8").tobytes()).hexdigest()
