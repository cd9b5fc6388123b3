"""Adding the words of bilevel scans to a survey, as ordinary words after each page's live ones."""

from dataclasses import replace

import numpy as np
import pymupdf
from pikepdf import Stream

from sipmark.arrays import Bools, Floats, Ints
from sipmark.imaging.ink import Pieces, Turn
from sipmark.pdf.images import samples
from sipmark.pdf.images.cells import from_pixels
from sipmark.pdf.images.placement import DrawnImage
from sipmark.pdf.words import Words
from sipmark.survey.layout import Layout, PageLayout
from sipmark.survey.page_images import Scan
from sipmark.survey.scan_words import FEWEST_LETTERS, ScannedWords, likeliest_words
from sipmark.survey.text import Survey

_MOST_EM = 1.25  # of the page's usual type, for how far a word of a heading moves
# From a step in user space to the same on the screen, with y down, by /Rotate.
_SHOWN = {
    0: [[1, 0], [0, -1]],
    90: [[0, 1], [1, 0]],
    180: [[-1, 0], [0, 1]],
    270: [[0, -1], [-1, 0]],
}
_TURNS = [[1, 0], [0, 1]], [[0, 1], [-1, 0]], [[0, -1], [1, 0]]  # none, then a quarter either way


class ScanSurvey:
    """Takes all pages in order: `begin` each, `add` its scans, and `finish` after the last."""

    def __init__(self, survey: Survey, view: pymupdf.Document, *, unspaced: bool) -> None:
        self._survey, self._view, self._unspaced = survey, view, unspaced
        self._blank: set[tuple[int, int]] = set()  # the scans with too little ink for text
        self._known: dict[tuple[int, int], tuple[Scan, ScannedWords, Turn] | None] = {}
        self._drawn: list[tuple[int, tuple[int, int]]] = []  # pages, each with a scan
        self._gap_count = 0
        self._rooms: list[Floats] = []
        self._ems: list[Floats] = []
        self._live: list[Ints] = []  # the new index of each live gap

    def begin(self, index: int) -> PageLayout:
        page = self._survey.layout.page(index)
        own = slice(page.first_gap, page.first_gap + len(page.gaps))
        self._live.append(self._count(self._survey.gap_room[own], self._survey.gap_em[own]))
        return page

    def add(
        self, page: PageLayout, index: int, rotation: int, image: DrawnImage, mask: Stream | None
    ) -> PageLayout:
        """Pages may share a scan, as a spread does. A gap belongs to the first that shows it."""
        stream = mask or image.stream
        self._drawn.append((index, stream.objgen))
        size = samples.size_of(stream)
        to_page = from_pixels(image.matrix, *size)
        if stream.objgen not in self._known:
            shown = np.array(_SHOWN.get(rotation % 360, _SHOWN[0])) @ to_page[:2, :2]
            turns = [Turn.upright(np.array(each) @ shown) for each in _TURNS]
            self._known[stream.objgen] = self._read(stream, image.stream if mask else None, turns)
        if (known := self._known[stream.objgen]) is None:
            return page
        scan, found, turn = known
        to_page = to_page @ turn.back(*size)
        words, pixel = _words(found, to_page), float(np.hypot(*to_page[:2, 0]))
        low, high = np.array(page.box).reshape(2, 2)
        ends = np.stack((words.start, words.end))
        inside: Bools = ((ends >= low) & (ends <= high)).all(axis=(0, 2))
        free = inside & np.isnan(scan.pixel[:-1])
        usable = free[found.gaps] & free[found.gaps + 1]
        gaps = found.gaps[usable]
        scan.pixel[:-1][free] = pixel

        em = np.minimum(words.em[gaps], _MOST_EM * np.median(words.em))
        numbers = self._count(found.room[usable] * pixel, em)
        # Only the words inside a run move: those with a usable gap on either side.
        inner = np.isin(gaps + 1, gaps)
        scan.gap_before[gaps[inner] + 1] = numbers[inner]
        # A gap that an earlier page owns marks this one too.
        shown = int((inside[found.gaps] & inside[found.gaps + 1]).sum())
        scan.gap_counts[index] = scan.gap_counts.get(index, 0) + shown
        before = len(page.words) + inside.cumsum()[gaps] - 1
        return replace(
            page,
            words=_joined(page.words, words[inside]),
            gaps=np.append(page.gaps, before),
            scanned_gaps=page.scanned_gaps + len(gaps),
        )

    def _read(
        self, stream: Stream, colours: Stream | None, turns: list[Turn]
    ) -> tuple[Scan, ScannedWords, Turn] | None:
        bits = samples.master_bits(stream, self._view)
        ink = bool(2 * np.count_nonzero(bits) < bits.size)
        pieces = Pieces.of(bits == ink)
        if len(pieces.areas) < FEWEST_LETTERS:
            self._blank.add(stream.objgen)
        found, turn = likeliest_words(pieces, turns, unspaced=self._unspaced)
        if found is None:
            return None
        along, count = turn.back(1, 1)[:2, 0], len(found.line) + 1
        word_of, unmoved = found.word_of.astype(np.int32), np.full(count, -1, np.int32)
        scan = Scan(
            stream, colours, ink, along, found.reach, word_of, unmoved, np.full(count, np.nan)
        )
        return scan, replace(found, word_of=word_of), turn

    def _count(self, room: Floats, em: Floats) -> Ints:
        """Give the next gaps their title-wide indexes."""
        self._rooms.append(room)
        self._ems.append(em)
        self._gap_count += len(em)
        return np.arange(self._gap_count - len(em), self._gap_count)

    def found(self) -> list[Scan]:
        scans = (known[0] for known in self._known.values() if known)
        return [scan for scan in scans if scan.gap_before.max() >= 0]

    def lettered_pages(self) -> set[int]:
        """Those with a scan that may show text, whether or not any was found."""
        return {page for page, scan in self._drawn if scan not in self._blank}

    def finish(self, layout: Layout) -> Survey:
        """The survey with this layout, in which the slots follow their gaps' new numbers."""
        number = np.concatenate([*self._live, [-1]])
        streams = [
            replace(
                each,
                slots=replace(
                    each.slots, word=number[each.slots.word], earlier=number[each.slots.earlier]
                ),
            )
            for each in self._survey.streams
        ]
        room, em = np.concatenate(self._rooms), np.concatenate(self._ems)
        return replace(self._survey, layout=layout, gap_room=room, gap_em=em, streams=streams)


def _words(found: ScannedWords, to_page: Floats) -> Words:
    def on_baseline(x: Ints) -> Floats:
        # Term by term, as a matrix product may round differently on another processor.
        place = np.outer(x, to_page[:2, 0]) + np.outer(found.baseline, to_page[:2, 1])
        points: Floats = place + to_page[:2, 2]
        return points

    em = found.em * np.hypot(*to_page[:2, 1])
    return Words(on_baseline(found.boxes[:, 0]), on_baseline(found.boxes[:, 2]), em, found.line)


def _joined(first: Words, second: Words) -> Words:
    second = replace(second, line=second.line + first.line.max(initial=-1) + 1)
    return Words(
        *map(np.concatenate, zip(vars(first).values(), vars(second).values(), strict=True))
    )
