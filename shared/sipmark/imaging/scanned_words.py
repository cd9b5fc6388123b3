"""The words of an upright scan, and the gaps that can change when words move along the rows.

Everything is counted in whole pixels, since a format's gaps are numbered by it. The unit of all
rules is the page's **size**: the height of its small letters.
"""

from dataclasses import dataclass

import cv2
import numpy as np

from sipmark.arrays import Bools, Ints, changes
from sipmark.imaging.ink import Pieces

MOST_PIECES = 40_000  # more are a halftone or noise
_LEAST_SIZE = 6
_FEWEST_LETTERS = 20
_SHORTEST_RUN = 2
_FAR = 1 << 20  # lines are laid end to end this far apart


@dataclass(frozen=True, eq=False)
class ScannedWords:
    """Line by line, from left to right. Arrays are by word unless noted."""

    boxes: Ints
    baseline: Ints
    size: Ints  # of its line
    line: Ints
    word_of: Ints  # by piece; -1 for rules, drawings and stray specks
    gaps: Ints  # the word before each usable gap
    room: Ints  # by gap: how much it may shrink
    reach: int  # how far any word can move without meeting other ink


def scanned_words(pieces: Pieces) -> ScannedWords | None:
    """None if the image shows no text."""
    width, height = (pieces.boxes[:, 2:] - pieces.boxes[:, :2]).T
    if len(width) > MOST_PIECES or not (size := _size(width, height, pieces.areas)):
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
    return ScannedWords(word_boxes, baseline, sizes[first], line[first], word_of, gaps, room, reach)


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
