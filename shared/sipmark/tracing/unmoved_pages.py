"""The quick way to place a live page: most found pages still have their words where they were."""

from collections.abc import Collection

import numpy as np

from sipmark.fingerprints.phrases import LONG, is_uniform, next_words, unbroken, varied
from sipmark.imaging.alignment import counterparts, word_ends
from sipmark.pdf.words import Words
from sipmark.tracing.catalogue import Catalogue, MasterPage
from sipmark.tracing.locating import index_leads, index_rows
from sipmark.tracing.passages import FEWEST_WORDS
from sipmark.tracing.recognition import FEW_WORDS

_RIVAL_SHARE = 0.3  # of the likeliest page's fingerprints
_IN_PLACE = 0.97


def unmoved_pages(
    words: Words, catalogue: Catalogue, masters: Collection[str] | None
) -> list[MasterPage]:
    """The masters' pages that have these words, which are in user space, in the same places.

    It gives none if the page has any other text to speak of, or if a likely master has the words
    only in other places. All such pages are left to `locate`.
    """
    whole, _ = unbroken(words)
    if len(whole) < FEW_WORDS + FEWEST_WORDS or is_uniform(whole):
        return []
    shapes = LONG.shapes(whole, LONG.phrases(next_words(whole)))
    fingerprints = LONG.fingerprints(shapes[varied(shapes)])
    leads = list(index_leads(index_rows(fingerprints, catalogue, masters)))
    most = max((len(hits) for *_, hits in leads), default=0)
    likely = [
        MasterPage(master, page) for master, page, hits in leads if len(hits) >= _RIVAL_SHARE * most
    ]
    unmoved = [page for page in likely if _is_unmoved(words, page, catalogue)]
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
