"""Reading a master as if it were a found file, to see what it holds of other masters."""

import hashlib
import math
import time
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from contextlib import ExitStack

from sipmark.errors import SipmarkError
from sipmark.tracing.catalogue import Catalogue, IssuedCopy, MasterPage
from sipmark.tracing.examining import Examiner, picture_of
from sipmark.tracing.history import History
from sipmark.tracing.judging import presence_of
from sipmark.tracing.pages import FoundPage, pages_of
from sipmark.tracing.pictures.masters import MasterPages
from sipmark.tracing.recognition import MasterLooks
from sipmark.tracing.rendering_pages import PageRenderer
from sipmark.tracing.unpacking import FoundFile

# A tag is as sure as the highest score.
TAG_SCORE = 1000.0
# The score of a picture in which the copy's title was not found, so that nothing was measured.
NOT_PLACED = -1000.0
_SHARED_FINGERPRINTS = 2
_MOST_SUSPECTS = 8  # on one page
# In standard deviations: what the best of a page's many stretches gains by chance.
_MANY_STRETCHES = 1.5
_PAGES_AT_ONCE = 50


def mark_scores(
    master: str,
    indexes: Collection[int],
    copy: IssuedCopy,
    catalogue: Catalogue,
    passwords: Sequence[str],
) -> dict[MasterPage, float]:
    """How strongly these pages show that copy's mark. One that cannot be read is left out."""
    examiner, scores = Examiner(catalogue, passwords, [copy.master], thorough=True), {}
    with ExitStack() as opened:
        pages = [p for p in _pages(master, catalogue, passwords, opened) if p.place.page in indexes]
        examiner.read_live(pages)
        for page in pages:
            if (score := _score(page, copy, examiner)) is not None:
                scores[MasterPage(master, page.place.page)] = score
    return scores


def _score(page: FoundPage, copy: IssuedCopy, examiner: Examiner) -> float | None:
    if any(tag.number == copy.number for tag in page.tags):
        return TAG_SCORE
    pictured = not page.refusal and (page.may_picture_text or page.part.is_picture)
    if pictured and (picture := picture_of(page)) is not None:
        examiner.read_pixels(page, picture)
    if not page.examined:
        return None
    if pictured and not page.readings:
        return NOT_PLACED
    scores = (
        max(float(each.scores.max()), each.best_stretch() - _MANY_STRETCHES)
        for each in presence_of(copy, page.readings, examiner.catalogue)
    )
    return max(0.0, max(scores, default=0))


def search_master(
    master: str, catalogue: Catalogue, history: History, passwords: Sequence[str], deadline: float
) -> bool:
    """Record which pages of other masters this one shows. True once all its pages were searched.

    It goes on where the last search stopped, so a long master can be searched in several turns.
    """
    if (first := history.next_page(master)) is None:
        return True
    examiner = Examiner(catalogue, passwords, hidden=[master], thorough=True)
    with ExitStack() as opened:
        pages = _pages(master, catalogue, passwords, opened)
        if not pages or pages[0].part.refusal:
            return False
        looks = MasterLooks(opened.enter_context(MasterPages(catalogue, passwords)))
        renderer = PageRenderer(examiner, looks, math.inf)
        searched: list[FoundPage] = []
        for page in _read_live(pages[first:], examiner):
            if time.monotonic() > deadline:
                break
            if not page.refusal:
                renderer.render([page])
            searched.append(page)
        done = first + len(searched)
        found = [(page.place.page, shown) for page in searched for shown in _shown(page, looks)]
        history.keep_search(master, done if done < len(pages) else None, found)
        return done == len(pages)


def locked_suspects(hits: Counter[MasterPage], looks: MasterLooks) -> set[MasterPage]:
    """The pages of locked masters that a picture may show, going by its hits in the index.

    A page of text is found by its layout. Any other takes the master's pixels to compare.
    """
    likeliest = hits.most_common(_MOST_SUSPECTS)
    alike = (page for page, count in likeliest if count >= _SHARED_FINGERPRINTS)
    return {page for page in alike if not looks.opens(page.master) and looks.layout(page).few_gaps}


def _shown(page: FoundPage, looks: MasterLooks) -> set[MasterPage]:
    """A later trace may open a master that is locked now, and the search is not repeated."""
    return page.sighted | (locked_suspects(page.index_hits, looks) if page.pixels_read else set())


def _read_live(pages: Sequence[FoundPage], examiner: Examiner) -> Iterator[FoundPage]:
    for first in range(0, len(pages), _PAGES_AT_ONCE):
        examiner.read_live(some := pages[first : first + _PAGES_AT_ONCE])
        yield from some


def _pages(
    master: str, catalogue: Catalogue, passwords: Sequence[str], opened: ExitStack
) -> list[FoundPage]:
    try:
        with (file := catalogue.master_file(master)).open("rb") as content:
            if hashlib.file_digest(content, "sha256").hexdigest() != master:
                return []
    except (SipmarkError, OSError):
        return []
    return pages_of(opened.enter_context(FoundFile(file, passwords)))
