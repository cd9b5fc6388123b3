"""Keeping out a master that was made from someone's copy: its own copies would accuse them."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from pathlib import Path

from sipmark.errors import MarkedMasterError
from sipmark.marking.preparing import Prepared
from sipmark.survey.layout import Layout
from sipmark.tracing.catalogue import Catalogue
from sipmark.tracing.examining import Examiner
from sipmark.tracing.pages import pages_of, picture_of, spread
from sipmark.tracing.scoring import passing_scores
from sipmark.tracing.unpacking import FoundFile

_MOST_PROBES = 20_000
_FAMILIAR_SHARE = 0.3  # of a page's fingerprints
_PAGES_READ, _PAGES_RENDERED = 4, 2


def refuse_if_marked(
    master: Path, prepared: Prepared, catalogue: Catalogue, passwords: Sequence[str]
) -> None:
    """Trace a sample of the pages that could be a copy's: those the index knows, and pictures.

    This is an early warning. What the sample misses is found when a trace would name someone.
    """
    pictures = prepared.layout.few_gaps.nonzero()[0].tolist()
    sample = {
        index
        for suspects in (_familiar(prepared, catalogue), pictures)
        for index in spread(suspects)[:_PAGES_READ]
    }
    examiner = Examiner(catalogue, passwords)
    with FoundFile(master, passwords) as file:
        every = pages_of(file)
        # Attachments go into every copy as they are.
        attached = [page for page in every if page.part.first_page and page.index < _PAGES_READ]
        chosen = [page for page in every if page.place.page in sample or page in attached]
        pages = examiner.read_live(chosen)
        tagged = any(tag.master for page in pages for tag in page.tags)
        # Rendering is slow, so it is for titles that could be pictures of a copy as a whole.
        if not tagged and _share_of_pictures(prepared.layout) > 0.5:
            pictured = [at for at, page in enumerate(pages) if page.artwork.may_show_text]
            for at in spread(pictured)[:_PAGES_RENDERED]:
                if (picture := picture_of(pages[at])) is not None:
                    pages[at] = examiner.read_pixels(pages[at], picture)
    readings = (reading for page in pages for reading in page.readings)
    if tagged or passing_scores(readings, catalogue)[0]:
        raise MarkedMasterError(
            "It carries the mark of an issued copy, so its copies would accuse that recipient too",
            "Mark the original instead; `sipmark trace` says which copy this is.",
        )


def _share_of_pictures(layout: Layout) -> float:
    """Of the pages. The words of a scan are ink, or only the text that OCR laid over it."""
    pictures = layout.word_counts == 0
    for index in layout.few_gaps.nonzero()[0].tolist():
        page = layout.page(index)
        pictures[index] |= bool(page.images or page.scanned_gaps)
    return float(pictures.mean())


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
