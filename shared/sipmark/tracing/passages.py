"""Finding a few lines of a master's page among other live text.

`locate` wants much of a page to be there. A master that quotes one paragraph of someone's copy has
less than that, and yet a picture of the paragraph would name them.
"""

from collections.abc import Collection, Iterator, Sequence
from itertools import islice

import numpy as np

from sipmark.arrays import Ints
from sipmark.imaging.alignment import alignments, equal_pairs
from sipmark.index.phrases import LONG, next_words, unbroken, varied
from sipmark.pdf.layout import Words
from sipmark.tracing.catalogue import Catalogue, newest_layout
from sipmark.tracing.locating import LIVE_NOISE, index_leads, index_rows
from sipmark.tracing.recognition import words_in_place
from sipmark.tracing.verdict import Placement

# Fewer words hold too few gaps to name anyone.
FEWEST_WORDS = 16
_MOST_LEADS = 24


def locate_passages(
    words: Words, catalogue: Catalogue, masters: Collection[str] | None, known: Sequence[Placement]
) -> Iterator[Placement]:
    """The passages that no `known` placement of the same master explains."""
    if len(words) < FEWEST_WORDS:
        return
    phrases = _phrases_either_way(words)
    shapes = LONG.shapes(words, phrases)
    telling = varied(shapes)
    probes, probed = LONG.probes(shapes[telling], LIVE_NOISE)
    phrases = phrases[telling][probed]
    for master, page, _ in islice(index_leads(index_rows(probes, catalogue, masters)), _MOST_LEADS):
        layout, explained = newest_layout(catalogue, master), np.zeros(len(words), bool)
        for each in (each for each in known if each.master == master):
            explained |= words_in_place(layout.page(each.page).words, words, each.matrix)
        free = ~explained[phrases].all(axis=1)
        own, _ = unbroken(layout.page(page).words)
        own_phrases = LONG.phrases(next_words(own))
        ours, theirs = equal_pairs(LONG.fingerprints(LONG.shapes(own, own_phrases)), probes[free])
        # Only the words of shared phrases are looked for, so the rest of the page is not missed.
        involved, places = np.unique(own_phrases[ours], return_inverse=True)
        if len(involved) >= FEWEST_WORDS:
            shared = places.reshape(-1, LONG.length), phrases[free][theirs]
            for fit in alignments(own[involved], words, shared, perspective=False):
                if len(fit.found) >= FEWEST_WORDS:
                    yield Placement(master, page, fit.matrix)


def _phrases_either_way(words: Words) -> Ints:
    """The lines may be listed from the top down or from the bottom up."""
    orders = np.arange(len(words)), np.argsort(-words.line, kind="stable")
    both = [order[LONG.phrases(next_words(words[order]))] for order in orders]
    return np.unique(np.concatenate(both), axis=0)
