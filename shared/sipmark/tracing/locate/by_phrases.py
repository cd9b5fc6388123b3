"""Finding the masters' pages in a found page's words, by the proportions of their widths."""

from collections.abc import Collection
from itertools import islice, repeat

import numpy as np

from sipmark.arrays import Ints
from sipmark.fingerprints.phrases import LONG, SHORT, Phrasing, next_words, unbroken, varied
from sipmark.fingerprints.rows import every_phrase
from sipmark.imaging.alignment import Alignment, alignments, equal_pairs
from sipmark.pdf.words import Words
from sipmark.tracing.catalogue import Catalogue, Posting
from sipmark.tracing.locate.candidates import (
    MOST_IN_A_PICTURE,
    MOST_PLACEMENTS,
    Candidate,
    PageHit,
    best_placements,
    check_each,
    look_up,
)
from sipmark.tracing.verdict import Placement

# Standard errors of a word's width, in mean widths. Larger ones would only add probes.
LIVE_NOISE = 0.004
PICTURE_NOISE = 0.035
# Another edition's page, or a repeated one, counts if it explains this share of what the best does.
RIVAL_WORDS_SHARE = 0.6

# A picture of more words than this shares many phrases with its page, which so comes early.
_MANY_WORDS = 150
# The candidates that may fail before the search ends: as a rule, and for such a picture.
_MOST_MISSES, _MOST_MISSES_IF_MANY = 12, 4
# Words are explained already if their page shared over three times a candidate's fingerprints.
_OUTVOTED = 0.3
_FEWEST_VARIED = 16  # with more varied phrases than this, the others are not looked up
_MOST_PROBES = 60_000  # in one look-up, which bounds its time; more are thinned evenly


def locate(
    words: Words,
    catalogue: Catalogue,
    masters: Collection[str] | None = None,
    *,
    pictured: bool = False,
) -> list[Placement]:
    """Every master's page in these words, the best first.

    The words may be in any frame, with their lines from the top down or from the bottom up.
    `pictured` words were measured in a picture: roughly, perhaps in perspective, top down.
    """
    hits = phrase_hits(words, catalogue, masters, pictured)
    most = MOST_IN_A_PICTURE if pictured else MOST_PLACEMENTS
    return best_placements(hits, len(words), RIVAL_WORDS_SHARE, most)


def phrase_hits(
    words: Words, catalogue: Catalogue, masters: Collection[str] | None, pictured: bool
) -> list[PageHit]:
    if pictured:
        return _search(LONG, words, catalogue, masters, pictured, [])
    for ordered in (words, words[np.argsort(-words.line, kind="stable")]):
        hits = _search(LONG, ordered, catalogue, masters, pictured, [])
        unexplained = len(words) - max((len(hit.explained) for hit in hits), default=0)
        if unexplained >= max(SHORT.length, len(words) // 10):
            hits = _search(SHORT, ordered, catalogue, masters, pictured, hits)
        if hits:
            break
    return hits


def _search(
    phrasing: Phrasing,
    words: Words,
    catalogue: Catalogue,
    masters: Collection[str] | None,
    pictured: bool,
    known: list[PageHit],
) -> list[PageHit]:
    """The known hits, and those that this phrasing adds."""
    noise = PICTURE_NOISE if pictured else LIVE_NOISE
    phrases = phrasing.phrases(next_words(words))
    shapes = phrasing.shapes(words, phrases)
    if (telling := varied(shapes)).sum() > _FEWEST_VARIED:
        phrases, shapes = phrases[telling], shapes[telling]
    probes, probed = phrasing.probes(shapes, noise)
    thinned = slice(None, None, 1 + len(probes) // _MOST_PROBES)
    probes, phrases = probes[thinned], phrases[probed[thinned]]
    placed = {hit.placement.master_page for hit in known}
    best_votes = np.zeros(len(words))
    for hit in known:
        best_votes[hit.explained] = np.inf
    many = pictured and len(words) > _MANY_WORDS
    fewest_shared = 4 if many else 2 if pictured else 1

    def check(candidate: Candidate) -> list[PageHit] | None:
        master, page, votes = candidate.master, candidate.page, len(candidate.shared)
        middles = phrases[np.isin(probes, candidate.shared), phrasing.length // 2]
        if (votes < _OUTVOTED * best_votes[middles]).all() or not catalogue.layouts(master):
            return None
        fits: list[Alignment] = []
        for layout in catalogue.layouts(master).values():
            own, _ = unbroken(layout.page(page).words)
            own_phrases = phrasing.phrases(next_words(own))
            ours, probe = _shared(phrasing.fingerprints(phrasing.shapes(own, own_phrases)), probes)
            if len(ours) < fewest_shared:
                continue
            shared = own_phrases[ours], phrases[probe]
            if fits := list(alignments(own, words, shared, perspective=pictured)):
                break
        for fit in fits:
            best_votes[fit.found] = np.maximum(best_votes[fit.found], votes)
        return [PageHit(Placement(master, page, fit.matrix), fit.found) for fit in fits]

    more = _unindexed_rows(probes, catalogue, masters) if pictured and masters else []
    return known + check_each(
        (c for c in look_up(probes, catalogue, masters, more) if c.master_page not in placed),
        check,
        catalogue,
        most_misses=_MOST_MISSES_IF_MANY if many else _MOST_MISSES,
        most_hits=MOST_PLACEMENTS - len({hit.placement.matrix.tobytes() for hit in known}),
    )


def _shared(fingerprints: Ints, probes: Ints) -> tuple[Ints, Ints]:
    """Pair phrases with probes. Those that recur, as in dot leaders, count only if all do."""
    ours, probe = equal_pairs(fingerprints, probes, most=16)
    _, which, counts = np.unique(fingerprints, return_inverse=True, return_counts=True)
    repeats = counts[which][ours]
    rarest = repeats == repeats.min(initial=len(fingerprints))
    return ours[rarest], probe[rarest]


def _unindexed_rows(probes: Ints, catalogue: Catalogue, masters: Collection[str]) -> list[Posting]:
    """The rows that these masters would have if the index held every phrase, and not just some."""
    rows: list[Posting] = []
    for master in masters:
        for layout in islice(catalogue.layouts(master).values(), 1):
            fingerprints, pages = every_phrase(layout)
            hit = np.isin(fingerprints, probes)
            rows += map(Posting, fingerprints[hit].tolist(), repeat(master), pages[hit].tolist())
    return rows
