"""Adding the words of bilevel scans to a survey, as ordinary words after each page's live ones.

Words and gaps are found in the upright scan and counted in whole pixels, since a format's gaps are
numbered by them. The unit of all rules is the page's **size**: the height of its small letters.
"""

from dataclasses import dataclass, replace

import cv2
import numpy as np
import pymupdf
from pikepdf import Stream

from sipmark.arrays import Bools, Floats, Ints, changes
from sipmark.imaging.ink import Pieces, Turn
from sipmark.pdf.images import samples
from sipmark.pdf.images.cells import from_pixels
from sipmark.pdf.images.placement import DrawnImage
from sipmark.pdf.words import Words
from sipmark.survey.layout import Layout, PageLayout
from sipmark.survey.page_images import ENOUGH_GAPS, Scan
from sipmark.survey.text import Survey

_MOST_PIECES = 40_000  # more are a halftone or noise
_LEAST_SIZE = 6  # pixels; lower pieces are specks, or type too small to move by whole pixels
_FEWEST_LETTERS = 20  # fewer are too few to tell the page's size from
_SHORTEST_RUN = 2  # gaps; a word moves only between two
_FAR = 1 << 20  # lines are laid end to end this far apart

_EM = 2.2  # heights of a small letter
_MOST_EM = 1.25  # of the page's usual type, for how far a word of a heading moves
# From a step in user space to the same on the screen, with y down, by /Rotate.
_SHOWN = {
    0: [[1, 0], [0, -1]],
    90: [[0, 1], [1, 0]],
    180: [[-1, 0], [0, 1]],
    270: [[0, -1], [-1, 0]],
}
_TURNS = [[1, 0], [0, 1]], [[0, 1], [-1, 0]], [[0, -1], [1, 0]]  # none, then a quarter either way


@dataclass(frozen=True, eq=False)
class _ScannedWords:
    """Line by line, from left to right. Arrays are by word unless noted."""

    boxes: Ints
    baseline: Ints
    size: Ints  # of its line
    line: Ints
    word_of: Ints  # by piece; -1 for rules, drawings and stray specks
    gaps: Ints  # the word before each usable gap
    room: Ints  # by gap: how much it may shrink
    reach: int  # how far any word can move without meeting other ink


class ScanSurvey:
    """Takes all pages in order: `begin` each, `add` its scans, and `finish` after the last."""

    def __init__(self, survey: Survey, view: pymupdf.Document) -> None:
        self._survey, self._view = survey, view
        self._known: dict[tuple[int, int], tuple[Scan, _ScannedWords, Turn] | None] = {}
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
        scan.gap_counts[index] = scan.gap_counts.get(index, 0) + len(gaps)
        before = len(page.words) + inside.cumsum()[gaps] - 1
        return replace(
            page,
            words=_joined(page.words, words[inside]),
            gaps=np.append(page.gaps, before),
            scanned_gaps=page.scanned_gaps + len(gaps),
        )

    def _read(
        self, stream: Stream, colours: Stream | None, turns: list[Turn]
    ) -> tuple[Scan, _ScannedWords, Turn] | None:
        bits = samples.master_bits(stream, self._view)
        ink = bool(2 * np.count_nonzero(bits) < bits.size)
        found, turn = _likeliest_words(Pieces.of(bits == ink), turns)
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


def _likeliest_words(pieces: Pieces, turns: list[Turn]) -> tuple[_ScannedWords | None, Turn]:
    """By the first turn, unless the text lies on its side: another then finds far more gaps."""
    best: tuple[_ScannedWords | None, Turn] = None, turns[0]
    most = -1
    for turn in turns:
        found = _scanned_words(pieces.turned(turn))
        count = len(found.gaps) if found else 0
        if most < 0 or count > max(2 * most, ENOUGH_GAPS // 2):
            best, most = (found, turn), count
        if most >= ENOUGH_GAPS:
            break
    return best


def _words(found: _ScannedWords, to_page: Floats) -> Words:
    def on_baseline(x: Ints) -> Floats:
        # Term by term, as a matrix product may round differently on another processor.
        place = np.outer(x, to_page[:2, 0]) + np.outer(found.baseline, to_page[:2, 1])
        points: Floats = place + to_page[:2, 2]
        return points

    em = _EM * found.size * np.hypot(*to_page[:2, 1])
    return Words(on_baseline(found.boxes[:, 0]), on_baseline(found.boxes[:, 2]), em, found.line)


def _joined(first: Words, second: Words) -> Words:
    second = replace(second, line=second.line + first.line.max(initial=-1) + 1)
    return Words(
        *map(np.concatenate, zip(vars(first).values(), vars(second).values(), strict=True))
    )


def _scanned_words(pieces: Pieces) -> _ScannedWords | None:
    """None if the image shows no text."""
    width, height = (pieces.boxes[:, 2:] - pieces.boxes[:, :2]).T
    if len(width) > _MOST_PIECES or not (size := _size(width, height, pieces.areas)):
        return None
    ruled = pieces.ruled(size)
    foreign = ruled | (height > 4 * size) | ((2 * height < size) & (width > 3 * size))
    letter = ~foreign & (4 * height >= 3 * size)
    if letter.sum() < _FEWEST_LETTERS:
        return None
    line = _lines(pieces, letter, ~foreign & ~letter, size)

    order = np.lexsort((pieces.boxes[:, 0], line))[np.count_nonzero(line < 0) :]
    line, boxes, letter = line[order], pieces.boxes[order], letter[order]
    sizes = _quantiles(height[order], line, letter, 3)
    ends = np.maximum.accumulate(line * _FAR + boxes[:, 2])
    space = np.append(_FAR, (line * _FAR + boxes[:, 0])[1:] - ends[:-1])
    # Justified lines differ, so each has its own idea of a space.
    wide = (5 * space >= 2 * sizes) & (space <= 3 * sizes)
    begins = (5 * space >= 2 * sizes) & (2 * space >= _quantiles(space, line, wide, 2))
    first, word = begins.nonzero()[0], begins.cumsum() - 1
    word_of = np.full(len(width), -1)
    word_of[order] = word
    word_boxes = np.hstack(
        (np.minimum.reduceat(boxes[:, :2], first), np.maximum.reduceat(boxes[:, 2:], first))
    )
    baseline = _quantiles(boxes[:, 3], word, letter, 3)[first]
    baseline = np.where(baseline > 0, baseline, word_boxes[:, 3])

    reach = max(size // 5, 1)
    is_text = _is_text(boxes, line, letter, sizes)
    # What stands close above or below a line, as in a fraction, must not be left behind.
    foreign[order[~is_text]] = True
    free = is_text[first] & (np.bincount(word, letter) > 0)
    free &= _stands_clear(pieces, word_boxes, foreign, size)
    free &= ~_crowded(pieces, word_of, line[first], reach)
    widths = word_boxes[:, 2] - word_boxes[:, 0]
    gaps, room = _usable_gaps(space[first], widths, sizes[first], line[first], free)
    return _ScannedWords(
        word_boxes, baseline, sizes[first], line[first], word_of, gaps, room, reach
    )


def _size(width: Ints, height: Ints, areas: Ints) -> int:
    """The height under which a third of the letters' widths lie. Specks add little width."""
    likely = (height >= _LEAST_SIZE) & (width <= 8 * height) & (areas >= 2 * height)
    sums = np.bincount(height[likely].repeat(np.minimum(width, height)[likely])).cumsum()
    return int(sums.searchsorted(sums[-1] // 3)) if likely.sum() >= _FEWEST_LETTERS else 0


def _quantiles(values: Ints, group: Ints, counted: Bools, part: int) -> Ints:
    """For each value, the one that is 1 / `part` of the way up its group's counted ones, or 0."""
    ranked = np.append(values[counted][np.lexsort((values[counted], group[counted]))], 0)
    counts = np.bincount(group[counted], minlength=group.max(initial=0) + 1)
    places = np.where(counts > 0, counts.cumsum() - counts + (counts - 1) // part, -1)
    found: Ints = ranked[places][group]
    return found


def _lines(pieces: Pieces, letter: Bools, small: Bools, size: int) -> Ints:
    """By piece, its line or -1. Letters join by their middles, and dots go to a near letter."""
    pixel = max(size // 8, 1)
    boxes, step = pieces.boxes // pixel, size // pixel
    x, y = ((boxes[:, :2] + boxes[:, 2:]) // 2).T
    sheet = np.zeros([side // pixel + 1 for side in pieces.labels.shape], np.uint8)
    for left, top, right, bottom in boxes[letter].tolist():
        middle, half = (top + bottom) // 2, min((bottom - top) // 4, step // 2)
        sheet[
            middle - half : middle + half + 1, max(left - 3 * step // 2, 0) : right + 3 * step // 2
        ] = 1
    joined = np.asarray(cv2.connectedComponents(sheet, connectivity=4)[1], np.int64)[y, x]
    # Lines are numbered by their first letters from the top.
    letters = letter.nonzero()[0]
    letters = letters[np.lexsort((x[letters], y[letters]))]
    _, first, which = np.unique(joined[letters], return_index=True, return_inverse=True)
    line = np.full(len(boxes), -1)
    line[letters] = first.argsort().argsort()[which]

    owner = np.full(sheet.shape, -1)
    places = list(zip(boxes[letters].tolist(), line[letters].tolist(), strict=True))
    for beside, above, below in ((step, 3 * step // 4, step // 2), (step, step // 4, step // 4)):
        for (left, top, right, bottom), own in places:
            owner[max(top - above, 0) : bottom + below, max(left - beside, 0) : right + beside] = (
                own
            )
    return np.where(small, owner[y, x], line)


def _is_text(boxes: Ints, line: Ints, letter: Bools, sizes: Ints) -> Bools:
    """By piece: whether most letters of its line stand level with the next, as no hatching does."""
    own, bottom = line[letter], boxes[letter, 3]
    pairs = own[1:] == own[:-1]
    level = pairs & (5 * abs(np.diff(bottom)) <= sizes[letter][1:])
    count, agreeing = (
        np.bincount(own[1:][each], minlength=line[-1] + 1) for each in (pairs, level)
    )
    text: Bools = ((count >= 5) & (2 * agreeing >= count))[line]
    return text


def _stands_clear(pieces: Pieces, boxes: Ints, foreign: Bools, size: int) -> Bools:
    """By word: it is no bare stroke, and no rule, drawing or edge of the image is near it."""
    around = boxes + np.array([-1, -1, 1, 1]) * (size // 2)
    clear: Bools = (around[:, :2] >= 0).all(axis=1)
    clear &= (around[:, 2:] <= pieces.labels.shape[::-1]).all(axis=1)
    clear &= 2 * (boxes[:, 2] - boxes[:, 0]) >= size
    if foreign.any():
        is_foreign = pieces.by_label(foreign, 0)
        for word in clear.nonzero()[0].tolist():
            left, top, right, bottom = around[word].tolist()
            clear[word] = not is_foreign.take(pieces.labels[top:bottom, left:right]).any()
    return clear


def _crowded(pieces: Pieces, word_of: Ints, line: Ints, reach: int) -> Bools:
    """By word: ink of another line, or of none, is so near that the two could meet."""
    before, after = (word_of[side] for side in pieces.near_pairs(2 * reach + 1))
    line_of = np.append(line, -1)
    strangers = line_of[before] != line_of[after]
    crowded = np.zeros(len(line_of), bool)
    crowded[before[strangers]] = crowded[after[strangers]] = True
    return crowded[:-1]


def _usable_gaps(
    space: Ints, width: Ints, size: Ints, line: Ints, free: Bools
) -> tuple[Ints, Ints]:
    """`space` is the one before each word. A much wider one is a tab or a column."""
    usable = ~changes(line) & (space <= 3 * size)
    usable &= 5 * space <= 9 * _quantiles(space, line, usable, 2)
    # Lone characters that stand far apart are columns: of vertical text, or of a table.
    usable[1:] &= np.maximum(width[1:], width[:-1]) > np.minimum(2 * space[1:], 2 * size[1:])
    room = space - np.maximum(size // 3, 2)
    word = (usable[1:] & free[1:] & free[:-1] & (room[1:] >= 1)).nonzero()[0]
    run = changes(word - np.arange(len(word))).cumsum()
    word = word[np.bincount(run)[run] >= _SHORTEST_RUN]
    return word, room[word + 1]
