"""Every glyph that a content stream shows: where it stands on the page and in the stream."""

from dataclasses import dataclass

import numpy as np

from sipmark.arrays import Bools, Floats, Ints, changes, ranges, sums_before
from sipmark.pdf.content.fonts import Font
from sipmark.pdf.content.operators import SHOW_ARRAY, Shows
from sipmark.pdf.content.strings import decode
from sipmark.pdf.content.tokens import ARRAY_CLOSE, ARRAY_OPEN, HEX, LITERAL, NUMBER, Tokens
from sipmark.pdf.words import WORD_BREAK, Ink

_INVISIBLE_MODE = 3  # and those above it make clipping paths
_MOST_COORDINATE = 1e5


@dataclass(frozen=True)
class Glyphs:
    """Glyphs in the order in which they are shown."""

    ink: Ink  # of the `inked` glyphs alone
    inked: Bools  # visible, not blank, and at a known place
    offset: Ints  # where it is written in the content
    string: Ints  # the token that holds it
    show: Ints
    placed: Bools  # the first since the pen was placed, so no earlier adjustment moves it
    unit: Floats  # how far an adjustment of -1 moves it on the page
    operand: Ints  # by show: the token of its string, or of its array's "["


def place_glyphs(tokens: Tokens, shows: Shows) -> Glyphs | None:
    operand, length = _operands(tokens, shows)
    elements = ranges(operand, length)
    is_string = tokens.kind[elements] != NUMBER
    strings = elements[is_string]
    if not len(strings):
        return None
    element_show = np.arange(len(length)).repeat(length)
    string_show = element_show[is_string]

    fonts = list(dict.fromkeys(shows.fonts))
    numbering = {font: index for index, font in enumerate(fonts)}
    string_font = np.array([numbering[font] for font in shows.fonts])[shows.style[string_show]]
    wide = np.array([font.code_bytes == 2 for font in fonts])[string_font]
    code, offset, counts, broken = _codes(tokens, strings, wide)
    if not len(code):
        return None
    show, font = string_show.repeat(counts), string_font.repeat(counts)
    width, blank = np.empty(len(code)), np.zeros(len(code), bool)
    for index, known in enumerate(fonts):
        own = font == index
        width[own] = known.widths.take(code[own], mode="clip")
        for blank_code in known.blanks[:8]:
            blank |= own & (code == blank_code)

    a, b, height, size, char_space, word_space, stretch, mode = shows.styles.T
    style = shows.style.take(show)
    scale = size * stretch
    advance = width * scale.take(style) + (char_space * stretch).take(style)
    spaces = ((code == 32) & ~wide.repeat(counts)).nonzero()[0]
    advance[spaces] += (word_space * stretch)[style[spaces]]

    # The pen moves by each element in turn: a number, or all glyphs of a string.
    first_glyph = counts.cumsum() - counts
    lost = ~(abs(advance) < _MOST_COORDINATE)
    advance[lost] = 0
    travelled, unknown = (np.append(0, step.cumsum()) for step in (advance, lost))
    moves = shows.values[elements] * scale[shows.style[element_show]] / -1000
    moves[is_string] = travelled[first_glyph + counts] - travelled[first_glyph]
    doubt = ~(abs(moves) < _MOST_COORDINATE)
    moves[doubt] = 0
    doubt[is_string] |= broken | (unknown[first_glyph + counts] > unknown[first_glyph])
    doubt |= np.isnan(shows.placed)[element_show]
    run = (shows.placed == 1).cumsum()
    begins = changes(run[element_show])
    pen = (sums_before(moves, begins)[is_string] - travelled[first_glyph]).repeat(counts)
    pen += travelled[:-1]
    sure = (sums_before(doubt.astype(float), begins) + doubt == 0)[is_string].repeat(counts)

    stride = np.hypot(a, b)
    unit = stride * abs(scale)
    em = np.maximum(unit, height * abs(size)) * [font.em for font in shows.fonts]
    shown = (mode < _INVISIBLE_MODE) & (unit > 1e-4) & (em < _MOST_COORDINATE)
    x = shows.origin[:, 0].take(show) + pen * a.take(style)
    y = shows.origin[:, 1].take(show) + pen * b.take(style)
    inked = sure & shown.take(style) & (width >= 0) & (abs(x) + abs(y) < _MOST_COORDINATE)
    angle = np.arctan2(b * scale, a * scale)
    read_em = em * [font.overread for font in shows.fonts]
    ink = Ink(
        x, y, angle.take(style), width * unit.take(style), em.take(style), read_em.take(style)
    )
    for index, known in enumerate(fonts):
        if not known.blanks_known:
            own = inked & (font == index)
            blank |= own & (code == _guess_blank(known, code[own], ink[own]))
    inked &= ~blank
    placed = changes(run.take(show))
    return Glyphs(
        ink[inked], inked, offset, strings.repeat(counts), show, placed, unit.take(style) / 1000,
        operand - (shows.operator == SHOW_ARRAY),
    )  # fmt: skip


def _operands(tokens: Tokens, shows: Shows) -> tuple[Ints, Ints]:
    """For each show, the first of its strings and numbers, and how many: none if it is amiss."""
    kind, last = tokens.kind, np.maximum(shows.token - 1, 0)
    is_string = (kind == LITERAL) | (kind == HEX)
    others = np.append(0, (~is_string & (kind != NUMBER)).nonzero()[0])
    opening = others[np.maximum(others.searchsorted(last) - 1, 0)]
    is_array = shows.operator == SHOW_ARRAY
    whole = (kind[last] == ARRAY_CLOSE) & (kind[opening] == ARRAY_OPEN)
    return np.where(is_array, opening + 1, last), np.where(
        is_array, (last - opening - 1) * whole, is_string[last]
    )


def _codes(tokens: Tokens, strings: Ints, wide: Bools) -> tuple[Ints, Ints, Ints, Bools]:
    """The codes and their offsets; by string, their count and whether half a code is left."""
    data, offset, lengths = decode(tokens, strings)
    if not wide.any():
        return data, offset, lengths, wide
    counts = lengths >> wide
    two = wide.repeat(counts)
    at = (lengths.cumsum() - lengths).repeat(counts) + (ranges(counts * 0, counts) << two)
    code = np.where(two, data.take(at).astype(int) << 8, 0) | data.take(at + two)
    return code, offset.take(at), counts, wide & (lengths & 1 == 1)


def _guess_blank(font: Font, code: Ints, ink: Ink) -> int:
    """Find the space of a font that has no Unicode map, by how text uses it; or give -1.

    Unless words are set apart by moving the pen, the space is a frequent, narrow glyph.
    """
    if len(code) < 60:
        return -1
    counts = np.bincount(code)
    counts[font.widths.take(np.arange(len(counts)), mode="clip") > 0.36 * font.em] = 0
    blank = int(counts.argmax())
    steps = np.hypot(np.diff(ink.x), np.diff(ink.y)) - ink.width[:-1]
    jumps = np.count_nonzero((steps > WORD_BREAK * ink.em[:-1]) & (code[:-1] != blank))
    if counts[blank] < max(0.09 * len(code), 2.5 * jumps):
        return -1
    font.blanks, font.blanks_known = [blank], True
    return blank
