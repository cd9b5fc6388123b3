"""Finding a few lines of a master's page among other text.

`locate` wants much of a page to be there. A master that quotes one paragraph of someone's copy has
less than that, and yet a picture of the paragraph would name them.
"""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from itertools import islice

import numpy as np

from sipmark.arrays import Bytes, Ints
from sipmark.fingerprints.phrases import LONG, next_words, unbroken, varied
from sipmark.imaging.alignment import alignments, equal_pairs
from sipmark.imaging.transforms import transformed
from sipmark.pdf.words import Words
from sipmark.tracing.catalogue import Catalogue, newest_layout
from sipmark.tracing.locate.by_phrases import LIVE_NOISE, PICTURE_NOISE
from sipmark.tracing.locate.candidates import (
    Candidate,
    PageHit,
    check_each,
    look_up,
)
from sipmark.tracing.recognition import words_in_place
from sipmark.tracing.verdict import Placement

# Fewer words hold too few gaps to name anyone.
FEWEST_WORDS = 16
# Candidates. A passage shares few fingerprints with its page, which may so come late.
_MOST_CHECKED = 24


def locate_passages(
    words: Words, catalogue: Catalogue, masters: Collection[str] | None, known: Sequence[Placement]
) -> list[Placement]:
    """The passages that no `known` placement of the same master explains."""
    return [hit.placement for hit in _passages(words, catalogue, masters, known, LIVE_NOISE)]


def pictured_passages(
    picture: Bytes,
    catalogue: Catalogue,
    masters: Collection[str] | None,
    known: Sequence[Placement],
) -> Iterator[tuple[str, Bytes]]:
    """The same in a scan. Each passage is cut out, and comes with its master."""
    # OpenCV is slow to load, and most masters never need it.
    from sipmark.imaging.cleaning import ink_of
    from sipmark.imaging.words import CUTS, Text, levelled, orientations

    ink = ink_of(picture)
    for orientation in islice(orientations(ink), 1):
        level, matrix = levelled(ink, orientation)
        words, back = Text(level).words(CUTS[0]), np.linalg.inv(matrix)
        levelled_known = [replace(each, matrix=matrix @ each.matrix) for each in known]
        for hit in _passages(words, catalogue, masters, levelled_known, PICTURE_NOISE):
            own = words[hit.explained]
            ends, margin = transformed(back, np.vstack((own.start, own.end))), 2 * own.em.max()
            left, top = (ends.min(axis=0) - margin).clip(0).astype(int)
            right, bottom = (ends.max(axis=0) + margin).clip(0).astype(int)
            yield hit.placement.master, picture[top:bottom, left:right].copy()


def _passages(
    words: Words,
    catalogue: Catalogue,
    masters: Collection[str] | None,
    known: Sequence[Placement],
    noise: float,
) -> list[PageHit]:
    if len(words) < FEWEST_WORDS:
        return []
    phrases = _phrases_either_way(words)
    shapes = LONG.shapes(words, phrases)
    telling = varied(shapes)
    probes, probed = LONG.probes(shapes[telling], noise)
    phrases = phrases[telling][probed]

    def check(candidate: Candidate) -> list[PageHit] | None:
        master, page, shared_fingerprints = candidate
        # In a large catalogue, a single fingerprint leads to a page by chance more often than not.
        if masters is None and len(shared_fingerprints) == 1:
            return None
        layout, explained = newest_layout(catalogue, master), np.zeros(len(words), bool)
        for each in (each for each in known if each.master == master):
            explained |= words_in_place(layout.page(each.page).words, words, each.matrix)
        free = ~explained[phrases].all(axis=1)
        if not free.any():
            return None
        own, _ = unbroken(layout.page(page).words)
        own_phrases = LONG.phrases(next_words(own))
        ours, theirs = equal_pairs(LONG.fingerprints(LONG.shapes(own, own_phrases)), probes[free])
        # Only the words of shared phrases are looked for, so the rest of the page is not missed.
        involved, places = np.unique(own_phrases[ours], return_inverse=True)
        if len(involved) < FEWEST_WORDS:
            return None if explained.any() else []
        shared = places.reshape(-1, LONG.length), phrases[free][theirs]
        return [
            PageHit(Placement(master, page, fit.matrix), fit.found)
            for fit in alignments(own[involved], words, shared, perspective=False)
            if len(fit.found) >= FEWEST_WORDS
        ]

    # What is known differs from master to master, so no edition takes over another's result.
    candidates = look_up(probes, catalogue, masters)
    return check_each(candidates, check, catalogue, lambda *_: False, most_checked=_MOST_CHECKED)


def _phrases_either_way(words: Words) -> Ints:
    """The lines may be listed from the top down or from the bottom up."""
    orders = np.arange(len(words)), np.argsort(-words.line, kind="stable")
    both = [order[LONG.phrases(next_words(words[order]))] for order in orders]
    return np.unique(np.concatenate(both), axis=0)
