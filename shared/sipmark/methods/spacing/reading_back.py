"""Whether an issued file's gaps have their levels, judged from the stored layout alone.

Each gap that should clearly have grown or shrunk votes by the way that it has gone.
"""

from collections.abc import Iterator

import numpy as np

from sipmark.arrays import Bools, Floats, Ints
from sipmark.methods.method import CopyFile, read_back_pages
from sipmark.methods.spacing.live_text import agreement, centred_in_runs, gap_growth
from sipmark.pdf.open.viewing import live_words, page_matrix, upright
from sipmark.survey.gaps import run_starts
from sipmark.survey.layout import PageLayout

_SURE = 5  # standard deviations by which the votes in favour end the reading
_UNMOVED = 0.002  # ems; a gap that has changed less does not vote
_MOST_PAGES = 50  # spread over the title; only a file that lacks its mark is read so far
_EM_PIXELS, _MOST_PIXELS = 24, 3000  # at which a scan is compared, and along its longer side


def has_levels(copy: CopyFile, levels: Ints | Bools) -> bool:
    lead = votes = 0
    for page, gaps, growth in _measured(copy):
        agreeing = agreement(page, gaps, growth, levels[page.first_gap + gaps])
        cast = np.sign(agreeing[abs(agreeing) > _UNMOVED])
        lead, votes = lead + int(cast.sum()), votes + len(cast)
        if lead > _SURE * votes**0.5:
            return True
    return 2 * lead > votes  # a short title has too few gaps to be sure


def _measured(copy: CopyFile) -> Iterator[tuple[PageLayout, Ints, Floats]]:
    """Live text comes first, as it costs least."""
    layout = copy.layout
    ranked = read_back_pages(layout, copy.document.page_count)
    scanned = layout.scanned_gaps if len(layout.scanned_gaps) else 0 * layout.gap_counts
    for index in _spread(ranked, layout.gap_counts - scanned):
        page, shown = layout.page(index).live(), upright(copy.document, index)
        yield page, *gap_growth(page, live_words(shown), page_matrix(shown))
    for index in _spread(ranked, scanned):
        yield layout.page(index), *_growth_in_scan(copy, index)


def _spread(pages: list[int], gap_counts: Ints) -> list[int]:
    with_gaps = [index for index in pages if gap_counts[index]]
    return with_gaps[:: len(with_gaps) // _MOST_PAGES + 1]


def _growth_in_scan(copy: CopyFile, index: int) -> tuple[Ints, Floats]:
    # OpenCV is slow to load, and only scans need it.
    from sipmark.imaging.registration import Registered
    from sipmark.imaging.rendering import render_master
    from sipmark.methods.spacing.picture_reading import moves_by_pixels

    page = copy.layout.page(index)
    left, bottom, right, top = page.box
    em = float(np.median(page.words.em[page.gaps]))
    scale = min(_EM_PIXELS / em, _MOST_PIXELS / max(right - left, top - bottom))
    (master, to_pixels), (picture, _) = (
        render_master(document[index], page.box, scale)
        for document in (copy.open_master(), copy.document)
    )
    if master.shape != picture.shape:
        return np.empty(0, int), np.empty(0)
    view = Registered(master, picture, np.ones(master.shape, bool), to_pixels, to_pixels)
    moves, variance = moves_by_pixels(view, page)
    gaps = np.isfinite(variance[page.gaps] + variance[page.gaps + 1]).nonzero()[0]
    growth = (moves[page.gaps + 1] - moves[page.gaps])[gaps]
    return gaps, centred_in_runs(growth, run_starts(page.gaps).cumsum()[gaps])
