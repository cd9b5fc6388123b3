"""Reading a master as if it were a found file, to see what it holds of other masters."""

import hashlib
import math
import time
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from contextlib import ExitStack

import pymupdf

from sipmark.arrays import Bytes
from sipmark.errors import SipmarkError
from sipmark.pdf.words import Words
from sipmark.tracing.catalogue import Catalogue, History, IndexView, IssuedCopy, MasterPage
from sipmark.tracing.editions import look_the_same
from sipmark.tracing.examining import Examiner, Paint
from sipmark.tracing.locate.passages import locate_passages, pictured_passages
from sipmark.tracing.pages import Artwork, ExaminedPage, FoundPage, pages_of, picture_of
from sipmark.tracing.recognition import MasterPages, MasterThumbnails
from sipmark.tracing.rendering import PageRenderer
from sipmark.tracing.scoring import scores_of
from sipmark.tracing.unpacking import FoundFile
from sipmark.tracing.verdict import Placement

# A tag is as sure as the highest score.
TAG_SCORE = 1000.0
# The score of a picture in which the copy's title was not found, so that nothing was measured.
NOT_PLACED = -1000.0
# Fingerprints that make a locked master's page a suspect. One is often shared by chance.
_SHARED_FINGERPRINTS = 2
_MOST_SUSPECTS = 8  # on one page; each of them sets the page aside while it stays locked
# In standard deviations: what the best of a page's many stretches gains by chance.
_MANY_STRETCHES = 1.5
_PAGES_AT_ONCE = 50  # whose text is read between two looks at the clock
# Images on this share of a master's page are read. It is tiny, as a facsimile may be a thumbnail.
_FIGURE = 0.005
_MOST_ROUNDS = 6  # of hiding what was found. Each costs another reading of the picture.


class _MasterExaminer(Examiner):
    """It also looks for short passages, and into the figures of a page whose text it knows."""

    def read_pixels(self, page: ExaminedPage, picture: Bytes) -> ExaminedPage:
        """After the whole picture, look for masters that only a part of it is from."""
        page = super().read_pixels(page, picture)
        hidden, found = set(self._hidden), page.in_pixels or ()
        latest = found
        # Another edition of this very page fits better, and so hides them.
        for _ in range(_MOST_ROUNDS):
            if not latest or self.masters is not None:
                break
            hidden |= {placement.master for placement in latest}
            page, latest = self._read_picture(page, picture, None, hidden)
        if page.artwork.is_whole_page:
            index = IndexView(self.catalogue, self._hidden).as_catalogue()
            for master, passage in pictured_passages(picture, index, self.masters, list({*found})):
                page, _ = self._read_picture(page, passage, [master], self._hidden)
        return page

    def _passages(
        self,
        words: Words,
        index: Catalogue,
        masters: Collection[str] | None,
        known: Sequence[Placement],
    ) -> tuple[Placement, ...]:
        return tuple(locate_passages(words, index, masters, known))

    def _artwork(self, page: ExaminedPage, shown: pymupdf.Page, word_count: int) -> Artwork:
        paint = Paint.on(shown, word_count)
        # Where another title's tag is, its page may be drawn in small.
        has_stray_tag = any(not (t.of_file or page.pages_of(t.master or "")) for t in page.tags)
        if has_stray_tag or paint.is_whole_page or paint.is_outlined:
            return Artwork(may_show_text=True, is_whole_page=paint.is_whole_page)
        figures = tuple(box for box in paint.images if not box.is_empty)
        return Artwork(may_show_text=paint.covered > _FIGURE, figures=figures)


def mark_scores(
    master: str,
    indexes: Collection[int],
    copy: IssuedCopy,
    catalogue: Catalogue,
    passwords: Sequence[str],
) -> dict[MasterPage, float]:
    """How strongly these pages show that copy's mark. One that cannot be read is left out."""
    examiner, scores = _MasterExaminer(catalogue, passwords, [copy.master]), {}
    with ExitStack() as opened:
        pages = [p for p in _pages(master, catalogue, passwords, opened) if p.place.page in indexes]
        for page in examiner.read_live(pages):
            if (score := _score(page, copy, examiner)) is not None:
                scores[MasterPage(master, page.place.page)] = score
    return scores


def _score(page: ExaminedPage, copy: IssuedCopy, examiner: Examiner) -> float | None:
    if any(tag.number == copy.number for tag in page.tags):
        return TAG_SCORE
    pictured = page.has_pixels_to_read
    if pictured and (picture := picture_of(page)) is not None:
        page = examiner.read_pixels(page, picture)
    if not page.is_complete:
        return None
    if pictured and not any(each.placement.master == copy.master for each in page.readings):
        return NOT_PLACED
    scores = (
        max(float(each.scores.max()), each.best_stretch() - _MANY_STRETCHES)
        for each in scores_of(copy, page.readings, examiner.catalogue)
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
    examiner = _MasterExaminer(catalogue, passwords, hidden=[master])
    with ExitStack() as opened:
        pages = _pages(master, catalogue, passwords, opened)
        if not pages or pages[0].part.refusal:
            return False
        master_pages = opened.enter_context(MasterPages(catalogue, passwords))
        thumbnails = MasterThumbnails(master_pages)
        renderer = PageRenderer(examiner, thumbnails, math.inf, reads_all_pixels=True)
        searched: list[ExaminedPage] = []
        for page in _read_live(pages[first:], examiner):
            if time.monotonic() > deadline:
                break
            searched += [page] if page.refusal else renderer.render([page])
        done = first + len(searched)
        found = [
            (page.place.page, shown)
            for page in searched
            for shown in _shown(page, catalogue, thumbnails)
            if not _is_as_published(page, master, shown, master_pages)
        ]
        history.keep_search(master, done if done < len(pages) else None, found)
        return done == len(pages)


def lost_suspects(hits: Counter[MasterPage], catalogue: Catalogue) -> set[MasterPage]:
    """The pages that the index suggests, and that no finder can check as their layout is lost."""
    alike = (page for page, count in hits.items() if count >= _SHARED_FINGERPRINTS)
    return {page for page in alike if not catalogue.layouts(page.master)}


def locked_suspects(
    hits: Counter[MasterPage], catalogue: Catalogue, thumbnails: MasterThumbnails
) -> set[MasterPage]:
    """The pages of locked masters that a picture may show, going by its hits in the index.

    A page of text is found by its layout. Any other takes the master's pixels to compare.
    """
    # Editions have as many hits as each other, so the limit must not choose among them.
    least = min((count for _, count in hits.most_common(_MOST_SUSPECTS)), default=0)
    alike = {page for page, count in hits.items() if count >= max(least, _SHARED_FINGERPRINTS)}
    return (lost := lost_suspects(hits, catalogue)) | {
        page
        for page in alike - lost
        if not thumbnails.opens(page.master) and thumbnails.layout(page).few_gaps
    }


def _shown(
    page: ExaminedPage, catalogue: Catalogue, thumbnails: MasterThumbnails
) -> set[MasterPage]:
    """A later trace may read a master that this one cannot, and the search is not repeated."""
    if page.in_pixels is None:
        return {*page.sighted, *lost_suspects(page.index_hits, catalogue)}
    return {*page.sighted, *locked_suspects(page.index_hits, catalogue, thumbnails)}


def _is_as_published(
    page: ExaminedPage, master: str, shown: MasterPage, master_pages: MasterPages
) -> bool:
    """Whether this master's page is the other's own, with no mark, as in any new edition.

    Recording those would take a row for every pair of editions, and the index has them anyway.
    """
    live = (r for r in page.readings if r.placement.master_page == shown and not r.is_of_picture)
    if page.tags or page.part.is_attached or any(reading.shows_marks for reading in live):
        return False
    has_layouts = all(map(master_pages.catalogue.layouts, (master, shown.master)))
    return has_layouts and look_the_same(master_pages, MasterPage(master, page.index), shown)


def _read_live(pages: Sequence[FoundPage], examiner: Examiner) -> Iterator[ExaminedPage]:
    for first in range(0, len(pages), _PAGES_AT_ONCE):
        yield from examiner.read_live(pages[first : first + _PAGES_AT_ONCE])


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
