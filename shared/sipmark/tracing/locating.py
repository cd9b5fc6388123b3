"""Find the masters' pages that lie in a found page's words."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice, repeat

import numpy as np
import pymupdf

from sipmark.arrays import Ints
from sipmark.fingerprints.phrases import (
    LONG,
    SHORT,
    Phrasing,
    is_uniform,
    next_words,
    unbroken,
    varied,
)
from sipmark.fingerprints.rows import every_phrase
from sipmark.imaging.alignment import Alignment, alignments, equal_pairs
from sipmark.pdf.words import Words
from sipmark.tracing.catalogue import Catalogue, Posting
from sipmark.tracing.verdict import Placement

# Standard errors of a word's width, in mean widths.
LIVE_NOISE = 0.004
PICTURE_NOISE = 0.035

MOST_PLACEMENTS = 64
_MOST_FALSE_LEADS, _FEW_FALSE_LEADS = 12, 4
_MANY_WORDS = 150
_FEWEST_VARIED = 16
_MOST_PROBES = 60_000
# Another edition's page, or a repeated one, counts if it explains this share of what the best does.
_RIVAL_SHARE = 0.6
_NEARLY_ALL = 0.9


@dataclass(frozen=True, eq=False)
class Find:
    placement: Placement
    explained: Ints  # the found words, or features, that have a counterpart in the page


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
    return best_placements(_finds(words, catalogue, masters, pictured), len(words))


def locate_page(
    page: pymupdf.Page,
    words: Words,
    catalogue: Catalogue,
    masters: Collection[str] | None = None,
    passwords: Sequence[str] = (),
) -> list[Placement]:
    """As `locate`, for the live words of an upright page, which is rendered if they will not do.

    Full lines of equally wide letters fit any page that is set alike. So on such a page the words
    are believed only if nearly all of them are explained.
    """
    finds = _finds(words, catalogue, masters, pictured=False)
    if not is_uniform(words):
        return best_placements(finds, len(words))
    placements = best_placements(finds, len(words), _NEARLY_ALL)
    if any(len(find.explained) >= _NEARLY_ALL * len(words) for find in finds):
        return placements
    # OpenCV is slow to load, and most found PDFs never need it.
    from sipmark.tracing.pictures.by_features import place_live_page

    return place_live_page(page, catalogue, masters, passwords) or placements


def _finds(
    words: Words, catalogue: Catalogue, masters: Collection[str] | None, pictured: bool
) -> list[Find]:
    if pictured:
        return _search(LONG, words, catalogue, masters, pictured, [])
    for ordered in (words, words[np.argsort(-words.line, kind="stable")]):
        finds = _search(LONG, ordered, catalogue, masters, pictured, [])
        unexplained = len(words) - max((len(find.explained) for find in finds), default=0)
        if unexplained >= max(SHORT.length, len(words) // 10):
            finds = _search(SHORT, ordered, catalogue, masters, pictured, finds)
        if finds:
            break
    return finds


def best_placements(finds: list[Find], count: int, share: float = _RIVAL_SHARE) -> list[Placement]:
    """Drop the pages that explain less than `share` of what a rival does. The best come first.

    `count` is how many words or features were found.
    """
    most = np.zeros(count)
    placements = []
    for find in sorted(finds, key=lambda find: -len(find.explained)):
        if len(find.explained) >= share * np.median(most[find.explained]):
            placements.append(find.placement)
            most[find.explained] = np.maximum(most[find.explained], len(find.explained))
    return placements[:MOST_PLACEMENTS]


def _search(
    phrasing: Phrasing,
    words: Words,
    catalogue: Catalogue,
    masters: Collection[str] | None,
    pictured: bool,
    known: list[Find],
) -> list[Find]:
    """Add to the known finds by following the index's leads, the strongest first."""
    noise = PICTURE_NOISE if pictured else LIVE_NOISE
    phrases = phrasing.phrases(next_words(words))
    shapes = phrasing.shapes(words, phrases)
    if (telling := varied(shapes)).sum() > _FEWEST_VARIED:
        phrases, shapes = phrases[telling], shapes[telling]
    probes, probed = phrasing.probes(shapes, noise)
    thinned = slice(None, None, 1 + len(probes) // _MOST_PROBES)
    probes, phrases = probes[thinned], phrases[probed[thinned]]
    finds = list(known)
    placed = {(find.placement.master, find.placement.page) for find in known}
    best_votes = np.zeros(len(words))
    for find in known:
        best_votes[find.explained] = np.inf
    # A picture of many words shares many phrases with its page, which so comes among the first.
    many = pictured and len(words) > _MANY_WORDS
    patience = _FEW_FALSE_LEADS if many else _MOST_FALSE_LEADS
    fewest_shared = 4 if many else 2 if pictured else 1
    false_leads = 0
    postings = index_rows(probes, catalogue, masters)
    if pictured and masters:
        postings += _unindexed_rows(probes, catalogue, masters)
    for master, page, hits in index_leads(postings):
        middles = phrases[np.isin(probes, hits), phrasing.length // 2]
        if (master, page) in placed or (len(hits) < 0.3 * best_votes[middles]).all():
            continue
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
            finds.append(Find(Placement(master, page, fit.matrix), fit.found))
            best_votes[fit.found] = np.maximum(best_votes[fit.found], len(hits))
        false_leads += not fits
        if false_leads == patience or len(finds) >= MOST_PLACEMENTS:
            break
    return finds


def _shared(fingerprints: Ints, probes: Ints) -> tuple[Ints, Ints]:
    """Pair phrases with probes. Those that recur, as in dot leaders, count only if all do."""
    ours, probe = equal_pairs(fingerprints, probes, most=16)
    _, which, counts = np.unique(fingerprints, return_inverse=True, return_counts=True)
    repeats = counts[which][ours]
    rarest = repeats == repeats.min(initial=len(fingerprints))
    return ours[rarest], probe[rarest]


def index_rows(
    probes: Ints, catalogue: Catalogue, masters: Collection[str] | None
) -> list[Posting]:
    rows = catalogue.postings(np.unique(probes).tolist()) if len(probes) else ()
    return [row for row in rows if masters is None or row.master in masters]


def _unindexed_rows(probes: Ints, catalogue: Catalogue, masters: Collection[str]) -> list[Posting]:
    """The rows that these masters would have if the index held every phrase, and not just some."""
    rows: list[Posting] = []
    for master in masters:
        for layout in islice(catalogue.layouts(master).values(), 1):
            fingerprints, pages = every_phrase(layout)
            hit = np.isin(fingerprints, probes)
            rows += map(Posting, fingerprints[hit].tolist(), repeat(master), pages[hit].tolist())
    return rows


def index_leads(rows: list[Posting]) -> Iterator[tuple[str, int, list[int]]]:
    """Each page with its fingerprints, the likeliest page first. A rare fingerprint weighs more."""
    hits: dict[tuple[str, int], list[int]] = defaultdict(list)
    holders: dict[int, int] = defaultdict(int)
    for fingerprint, master, page in dict.fromkeys(rows):
        hits[master, page].append(fingerprint)
        holders[fingerprint] += 1
    weights = {page: sum(holders[hit] ** -0.5 for hit in sorted(hits[page])) for page in hits}
    for master, page in sorted(hits, key=lambda page: (-weights[page], page)):
        yield master, page, hits[master, page]
