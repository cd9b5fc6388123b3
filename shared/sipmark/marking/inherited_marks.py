"""Keeping out a master that was made from someone's copy: its own copies would accuse them."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from pathlib import Path

from sipmark.errors import RefusedError
from sipmark.marking.preparing import Prepared
from sipmark.pdf.viewing import view_pdf
from sipmark.tracing.catalogue import Catalogue
from sipmark.tracing.found_pdf import FoundPdf, Search
from sipmark.tracing.judging import Observations, judge
from sipmark.tracing.trace import spread

_MOST_PROBES = 20_000
_FAMILIAR_SHARE = 0.3  # of a page's fingerprints
_PAGES_READ, _PAGES_RENDERED = 4, 2


def refuse_if_marked(
    master: Path, prepared: Prepared, catalogue: Catalogue, passwords: Sequence[str]
) -> None:
    """Trace a sample of the pages that could be a copy's: those the index knows, and pictures."""
    pictures = prepared.layout.tinted.nonzero()[0].tolist()
    suspects = [
        spread(pages, _PAGES_READ)[0] for pages in (_familiar(prepared, catalogue), pictures)
    ]
    if not any(suspects):
        return
    seen = Observations()
    with view_pdf(master, passwords) as document:
        found = FoundPdf(master, document, Search(catalogue, None, passwords), seen)
        found.read_objects()
        for index in {*suspects[0], *suspects[1]}:
            found.read_page(index)
        # Rendering is slow, so it is for titles that could be pictures of a copy as a whole.
        wordless = prepared.layout.word_counts == 0
        if not seen.tags and wordless.mean() > 0.5:
            for index in spread(found.pictorial, _PAGES_RENDERED)[0]:
                found.read_pixels(index)
    if judge(seen, catalogue):
        raise RefusedError(
            "It carries the mark of an issued copy, so its copies would accuse that recipient too",
            "Mark the original instead; `sipmark trace` says which copy this is.",
        )


def _familiar(prepared: Prepared, catalogue: Catalogue) -> list[int]:
    step = max(4, len(prepared.fingerprints[0]) // _MOST_PROBES)
    fingerprints, pages = (column[::step].tolist() for column in prepared.fingerprints)
    holders = defaultdict(list)
    for fingerprint, page in zip(fingerprints, pages, strict=True):
        holders[fingerprint].append(page)
    shared = Counter(
        (page, posting.master, posting.page)
        for posting in catalogue.postings(list(holders))
        for page in holders[posting.fingerprint]
    )
    probed = Counter(pages)
    return sorted(
        {page for (page, *_), hits in shared.items() if hits >= _FAMILIAR_SHARE * probed[page]}
    )
