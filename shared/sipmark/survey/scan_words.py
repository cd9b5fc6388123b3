"""Finding the lines, words and gaps of a bilevel scan.

They are found in the upright scan and counted in whole pixels, since a master's gaps are numbered
by them. The unit of all rules is the page's **size**: the height of its small letters, or of its
square characters. A **cluster** is ink with paper before and after it in its line.
Lengths were chosen on scans of 200 to 600 dpi, by looking at the words found.
"""

from dataclasses import dataclass, replace

import cv2
import numpy as np

from sipmark.arrays import Bools, Floats, Ints, changes
from sipmark.imaging.ink import Pieces, Turn
from sipmark.survey.page_images import ENOUGH_GAPS

_MOST_PIECES = 40_000  # more are a halftone or noise
_LEAST_SIZE = 6  # pixels; lower pieces are specks, or type too small to move by whole pixels
FEWEST_LETTERS = 20  # fewer are too few to tell the page's size from
_SHORTEST_RUN = 2  # gaps; a word moves only between two
_FAR = 1 << 20  # lines are laid end to end this far apart
_EM = 2.2  # heights of a small letter
# Of the text's length. Seven pages of Chinese and Japanese had 0.49 or more, and others up to 0.22.
_SQUARE_SHARE = 0.35
_LETTERS_A_GAP = 12  # text with spaces has fewer
# In ems: the least width of a word that is cut from unspaced text, and the same on a short page.
_CUT_WIDTHS = 1.4, 0.6
_CUT_ROOM = 0.04  # ems by which a cut may change: two steps, as in live text
_LEAST_CUT = 0.06  # ems of paper; a gap may lose half, and less would shrink its whole run's step


@dataclass(frozen=True)
class _Script:
    """How the pieces of one kind of text make lines. Lengths are in quarters of the size."""

    share: float  # of the ink that is lower than the size
    join: int  # how far a letter reaches out for the next
    level: int  # the feet of two letters are level within the size divided by this
    # Where a small piece finds its letter: beside, above and below it. Later ones override.
    reaches: tuple[tuple[int, int, int], ...]


_SPACED = _Script(share=1 / 3, join=6, level=5, reaches=((4, 3, 2), (4, 1, 1)))
# Characters are made of smaller pieces, several kana in a row may have no tall stroke, and Thai
# stacks two marks.
_UNSPACED = _Script(share=3 / 4, join=10, level=3, reaches=((4, 6, 4), (4, 3, 2), (12, 1, 1)))


@dataclass(frozen=True, eq=False)
class ScannedWords:
    """Line by line, from left to right. Arrays are by word unless noted."""

    boxes: Ints
    baseline: Ints
    em: Floats  # of its line
    line: Ints
    word_of: Ints  # by piece; -1 for rules, drawings and stray specks
    gaps: Ints  # the word before each usable gap
    room: Ints | Floats  # by gap: how much it may change
    reach: int  # how far any word can move without meeting other ink


@dataclass(frozen=True, eq=False)
class _Lines:
    """The pieces that stand in lines, in reading order. Arrays are by those unless noted."""

    pieces: Pieces
    size: int
    order: Ints  # its index among all pieces
    boxes: Ints
    line: Ints
    letter: Bools  # it is no dot or accent
    sizes: Ints  # of its line
    space: Ints  # paper between it and all that comes before it in its line
    is_text: Bools
    foreign: Bools  # by any piece: words near it stay


def likeliest_words(
    pieces: Pieces, turns: list[Turn], *, unspaced: bool
) -> tuple[ScannedWords | None, Turn]:
    """None if the image shows no text. The turns are none, then a quarter left and right.

    Words are parted by spaces, in the first turn unless another finds far more gaps. If `unspaced`
    text is looked for and the page seems to be such, its lines are cut between characters instead.
    """
    best: tuple[ScannedWords | None, Turn] = None, turns[0]
    most, best_lines = -1, None
    for turn in turns:
        lines = _find_lines(pieces.turned(turn), _SPACED)
        found = _spaced_words(lines) if lines else None
        count = len(found.gaps) if found else 0
        if most < 0 or count > max(2 * most, ENOUGH_GAPS // 2):
            best, most, best_lines = (found, turn), count, lines
        if most >= ENOUGH_GAPS:
            break
    if not unspaced:
        return best
    # The paper around kana can pass for spaces, and columns of close characters for rules.
    is_square = best_lines is not None and _is_square(best_lines)
    if best_lines is None or is_square or most * _LETTERS_A_GAP < best_lines.letter.sum():
        turn = turns[_runs_down(pieces.turned(turns[0]))]
        if lines := _find_lines(pieces.turned(turn), _UNSPACED):
            found = _cut_words(lines, _CUT_WIDTHS[0])
            if len(found.gaps) > max(most // 2 if is_square else 2 * most, FEWEST_LETTERS):
                is_short = len(found.gaps) < 2 * ENOUGH_GAPS
                return _cut_words(lines, _CUT_WIDTHS[1]) if is_short else found, turn
    return best


def _find_lines(pieces: Pieces, script: _Script) -> _Lines | None:
    width, height = (pieces.boxes[:, 2:] - pieces.boxes[:, :2]).T
    if not (size := _size(pieces, script.share)):
        return None
    ruled = pieces.ruled(size)
    foreign = ruled | (height > 4 * size) | ((2 * height < size) & (width > 3 * size))
    letter = ~foreign & (4 * height >= 3 * size)
    if letter.sum() < FEWEST_LETTERS:
        return None
    line = _line_of(pieces, letter, ~foreign & ~letter, size, script)

    order = np.lexsort((pieces.boxes[:, 0], line))[np.count_nonzero(line < 0) :]
    line, boxes, letter = line[order], pieces.boxes[order], letter[order]
    sizes = _quantiles(height[order], line, letter, 3)
    ends = np.maximum.accumulate(line * _FAR + boxes[:, 2])
    space = np.append(_FAR, (line * _FAR + boxes[:, 0])[1:] - ends[:-1])
    is_text = _is_text(boxes, line, letter, sizes // script.level)
    # What stands close above or below a line, as in a fraction, must not be left behind.
    foreign[order[~is_text]] = True
    return _Lines(pieces, size, order, boxes, line, letter, sizes, space, is_text, foreign)


def _spaced_words(lines: _Lines) -> ScannedWords:
    space, sizes = lines.space, lines.sizes
    # Justified lines differ, so each has its own idea of a space.
    wide = (5 * space >= 2 * sizes) & (space <= 3 * sizes)
    begins = (5 * space >= 2 * sizes) & (2 * space >= _quantiles(space, lines.line, wide, 2))
    words, free = _words(lines, begins, _EM * sizes, max(lines.size // 5, 1))
    free &= np.bincount(begins.cumsum() - 1, lines.letter) > 0

    # A much wider space than its line's usual one is a tab or a column.
    space, size, width = space[begins], sizes[begins], words.boxes[:, 2] - words.boxes[:, 0]
    usable = ~changes(words.line) & (space <= 3 * size)
    usable &= 5 * space <= 9 * _quantiles(space, words.line, usable, 2)
    # Lone characters that stand far apart are columns: of vertical text, or of a table.
    usable[1:] &= np.maximum(width[1:], width[:-1]) > np.minimum(2 * space[1:], 2 * size[1:])
    room = space - np.maximum(size // 3, 2)
    return _with_gaps(words, free, usable & (room >= 1), room)


def _cut_words(lines: _Lines, least_width: float) -> ScannedWords:
    """Words of at least so many ems, which are cut at paper between two characters."""
    space, page_em = lines.space, min(max(_line_height(lines), 1.1 * lines.size), _EM * lines.size)
    em = page_em * lines.sizes / np.median(lines.sizes)
    # A character may have several clusters, as 川 does. Two that are wider than one belong to two.
    first = (space > 0).nonzero()[0]
    left, _, right, _ = _outer_boxes(lines.boxes, first).T
    pair = right - np.roll(left, 1)
    may_cut = 4 * pair > 5 * np.maximum(lines.sizes[first], lines.size)
    may_cut &= space[first] >= np.maximum(_LEAST_CUT * em[first], 2)
    must_cut = space[first] > em[first]
    begins, start = np.zeros(len(space), bool), 0
    for at in (may_cut | must_cut).nonzero()[0].tolist():
        if must_cut[at] or right[at - 1] - start >= least_width * em[first[at]]:
            begins[first[at]], start = True, left[at]

    # A stroke that found no line must not be left behind by the rest of its character.
    stray = lines.pieces.areas >= lines.size
    stray[lines.order] = False
    lines = replace(lines, foreign=lines.foreign | stray)
    words, free = _words(lines, begins, em, max(round(page_em / 10), 1))
    # Square characters reach below their baseline, and so by more the fewer marks they have.
    words = replace(words, baseline=words.baseline - max(round(lines.size / 4 - page_em / 8), 0))
    space = space[begins]
    # Under half of the paper, so that some is left however two moves are rounded.
    room = np.minimum(0.49 * space, _CUT_ROOM * words.em)
    # Characters that stand far apart are a table, or lines that were read crosswise.
    is_dense = 2 * _quantiles(space, words.line, ~changes(words.line), 2) <= words.em
    return _with_gaps(words, free, is_dense & (space <= words.em), room)


def _line_height(lines: _Lines) -> float:
    """In any script, a few words with their marks and tails are about an em high."""
    # Every line has a letter. Specks would add to its height.
    counted = lines.letter | (lines.pieces.areas[lines.order] >= lines.size)
    boxes, stretch = lines.boxes[counted], 8 * lines.size
    first = changes(lines.line[counted] * _FAR + boxes[:, 0] // stretch).nonzero()[0]
    _, top, _, bottom = _outer_boxes(boxes, first).T
    usual = np.median((bottom - top).repeat(np.diff(first, append=len(boxes))))
    return float(usual)


def _is_square(lines: _Lines) -> bool:
    """Whether much of the text is clusters that are about as wide and high as their lines are."""
    boxes = _outer_boxes(lines.boxes, (lines.space > 0).nonzero()[0])
    sides = (boxes[:, 2:] - boxes[:, :2]) / _line_height(lines)
    square = (abs(sides - 0.9) < 0.2).all(axis=1)
    return bool(sides[square, 0].sum() > _SQUARE_SHARE * sides[:, 0].sum())


def _outer_boxes(boxes: Ints, first: Ints) -> Ints:
    """Around each group of boxes, which begin at `first`."""
    lows, highs = np.minimum.reduceat(boxes[:, :2], first), np.maximum.reduceat(boxes[:, 2:], first)
    return np.hstack((lows, highs))


def _runs_down(pieces: Pieces) -> bool:
    """Whether the text is in columns. Characters stand closer along a line than across it."""
    if not (size := _size(pieces, _UNSPACED.share)):
        return False
    pixel = max(size // 8, 1)
    sheet = np.zeros([side // pixel + 1 for side in pieces.labels.shape], np.uint8)
    small = (pieces.boxes[:, 2:] - pieces.boxes[:, :2]).max(axis=1) <= 2 * size
    for left, top, right, bottom in (pieces.boxes[small] // pixel).tolist():
        sheet[top : bottom + 1, left : right + 1] = 1
    # Smearing along the lines soon finds no more paper to cover.
    across, down = (
        np.count_nonzero(cv2.dilate(sheet, np.ones(shape, np.uint8)))
        for shape in ((1, size // pixel), (size // pixel, 1))
    )
    return bool(down < across)


def _words(lines: _Lines, begins: Bools, em: Floats, reach: int) -> tuple[ScannedWords, Bools]:
    """The words that begin at these pieces, as yet without gaps, and which are free to move."""
    pieces, boxes = lines.pieces, lines.boxes
    first, word = begins.nonzero()[0], begins.cumsum() - 1
    word_of, line = np.full(len(pieces.boxes), -1), lines.line[first]
    word_of[lines.order] = word
    outer = _outer_boxes(boxes, first)
    baseline = _quantiles(boxes[:, 3], word, lines.letter, 3)[first]
    baseline = np.where(baseline > 0, baseline, outer[:, 3])
    free = lines.is_text[first] & _stands_clear(pieces, outer, lines.foreign, lines.size)
    free &= ~_crowded(pieces, word_of, line, reach)
    none = np.empty(0, int)
    return ScannedWords(outer, baseline, em[first], line, word_of, none, none, reach), free


def _with_gaps(
    words: ScannedWords, free: Bools, usable: Bools, room: Ints | Floats
) -> ScannedWords:
    """`usable` and `room` are of the gap before each word."""
    word = (usable[1:] & free[1:] & free[:-1]).nonzero()[0]
    run = changes(word - np.arange(len(word))).cumsum()
    word = word[np.bincount(run)[run] >= _SHORTEST_RUN]
    return replace(words, gaps=word, room=room[word + 1])


def _size(pieces: Pieces, share: float) -> int:
    """The height under which this share of the letters' widths lies, or 0. Specks add little."""
    width, height = (pieces.boxes[:, 2:] - pieces.boxes[:, :2]).T
    likely = (height >= _LEAST_SIZE) & (width <= 8 * height) & (pieces.areas >= 2 * height)
    if likely.sum() < FEWEST_LETTERS or len(width) > _MOST_PIECES:
        return 0
    sums = np.bincount(height[likely].repeat(np.minimum(width, height)[likely])).cumsum()
    return int(sums.searchsorted(int(sums[-1] * share + 1e-6)))


def _quantiles(values: Ints, group: Ints, counted: Bools, part: int) -> Ints:
    """For each value, the one that is 1 / `part` of the way up its group's counted ones, or 0."""
    ranked = np.append(values[counted][np.lexsort((values[counted], group[counted]))], 0)
    counts = np.bincount(group[counted], minlength=group.max(initial=0) + 1)
    places = np.where(counts > 0, counts.cumsum() - counts + (counts - 1) // part, -1)
    found: Ints = ranked[places][group]
    return found


def _line_of(pieces: Pieces, letter: Bools, small: Bools, size: int, script: _Script) -> Ints:
    """By piece, its line or -1. Letters join by their middles, and dots go to a near letter."""
    pixel = max(size // 8, 1)
    boxes, step = pieces.boxes // pixel, size // pixel
    join = script.join * step // 4
    x, y = ((boxes[:, :2] + boxes[:, 2:]) // 2).T
    sheet = np.zeros([side // pixel + 1 for side in pieces.labels.shape], np.uint8)
    for left, top, right, bottom in boxes[letter].tolist():
        middle, half = (top + bottom) // 2, min((bottom - top) // 4, step // 2)
        sheet[middle - half : middle + half + 1, max(left - join, 0) : right + join] = 1
    joined = np.asarray(cv2.connectedComponents(sheet, connectivity=4)[1], np.int64)[y, x]
    # Lines are numbered by their first letters from the top.
    letters = letter.nonzero()[0]
    letters = letters[np.lexsort((x[letters], y[letters]))]
    _, first, which = np.unique(joined[letters], return_index=True, return_inverse=True)
    line = np.full(len(boxes), -1)
    line[letters] = first.argsort().argsort()[which]

    owner = np.full(sheet.shape, -1)
    places = list(zip(boxes[letters].tolist(), line[letters].tolist(), strict=True))
    for beside, above, below in (np.array(script.reaches) * step // 4).tolist():
        for (left, top, right, bottom), own in places:
            owner[max(top - above, 0) : bottom + below, max(left - beside, 0) : right + beside] = (
                own
            )
    return np.where(small, owner[y, x], line)


def _is_text(boxes: Ints, line: Ints, letter: Bools, slack: Ints) -> Bools:
    """By piece: whether most letters of its line stand level with the next, as no hatching does."""
    own, bottom = line[letter], boxes[letter, 3]
    pairs = own[1:] == own[:-1]
    level = pairs & (abs(np.diff(bottom)) <= slack[letter][1:])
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
