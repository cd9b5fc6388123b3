"""Placing the live text of a PDF's page: quickly if it has not moved, or else by a search."""

from collections.abc import Collection, Sequence

import numpy as np
import pymupdf

from sipmark.fingerprints.phrases import LONG, is_uniform, next_words, unbroken, varied
from sipmark.imaging.alignment import counterparts, word_ends
from sipmark.pdf.words import Words
from sipmark.tracing.catalogue import Catalogue, MasterPage
from sipmark.tracing.locate.by_phrases import RIVAL_WORDS_SHARE, phrase_hits
from sipmark.tracing.locate.candidates import best_placements, look_up
from sipmark.tracing.locate.passages import FEWEST_WORDS
from sipmark.tracing.recognition import FEW_WORDS
from sipmark.tracing.verdict import Placement

# A master with this share of the likeliest page's fingerprints must be unmoved too, since the
# quick way would otherwise overlook it.
_LIKELY_SHARE = 0.3
_IN_PLACE = 0.97  # of an unmoved page's words; the few others may have been edited
_NEARLY_ALL = 0.9  # of the words of a uniform page, of which a part would fit any page set alike


def unmoved_pages(
    words: Words, catalogue: Catalogue, masters: Collection[str] | None
) -> list[MasterPage]:
    """The masters' pages that have these words, which are in user space, in the same places.

    It gives none if the page has any other text to speak of, or if a likely master has the words
    only in other places. All such pages are left to `locate_page`.
    """
    whole, _ = unbroken(words)
    if len(whole) < FEW_WORDS + FEWEST_WORDS or is_uniform(whole):
        return []
    shapes = LONG.shapes(whole, LONG.phrases(next_words(whole)))
    fingerprints = LONG.fingerprints(shapes[varied(shapes)])
    candidates = look_up(fingerprints, catalogue, masters)
    most = max((len(each.shared) for each in candidates), default=0)
    likely = [each for each in candidates if len(each.shared) >= _LIKELY_SHARE * most]
    unmoved = [c.master_page for c in likely if _is_unmoved(words, c.master_page, catalogue)]
    is_settled = {page.master for page in likely} == {page.master for page in unmoved}
    return unmoved if is_settled else []


def _is_unmoved(words: Words, page: MasterPage, catalogue: Catalogue) -> bool:
    for layout in catalogue.layouts(page.master).values():
        own = layout.page(page.page).words
        if _IN_PLACE * len(own) <= len(words) < len(own) + FEWEST_WORDS:
            alike = len(np.unique(counterparts(word_ends(own), word_ends(words), own.em)[1]))
            if alike >= _IN_PLACE * len(own) and len(words) - alike < FEWEST_WORDS:
                return True
    return False


def locate_page(
    page: pymupdf.Page,
    words: Words,
    catalogue: Catalogue,
    masters: Collection[str] | None = None,
    passwords: Sequence[str] = (),
) -> list[Placement]:
    """The masters' pages in an upright page's words. It is rendered if they will not do.

    Full lines of equally wide letters fit any page that is set alike. So on such a page the words
    are believed only if nearly all of them are explained.
    """
    hits = phrase_hits(words, catalogue, masters, pictured=False)
    if not is_uniform(words):
        return best_placements(hits, len(words), RIVAL_WORDS_SHARE)
    placements = best_placements(hits, len(words), _NEARLY_ALL)
    if any(len(hit.explained) >= _NEARLY_ALL * len(words) for hit in hits):
        return placements
    # OpenCV is slow to load, and most found PDFs never need it.
    from sipmark.tracing.locate.by_features import place_live_page

    return place_live_page(page, catalogue, masters, passwords) or placements
