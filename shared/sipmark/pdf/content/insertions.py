"""Putting numbers into a content stream, where its producer wrote none between two words."""

import numpy as np

from sipmark.arrays import Bools, Bytes, Ints, after, changes, ranges
from sipmark.pdf.content.operators import NEXT_SHOW, SHOW, SHOW_ARRAY, SPACED_SHOW
from sipmark.pdf.content.reader import Text
from sipmark.pdf.content.tokens import HEX

_LEAST_SPACING = 0.001  # ems; less character spacing is as good as none
_MOST_SPACING = 1e6  # more places nothing on a page
_SPACING_PLACES = 8  # decimals, which is more than viewers keep


class Insertions:
    """Texts to insert at offsets. Those at one offset keep the order in which they were added."""

    def __init__(self) -> None:
        self._offsets: list[Ints] = []
        self._texts: list[bytes] = []
        self._count = 0

    def add(self, offsets: Ints, text: bytes) -> Ints:
        """Gives the index of each insertion."""
        index = np.arange(len(offsets)) + self._count
        self._count += len(offsets)
        self._offsets.append(offsets)
        self._texts.append(text)
        return index

    def apply(self, text: Bytes, marks: Ints) -> tuple[Bytes, Ints, Ints]:
        """The new text, where each insertion begins in it, and where each of `marks` went."""
        offsets = np.concatenate(self._offsets)
        order = offsets.argsort(kind="stable")
        which = np.arange(len(self._texts)).repeat([len(group) for group in self._offsets])[order]
        lengths = np.array([len(text) for text in self._texts])
        length, source = lengths[which], (lengths.cumsum() - lengths)[which]
        grown = after(0, length.cumsum())
        begin = offsets[order] + grown[:-1]
        new = ranges(begin, length)
        result = np.empty(len(text) + len(new), np.uint8)
        kept = np.ones(len(result), bool)
        kept[new] = False
        result[kept] = text
        result[new] = np.frombuffer(b"".join(self._texts), np.uint8).take(ranges(source, length))
        begins = np.empty_like(begin)
        begins[order] = begin
        return result, begins, marks + grown[offsets[order].searchsorted(marks)]


def is_spaced(text: Text, show: Ints) -> Bools:
    """Whether each show has character spacing."""
    spacing = abs(text.shows.char_space[show])
    spaced: Bools = spacing > _LEAST_SPACING * abs(text.shows.size[show])
    return spaced & (spacing < _MOST_SPACING)


def leads_spaced_show(text: Text, glyph: Ints) -> Bools:
    """Whether each glyph is the first of a show with character spacing.

    PDF.js adds that spacing once more for a number that leads the show's array, unless it is 0.
    It then has all later glyphs of the line in the wrong place, and may part a word.
    """
    leads: Bools = is_spaced(text, text.glyphs.show[glyph]) & changes(text.glyphs.show)[glyph]
    return leads


def add_adjustments(
    text: Text, glyph: Ints, ended: Ints, content: Bytes, edits: Insertions
) -> tuple[Ints, Ints]:
    """Put a TJ number 0 before each glyph, and at the end of each of the `ended` shows.

    Each stands one byte into the insertion whose index is returned. It goes before a string, or
    cuts a hex string or a literal one in two. Where it would lead a spaced show, it gets an array
    of its own.
    """
    glyphs, shows, tokens = text.glyphs, text.shows, text.tokens
    index, show = np.empty(len(glyph), int), glyphs.show[glyph]
    changed, apart = np.union1d(show, ended), leads_spaced_show(text, glyph)
    # Insertions at one offset keep their order, so these steps must too.
    _spell_out_next_lines(text, changed, edits)
    index[apart] = _add_arrays_before(text, show[apart], edits)
    closing = shows.token[ended] - (shows.operator[ended] == SHOW_ARRAY)
    endings = edits.add(tokens.start[closing], b" 0")
    _show_as_arrays(text, changed, content, edits)

    string, offset = glyphs.string[glyph], glyphs.offset[glyph]
    first = changes(glyphs.string)[glyph]
    in_hex = ~first & (tokens.kind[string] == HEX)
    in_literal = ~first & ~in_hex
    offset[first] = tokens.start[string[first]]
    for own, number in ((first & ~apart, b" 0"), (in_hex, b">0<"), (in_literal, b")0(")):
        index[own] = edits.add(offset[own], number)
    # Cutting a string could part a pair of parentheses, so they get escapes.
    if len(inner := tokens.inner_brackets):
        edits.add(inner[np.isin(tokens.start.searchsorted(inner) - 1, string[in_literal])], b"\\")
    return index, endings


def _spell_out_next_lines(text: Text, show: Ints, edits: Insertions) -> None:
    """Give what ' and " do before they show anything to operators of its own."""
    operator, operand = text.shows.operator[show], text.glyphs.operand[show]
    spaced = operand[operator == SPACED_SHOW]
    edits.add(text.tokens.end[spaced - 2], b" Tw")
    edits.add(text.tokens.end[spaced - 1], b" Tc")
    edits.add(text.tokens.start[operand[operator >= NEXT_SHOW]], b" T*")


def _add_arrays_before(text: Text, show: Ints, edits: Insertions) -> Ints:
    """Before each show, an array of one number, for which character spacing is switched off."""
    offset, spacing = text.tokens.start[text.glyphs.operand[show]], text.shows.char_space[show]
    edits.add(offset, b" 0 Tc")
    index = edits.add(offset, b"[0]TJ ")
    for value in np.unique(spacing):
        spelled = np.format_float_positional(value, _SPACING_PLACES, trim="-")
        edits.add(offset[spacing == value], f"{spelled} Tc".encode())
    return index


def _show_as_arrays(text: Text, show: Ints, content: Bytes, edits: Insertions) -> None:
    """Rewrite these shows as TJ, the only operator that takes adjustments."""
    show = show[text.shows.operator[show] != SHOW_ARRAY]
    operator, at, start = text.shows.operator[show], text.shows.token[show], text.tokens.start
    edits.add(start[text.glyphs.operand[show]], b"[")
    edits.add(start[at[operator == SHOW]], b"]")
    edits.add(start[at[operator >= NEXT_SHOW]], b"]T")
    content[text.tokens.end[at] - 1] = ord("J")
