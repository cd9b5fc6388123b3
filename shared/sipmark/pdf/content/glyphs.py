"""Every glyph that a content stream shows: where it stands on the page and in the stream."""

from dataclasses import dataclass

import numpy as np

from sipmark.arrays import Bools, Bytes, Floats, Ints, after, changes, ranges, sums_before
from sipmark.pdf.content.fonts import Font
from sipmark.pdf.content.operators import SHOW_ARRAY, Operators
from sipmark.pdf.content.states import Shows
from sipmark.pdf.content.tokens import (
    ARRAY_CLOSE,
    ARRAY_OPEN,
    HEX,
    LITERAL,
    NUMBER,
    Tokens,
    decode,
    first_of_each_pair,
)
from sipmark.pdf.words import CELL_TOP, COLUMN_BASELINE, WORD_BREAK, Ink

INVISIBLE_MODE = 3  # and those above it make clipping paths
_MOST_COORDINATE = 1e5  # units; far beyond any page, and well within ROW_PITCH
_FEWEST_GLYPHS = 60  # of one font; fewer are too few to guess which code is its space
_WIDEST_SPACE = 0.36  # ems
_LEAST_SPACE_SHARE = 0.09  # of a font's glyphs; in prose, about one in six is a space


@dataclass(frozen=True)
class Glyphs:
    """Glyphs in the order in which they are shown. Arrays are by glyph unless noted."""

    ink: Ink  # of the `inked` glyphs alone
    ink_index: Ints  # which those are
    ink_show: Ints  # and their shows
    inked: Bools  # visible, not blank, and at a known place
    code: Ints
    width: Floats  # for a font size of 1
    space: Bools  # blank, and known to be a space
    offset: Ints  # where it is written in the content
    string: Ints  # the token that holds it
    show: Ints
    placed: Bools  # the first since the pen was placed, so no earlier adjustment moves it
    unit: Floats  # by show: how far an adjustment of -1 moves the pen on the page
    operand: Ints  # by show: the token of its string, or of its array's "["
    well_formed: Bools  # by show
    vertical: Bools  # by show: its font writes downwards, so an adjustment of -1 moves back


def place_glyphs(operators: Operators, shows: Shows) -> Glyphs | None:
    """Find each glyph's place on the page, or None if the stream shows none.

    The data has three levels: a show has elements (strings and TJ numbers), and a string has
    glyphs. Values are spread down these levels with `take` and `repeat`. A glyph stands at its
    show's origin, plus the pen's travel along the show's axis.
    """
    tokens = operators.tokens
    operand, length = _operands(tokens, shows)
    elements = ranges(operand, length)
    is_string = tokens.kind.take(elements) != NUMBER
    strings, element_show = elements[is_string], np.arange(len(length)).repeat(length)
    string_show = element_show[is_string]
    string_font = shows.font.take(string_show)
    code, offset, counts, two_bytes, broken = _codes(tokens, strings, shows.fonts, string_font)
    if not len(code):
        return None
    show = string_show.repeat(counts)
    width, blank = _widths_and_blanks(shows.fonts, string_font, counts, code)
    guessed_before = np.array([font.blank_guessed for font in shows.fonts])[shows.font]

    origin, axis, stretch, vertical = _writing_direction(shows)
    scale = shows.size * stretch
    # Spacing and adjustments point to the right or up, which is back in a column.
    forward = np.where(vertical, -1, stretch)
    advance = width * scale.take(show)
    if shows.char_space.any():
        advance += (shows.char_space * forward).take(show)
    if shows.word_space.any():
        spaces = ((code == 32) & ~two_bytes).nonzero()[0]
        advance[spaces] += (shows.word_space * forward)[show[spaces]]
    run = (shows.placed == 1).cumsum()
    moves = operators.values.take(elements) * (shows.size * forward / -1000).take(element_show)
    moves[is_string] = np.where(broken, np.nan, 0)
    lost = np.isnan(shows.placed) | (changes(vertical) & (shows.placed == 0))
    moves[lost.take(element_show)] = np.nan
    pen = _pen(advance, counts, moves, is_string, changes(run.take(element_show)))

    unit = np.hypot(*axis) * abs(scale)
    font_em, overread = np.array([(font.em, font.overread) for font in shows.fonts])[shows.font].T
    em = np.maximum(unit, shows.height * abs(shows.size)) * font_em
    shown = (shows.mode < INVISIBLE_MODE) & (unit > 1e-4) & (em < _MOST_COORDINATE)
    x, y = origin.take(show, axis=1) + pen * axis.take(show, axis=1)
    inked = shown.take(show) & ~blank & (width >= 0) & (abs(x) + abs(y) < _MOST_COORDINATE)
    which = inked.nonzero()[0]
    own = show.take(which)
    angle = np.arctan2(axis[1] * scale, axis[0] * scale)
    by_show = np.array([angle, unit, em, em * overread]).take(own, axis=1)
    by_show[1] *= width.take(which)
    ink = Ink(x.take(which), y.take(which), *by_show)
    if len(guessed := _guess_blanks(shows.fonts, shows.font.take(own), code.take(which), ink)):
        inked[which[guessed]] = False
        kept = inked.take(which)
        ink, which, own = ink[kept], which[kept], own[kept]
    space = blank & ~guessed_before.take(show) if guessed_before.any() else blank
    return Glyphs(
        ink, which, own, inked, code, width, space, offset, strings.repeat(counts), show,
        changes(run.take(show)), unit / 1000, operand - (shows.operator == SHOW_ARRAY), length > 0,
        vertical,
    )  # fmt: skip


def _writing_direction(shows: Shows) -> tuple[Floats, Floats, Floats, Bools]:
    """By show: its origin, axis and stretch in the direction of writing, and whether that is down.

    A column begins at the top of its first cell, whose middle the pen is in.
    """
    drop = np.array([font.drop for font in shows.fonts], float)[shows.font]
    if not (vertical := ~np.isnan(drop)).any():
        return shows.origin, shows.axis, shows.stretch, vertical
    leftward = shows.stretch * (0.5 - COLUMN_BASELINE)
    to_start = (CELL_TOP - drop) * shows.upward - leftward * shows.axis
    origin = np.where(vertical, shows.origin + shows.size * to_start, shows.origin)
    axis = np.where(vertical, -shows.upward, shows.axis)
    return origin, axis, np.where(vertical, 1, shows.stretch), vertical


def _widths_and_blanks(
    fonts: list[Font], string_font: Ints, counts: Ints, code: Ints
) -> tuple[Floats, Bools]:
    """Each glyph's width, and whether it is blank, from all fonts' tables joined end to end."""
    sizes = np.array([len(font.widths) for font in fonts])
    ends = sizes.cumsum()
    first, last = (
        np.array([ends - sizes, ends - 1]).take(string_font, axis=1).repeat(counts, axis=1)
    )
    index = np.minimum(first + code, last)
    widths = np.concatenate([font.widths for font in fonts])
    return widths.take(index), np.concatenate([font.blank for font in fonts]).take(index)


def _pen(advance: Floats, counts: Ints, moves: Floats, is_string: Bools, begins: Bools) -> Floats:
    """For each glyph, how far the pen has gone since it was placed, or NaN if that is unknown.

    `advance` is by glyph and `counts` (of glyphs) by string. The rest are by element: a number
    moves the pen by `moves`, a string by its glyphs' advances, and `begins` marks a new placing.
    """
    ends = counts.cumsum()
    starts = ends - counts
    bad_advance, bad_move = ~(abs(advance) < _MOST_COORDINATE), ~(abs(moves) < _MOST_COORDINATE)
    advance[bad_advance] = moves[bad_move] = 0
    travelled = after(0, advance.cumsum())
    moves[is_string] = travelled.take(ends) - travelled.take(starts)
    start = sums_before(moves, begins)[is_string] - travelled.take(starts)
    if bad_advance.any() or bad_move.any():
        unknown = after(0, bad_advance.cumsum())
        bad_move[is_string] |= unknown[ends] > unknown[starts]
        start[(sums_before(bad_move.astype(float), begins) + bad_move > 0)[is_string]] = np.nan
    pen: Floats = start.repeat(counts) + travelled[:-1]
    return pen


def _operands(tokens: Tokens, shows: Shows) -> tuple[Ints, Ints]:
    """For each show, the token of its first element, and how many it has: 0 if malformed."""
    kind, last = tokens.kind, np.maximum(shows.token - 1, 0)
    is_string = (kind == LITERAL) | (kind == HEX)
    others = after(0, (~is_string & (kind != NUMBER)).nonzero()[0])
    opening = others[np.maximum(others.searchsorted(last) - 1, 0)]
    is_array = shows.operator == SHOW_ARRAY
    whole = (kind[last] == ARRAY_CLOSE) & (kind[opening] == ARRAY_OPEN)
    count = np.where(is_array, (last - opening - 1) * whole, is_string[last])
    return np.where(is_array, opening + 1, last), count


def _codes(
    tokens: Tokens, strings: Ints, fonts: list[Font], string_font: Ints
) -> tuple[Ints, Ints, Ints, Bools, Bools]:
    """Read the strings as codes of one or two bytes.

    Gives each glyph's code and offset, each string's count of glyphs, which glyphs have two bytes,
    and which strings end in half a code.
    """
    data, offset, lengths = decode(tokens, strings)
    wide = np.array([font.code_bytes == 2 for font in fonts]).take(string_font)
    if not wide.any():
        return data, offset, lengths, np.zeros(len(data), bool), wide
    if any(font.leads is not None for font in fonts):
        at, counts, two, broken = _mixed_codes(data, lengths, fonts, string_font)
    else:
        counts, broken = lengths >> wide, wide & (lengths & 1 == 1)
        two = wide.repeat(counts)
        at = (lengths.cumsum() - lengths).repeat(counts) + (ranges(counts * 0, counts) << two)
    code = np.where(two, data.take(at).astype(int) << 8, 0) | data.take(at + two)
    return code, offset.take(at), counts, two, broken


def _mixed_codes(
    data: Bytes, lengths: Ints, fonts: list[Font], string_font: Ints
) -> tuple[Ints, Ints, Bools, Bools]:
    """Where each code begins in `data`, and the last three results of `_codes`.

    In a row of bytes that could each begin a pair, every other one does.
    """
    tables = [np.full(256, f.code_bytes == 2) if f.leads is None else f.leads for f in fonts]
    string = np.arange(len(lengths)).repeat(lengths)
    could = np.array(tables)[string_font.take(string), data].nonzero()[0]
    leads = could[first_of_each_pair(could + string[could])]
    cut_short = leads == lengths.cumsum()[string[leads]] - 1
    two, begins = np.zeros(len(data), bool), np.ones(len(data), bool)
    two[leads] = True
    begins[leads + ~cut_short] = False
    at = begins.nonzero()[0]
    broken = np.bincount(string[leads[cut_short]], minlength=len(lengths)) > 0
    return at, np.bincount(string[at], minlength=len(lengths)), two[at], broken


def _guess_blanks(fonts: list[Font], font: Ints, code: Ints, ink: Ink) -> Ints:
    """Indexes of the glyphs that turn out to be spaces, in fonts with no Unicode map.

    `font`, `code` and `ink` are by glyph. Each font remembers the space that was found for it.
    """
    guessed = [np.empty(0, int)]
    for index in [index for index, each in enumerate(fonts) if not each.blanks_known]:
        own = (font == index).nonzero()[0]
        if len(own) >= _FEWEST_GLYPHS and (blank := _space(fonts[index], code[own], ink[own])) >= 0:
            fonts[index].learn_blanks([blank]).blank_guessed = True
            guessed.append(own[code[own] == blank])
    return np.concatenate(guessed)


def _space(font: Font, code: Ints, ink: Ink) -> int:
    """The code of a frequent, narrow glyph; -1 if there is none, or pen moves separate words."""
    counts = np.bincount(code)
    counts[font.widths.take(np.arange(len(counts)), mode="clip") > _WIDEST_SPACE * font.em] = 0
    blank = int(counts.argmax())
    steps = np.hypot(np.diff(ink.x), np.diff(ink.y)) - ink.width[:-1]
    jumps = int(np.count_nonzero((steps > WORD_BREAK * ink.em[:-1]) & (code[:-1] != blank)))
    return blank if counts[blank] >= max(_LEAST_SPACE_SHARE * len(code), 2.5 * jumps) else -1
