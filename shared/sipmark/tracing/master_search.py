"""Reading a master as if it were a found file, to see what it holds of other masters."""

import math
import time
from collections.abc import Collection, Iterator, Sequence
from contextlib import ExitStack

from sipmark.errors import SipmarkError
from sipmark.tracing.catalogue import Catalogue
from sipmark.tracing.examining import Examiner, picture_of
from sipmark.tracing.history import History
from sipmark.tracing.judging import presence_of
from sipmark.tracing.pages import FoundPage, pages_of
from sipmark.tracing.pictures.masters import MasterPages
from sipmark.tracing.recognition import MasterLooks
from sipmark.tracing.rendering_pages import PageRenderer
from sipmark.tracing.unpacking import FoundFile
from sipmark.tracing.verdict import MasterPage

# A tag is as sure as the highest score.
TAG_SCORE = 1000.0
_PAGES_AT_ONCE = 50


def mark_scores(
    master: str,
    indexes: Collection[int],
    number: int,
    catalogue: Catalogue,
    passwords: Sequence[str],
) -> dict[MasterPage, float]:
    """How strongly these pages show that copy's mark. One that cannot be read is left out."""
    copy, scores = catalogue.copy(number), {}
    if copy is None:
        return {}
    examiner = Examiner(catalogue, passwords, [copy.master], thorough=True)
    with ExitStack() as opened:
        pages = [p for p in _pages(master, catalogue, passwords, opened) if p.place.page in indexes]
        examiner.read_live(pages)
        for page in pages:
            score = TAG_SCORE * any(tag.number == number for tag in page.tags)
            pictured = not page.refusal and (page.may_picture_text or page.part.is_picture)
            if pictured and not score and (picture := picture_of(page)) is not None:
                examiner.read_pixels(page, picture)
            if score or page.examined:
                measured = [
                    each.scores.max() for each in presence_of(copy, page.readings, catalogue)
                ]
                scores[MasterPage(master, page.place.page)] = float(max([score, *measured]))
    return scores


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
        found = [(page.place.page, shown) for page in searched for shown in page.sighted]
        history.keep_search(master, done if done < len(pages) else None, found)
        return done == len(pages)


def _read_live(pages: Sequence[FoundPage], examiner: Examiner) -> Iterator[FoundPage]:
    for first in range(0, len(pages), _PAGES_AT_ONCE):
        examiner.read_live(some := pages[first : first + _PAGES_AT_ONCE])
        yield from some


def _pages(
    master: str, catalogue: Catalogue, passwords: Sequence[str], opened: ExitStack
) -> list[FoundPage]:
    try:
        file = catalogue.master_file(master)
    except (SipmarkError, OSError):
        return []
    return pages_of(opened.enter_context(FoundFile(file, passwords)))
