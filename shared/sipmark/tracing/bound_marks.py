"""The marks that are bound to found pages: how many a copy has there, and reading them for a tag.

This module gathers the facts. What they mean for a verdict is rule 4 in `attribution`.
"""

import random
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache
from itertools import chain, islice, product

import numpy as np

from sipmark.arrays import Bytes
from sipmark.formats.omissions import Omissions
from sipmark.imaging.transforms import scaling
from sipmark.pdf.open.viewing import VIEWER_ERRORS, live_words, page_matrix
from sipmark.tracing.attribution import Room
from sipmark.tracing.catalogue import Catalogue, IssuedCopy, MasterPage
from sipmark.tracing.examining import Examiner
from sipmark.tracing.pages import ExaminedPage, picture_of
from sipmark.tracing.recognition import MasterThumbnails, Thumbnail
from sipmark.tracing.rendering import with_backgrounds
from sipmark.tracing.scoring import Mark, Scores, scores_of
from sipmark.tracing.verdict import PagePlace, PicturePlacement, Placement, Reading

# Tagged pages that are tested before the others are taken to be as issued. Each costs about as
# much as a screenshot. If half of a file is not the copy's, three miss that one time in eight.
_SAMPLE = 3
_CELLS_OF_A_SHARE = 40  # all its gaps have about 70 in format 1, and 110 in later ones
# The steps in which a slide is built up follow each other, and share most of their fingerprints.
_NEAR, _ALIKE_SHARE = 4, 0.8
# In standard deviations. A lower score never has the chance of 1 in 1,000 that shows a mark.
_MAY_SHOW = 3
_MOST_REPEATS = 12  # that are rendered; the others are taken to be hidden if any of these is


def find_room(
    scores: Scores, catalogue: Catalogue, thumbnails: MasterThumbnails
) -> dict[int, dict[ExaminedPage, Room]]:
    """By number, for each found page of that copy's master."""
    found = {}
    for mark in scores.marks:
        if mark.copy and mark.pointing:
            marks = _BoundMarks(mark.copy, catalogue, thumbnails)
            found[mark.number] = {p: marks.room(p) for p in scores.pages.values() if marks.shown(p)}
    return found


def find_hidden_repeats(scores: Scores, thumbnails: MasterThumbnails) -> dict[int, set[PagePlace]]:
    """By number: found pages whose marked text is another found page's again, and cannot be seen.

    One public page's text may lie hidden under every page of a washed book. It counts once.
    """
    return {mark.number: _hidden_repeats(mark, scores, thumbnails) for mark in scores.marks}


def _hidden_repeats(mark: Mark, scores: Scores, thumbnails: MasterThumbnails) -> set[PagePlace]:
    marked = [
        reading
        for score in (score for score in mark.scores if score.is_bound)
        for reading, own in zip(score.trials.readings, score.scores, strict=False)
        if own > _MAY_SHOW
    ]
    times = Counter(shown for shown, _ in {(r.placement.master_page, r.place) for r in marked})
    repeats = [r for r in marked if times[r.placement.master_page] > 1 and not r.is_of_picture]
    if not repeats or not thumbnails.opens(repeats[0].placement.master):
        return set()

    def is_seen(reading: Reading) -> bool:
        with suppress(*VIEWER_ERRORS):
            found = Thumbnail.of_found(scores.pages[reading.place].upright())
            return thumbnails.shows(found, reading.placement.master_page, reading.placement.matrix)
        return False

    sample = random.Random(mark.number).sample(repeats, min(len(repeats), _MOST_REPEATS))
    if len(seen := set(filter(is_seen, sample))) == len(sample):
        return set()
    counted = {*marked} - {*repeats} | seen
    firsts = {reading.placement.master_page: reading for reading in reversed(repeats)}
    counted |= {
        firsts[shown] for shown in firsts.keys() - {r.placement.master_page for r in counted}
    }
    return {reading.place for reading in repeats} - {reading.place for reading in counted}


def read_bound_marks(
    pages: Sequence[ExaminedPage],
    catalogue: Catalogue,
    thumbnails: MasterThumbnails,
    passwords: Sequence[str],
    deadline: float,
) -> list[ExaminedPage]:
    """Measure what examining has passed over on tagged pages, since a tag only points.

    Each copy gets one page's pixels read, however short the time.
    """
    latest = {page.place: page for page in pages}
    for number in sorted({tag.number for page in pages for tag in page.tags if tag.master}):
        if (copy := catalogue.copy(number)) and copy.format in catalogue.layouts(copy.master):
            marks = _BoundMarks(copy, catalogue, thumbnails)
            tagged = [
                marks.with_text_measured(page)
                for page in latest.values()
                if page.pages_of(copy.master) and any(tag.number == number for tag in page.tags)
            ]
            latest |= {page.place: page for page in tagged}
            latest |= {page.place: page for page in marks.test(tagged, passwords, deadline)}
    return list(latest.values())


class _BoundMarks:
    """Those of one copy."""

    def __init__(
        self, copy: IssuedCopy, catalogue: Catalogue, thumbnails: MasterThumbnails
    ) -> None:
        self._copy, self._catalogue, self._thumbnails = copy, catalogue, thumbnails
        self._methods = {n: m for n, m in copy.format.methods.items() if n in copy.methods}
        self._omissions = copy.omissions or Omissions()
        self._scores = cache(lambda readings: list(scores_of(copy, readings, catalogue)))

    def shown(self, page: ExaminedPage) -> set[int]:
        """The master's pages on it, by their words or their pixels."""
        pictured = (each.page for each in page.in_pixels or () if each.master == self._copy.master)
        return {*page.pages_of(self._copy.master), *pictured}

    def room(self, page: ExaminedPage) -> Room:
        """It goes by the copy, not by what is left of it, or spoiling a page would be enough."""
        in_text = whole = self._share(page, with_pixels=False)
        if self._copy.omissions is not None:
            whole = self._share(page, with_pixels=True)
        if page.in_pixels is None:
            return Room(whole, in_text if self._is_measured(page) else 0)
        own = (MasterPage(self._copy.master, index) for index in self.shown(page))
        if whole > in_text and all(map(self._thumbnails.is_too_dark, own)):
            whole = in_text
        return Room(whole, whole)

    def with_text_measured(self, page: ExaminedPage) -> ExaminedPage:
        """A page of few words was recognised by its look, and a slide may be taken for the next."""
        master, format = self._copy.master, self._copy.format
        unmeasured = self._alike(page) - {r.placement.page for r in self._readings([page])}
        if page.in_pixels or not unmeasured or not self._share(page, with_pixels=False):
            return page
        layout, readings = self._catalogue.layouts(master)[format], list(page.readings)
        with suppress(*VIEWER_ERRORS):
            words = live_words(shown := page.upright())
            placed = (each.matrix for each in page.text.placements if each.master == master)
            matrix = next(placed, page_matrix(shown))
            for index in sorted(unmeasured):
                placement = Placement(master, index, matrix)
                for name, method in self._methods.items():
                    if measured := method.measure_text(layout.page(index), words, matrix):
                        readings.append(Reading(format, name, placement, measured, *page.place))
        return replace(page, readings=tuple(readings))

    def _alike(self, page: ExaminedPage) -> set[int]:
        """The master's pages that it shows, and those near them that have the same words."""
        shown = self.shown(page)
        hits = {
            own.page: n for own, n in page.index_hits.items() if own.master == self._copy.master
        }
        least = _ALIKE_SHARE * max(hits.values(), default=0)
        near = (index + step for index in shown for step in range(-_NEAR, _NEAR + 1))
        return shown | {index for index in near if index in hits and hits[index] >= least}

    def test(
        self, tagged: Sequence[ExaminedPage], passwords: Sequence[str], deadline: float
    ) -> Iterator[ExaminedPage]:
        """Read the pixels of a sample, and of all others unless the sample is the copy's own."""
        # Whoever moves a tag cannot read its number, so cannot know which pages will be chosen.
        order = random.Random(self._copy.number).sample(tagged, len(tagged))
        waiting = (p for p in order if self._has_pixel_marks(p) or self._share(p, with_pixels=True))
        sample = list(islice(waiting, _SAMPLE))
        others = (page for page in waiting if self._share(page, with_pixels=True))
        examiner = Examiner(self._catalogue, passwords, [self._copy.master])
        is_proven = self._prove(sample) or self._prove(tagged)
        tested: list[ExaminedPage] = []
        has_failed = has_read = False
        for page in chain(sample, others):
            if len(tested) >= _SAMPLE and is_proven and not has_failed:
                return
            if self._pixels_may_help(page, is_proven) and not (is_proven and self._show(page)):
                if not has_read or time.monotonic() < deadline:
                    yield (page := self._with_pixels_read(page, examiner))
                    has_read, is_proven = True, is_proven or self._prove([*tested, page])
                elif (has_failed or not is_proven) and self.room(page).whole:
                    yield replace(page, is_complete=False)
            tested.append(page)
            has_failed = has_failed or (self.room(page).read >= 1 and not self._show(page))

    def _has_pixel_marks(self, page: ExaminedPage) -> bool:
        """In any copy of the master. Another copy's images may have been put into this one."""
        master = self._copy.master
        return any(
            method.bound_share(own, images=True, tint=True)
            > method.bound_share(own, images=False, tint=False)
            for format, layout in self._catalogue.layouts(master).items()
            for own in map(layout.page, self.shown(page))
            for method in format.methods.values()
        ) and self._thumbnails.opens(master)

    def _pixels_may_help(self, page: ExaminedPage, is_proven: bool) -> bool:
        if any(placement.master == self._copy.master for placement in page.in_pixels or ()):
            return False
        if self._has_pixel_marks(page):
            return True
        if self._share(page, with_pixels=False) >= 1:
            return page.artwork.may_show_text or not self._is_measured(page)
        return not (is_proven or self._is_measured(page))

    def _with_pixels_read(self, page: ExaminedPage, examiner: Examiner) -> ExaminedPage:
        """Where the master's page should lie, and only then wherever a search finds it."""
        earlier = page.in_pixels or ()
        if (picture := picture_of(page)) is None:
            return replace(page, in_pixels=earlier)
        readings = tuple(self._read_in_place(page, picture))
        found = tuple(reading.placement for reading in readings)
        placed = replace(page, readings=(*page.readings, *readings), in_pixels=(*earlier, *found))
        # A slide may only look like the one that it was taken for. An image is not so mistaken.
        is_image = any(self._thumbnails.layout(each.master_page).images for each in found)
        if found and (not self._share(page, with_pixels=True) or self._show(placed)):
            return placed
        if not is_image:
            searched = examiner.read_pixels(page, picture)
            if more := searched.in_pixels or ():
                placed = replace(searched, in_pixels=(*earlier, *more))
                placed = with_backgrounds(placed, picture, self._thumbnails)
        if self._show(placed):
            return placed
        return replace(placed, readings=(*placed.readings, *self._read_drawing(placed, picture)))

    def _read_drawing(self, page: ExaminedPage, picture: Bytes) -> Iterator[Reading]:
        """A tint that went through PostScript is still drawn, but no longer darkens anything."""
        master, format = self._copy.master, self._copy.format
        layout = self._catalogue.layouts(master)[format]
        pictured = [each for each in page.in_pixels or () if each.master == master]
        alike = (
            each.page for each in pictured if isinstance(each, PicturePlacement) and each.is_alike
        )
        indexes = {*page.pages_of(master), *alike}
        with suppress(*VIEWER_ERRORS):
            shown = page.upright()
            from_pixels = np.linalg.inv(scaling(picture.shape[1] / shown.rect.width, -0.5, -0.5))
            ways = [
                *(each.matrix for each in page.text.placements if each.master == master),
                *(from_pixels @ each.matrix for each in pictured),
                page_matrix(shown),
            ]
            for index, (name, method) in product(sorted(indexes), self._methods.items()):
                for matrix in ways:
                    if measured := method.measure_drawing(layout.page(index), shown, matrix):
                        placement = Placement(master, index, matrix)
                        yield Reading(format, name, placement, measured, *page.place)
                        break

    def _read_in_place(self, page: ExaminedPage, picture: Bytes) -> Iterator[Reading]:
        master, index = self._copy.master, page.pages_of(self._copy.master)[0]
        if view := self._thumbnails.registered(picture, MasterPage(master, index)):
            placement = PicturePlacement(master, index, view.to_picture, is_alike=True)
            for format, layout in self._catalogue.layouts(master).items():
                for name, method in format.methods.items():
                    for measured in method.measure_picture(layout.page(index), view):
                        yield Reading(format, name, placement, measured, *page.place)

    def _share(self, page: ExaminedPage, *, with_pixels: bool) -> float:
        """Of what it takes to test the copy. Pixels can be measured only beside the master's."""
        copy, total = self._copy, 0.0
        if (whole := self._catalogue.layouts(copy.master).get(copy.format)) is None:
            return 1  # or taking the layout away would let a tag decide
        for index in self.shown(page):
            layout = whole.page(index)
            in_pixels = with_pixels and layout.few_gaps and self._thumbnails.opens(copy.master)
            images = in_pixels and self._omissions.has_images_marked(index)
            tint = in_pixels and self._omissions.allows_tint(index)
            total += sum(
                m.bound_share(layout, images=images, tint=tint) for m in self._methods.values()
            )
        return total

    def _readings(self, pages: Sequence[ExaminedPage]) -> tuple[Reading, ...]:
        own = self._copy.master, self._copy.format
        return tuple(
            reading
            for page in pages
            for reading in page.readings
            if (reading.placement.master, reading.format) == own and reading.is_bound
        )

    def _is_measured(self, page: ExaminedPage) -> bool:
        """Whether about half its gaps were found. A font may say wrongly where its letters are."""
        cells = sum(len(reading.measurement.cells) for reading in self._readings([page]))
        return cells >= _CELLS_OF_A_SHARE * self._share(page, with_pixels=False)

    def _prove(self, pages: Sequence[ExaminedPage]) -> bool:
        return any(score.passes_any_trial() for score in self._scores(self._readings(pages)))

    def _show(self, page: ExaminedPage) -> bool:
        return any(score.shows_on([page.place]) for score in self._scores(self._readings([page])))
