"""Slots: numbers of a fixed width that move the pen, put into a stream once and filled per copy.

A slot is usually a number in a TJ array. Where a producer places every glyph with a move of its
own, each glyph would need such a number, so the slot is one extra move (Td) before the word.
"""

from collections.abc import Callable
from dataclasses import dataclass
from math import ceil, log10

import numpy as np

from sipmark.arrays import Bytes, Floats, Ints, after, changes, ranges
from sipmark.pdf.content.operators import NEXT_SHOW, SHOW, SHOW_ARRAY, SPACED_SHOW
from sipmark.pdf.content.reader import Text
from sipmark.pdf.content.tokens import HEX

# No slot needs to move a word further than this many ems from the one before it.
_MOST_MOVE = 0.3
_LINE_MOVE_DIGITS = 4  # at least; more are taken where a thousandth of an em needs them


class Insertions:
    """Texts to insert at offsets. Those at one offset keep the order in which they were added."""

    def __init__(self) -> None:
        self._offsets: list[Ints] = []
        self._texts: list[bytes] = []

    def __len__(self) -> int:
        return sum(map(len, self._offsets))

    def add(self, offsets: Ints, text: bytes) -> Ints:
        """Gives the index of each insertion."""
        index = np.arange(len(offsets)) + len(self)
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


@dataclass(frozen=True)
class Slots:
    """One entry for each slot. A word has the index of the gap before it, or -1 if it is fixed."""

    offset: Ints  # of the slot's sign in the stream
    digits: Ints
    whole: Ints  # how many of them come before the decimal point
    word: Ints  # that follows the slot
    earlier: Ints  # whose move the pen has already made
    unit: Floats  # how far a 1 in the last digit moves the word on the page

    def __getitem__(self, which: slice | Ints) -> "Slots":
        return Slots(*(column[which] for column in vars(self).values()))

    def spell(self, moves: Floats) -> Ints:
        """(slots, 2, 1 + most digits): the offsets and the characters that fill the slots.

        The word after gap i moves by `moves[i]`. The last of `moves` must be 0, for the index -1.
        A slot holds its word's move less the move that the pen has already made. One with fewer
        digits than the others writes its sign again in the spare columns.
        """
        value = np.rint(moves.take(self.word) / self.unit)
        value -= np.rint(moves.take(self.earlier) / self.unit)
        sign = np.where(value < 0, ord("-"), ord(" ")).astype(np.uint8)
        columns = 1 + int(self.digits.max(initial=0))
        spelling = np.empty((len(value), 2, columns), np.int32)
        offsets, characters = spelling.swapaxes(0, 1)
        offsets[:, 0], characters[:, 0] = self.offset, sign
        rest = abs(value).astype(np.int32)
        for column in range(1, columns):
            place, higher = np.maximum(self.digits + 1 - column, 0), rest // 10
            offsets[:, column] = self.offset + place + (place > self.whole)
            characters[:, column] = np.where(place, rest - 10 * higher + ord("0"), sign)
            rest = higher
        return spelling

    def writer(self, content: bytearray) -> Callable[[Ints], bytes]:
        """What puts spelled numbers into this content."""

        def write(spelling: Ints) -> bytes:
            np.frombuffer(content, np.uint8).put(spelling[:, 0], spelling[:, 1])
            return bytes(content)

        return write


def insert_slots(text: Text, word: Ints, em: float) -> tuple[Bytes, Ints, Slots]:
    """Put a slot of zero wherever the pen must move, given the `word` of each glyph.

    Gives the new content, where each of its streams now begins, and the slots.
    """
    content, edits = np.frombuffer(text.content, np.uint8).copy(), Insertions()
    earlier = np.where(text.glyphs.placed, -1, after(-1, word[:-1]))
    groups = []
    if line_moves := _line_moves(text, word, earlier, em, edits):
        groups.append(line_moves)
        earlier = np.where(text.glyphs.placed, word, earlier)
    groups.append(_adjustments(text, word, earlier, em, content, edits))
    content, begins, parts = edits.apply(content, text.parts)
    # Until now, a slot's offset has been the index of its insertion.
    index, *columns = map(np.concatenate, zip(*(vars(g).values() for g in groups), strict=True))
    slots = Slots(begins[index] + 1, *columns)
    return content, parts, slots[slots.offset.argsort(kind="stable")]


def _zero(digits: int, whole: int) -> bytes:
    return b" " + b"0" * whole + (b"." + b"0" * (digits - whole) if whole < digits else b"")


def _line_moves(
    text: Text, word: Ints, earlier: Ints, em: float, edits: Insertions
) -> Slots | None:
    """Move the text line along with the first word after each placing, if that saves slots."""
    glyphs, shows = text.glyphs, text.shows
    adjustments = np.count_nonzero(word != earlier)
    if adjustments < 1.5 * np.count_nonzero(changes(word)) or not text.fresh.all():
        return None
    glyph = glyphs.placed.nonzero()[0]
    show = glyphs.show[glyph]
    before = np.where(changes(shows.chain[show]), -1, after(-1, word[glyph[:-1]]))
    moved = word[glyph] != before
    saved = np.count_nonzero(word[glyph] >= 0) - np.count_nonzero(moved)
    glyph, show, before = glyph[moved], show[moved], before[moved]
    stride = (np.hypot(*shows.axis) * np.sign(shows.size * shows.stretch))[show]
    safe = (shows.placed[show] == 1) & (shows.operator[show] < NEXT_SHOW) & (abs(stride) > 1e-6)
    if 3 * saved < adjustments or not safe.all():
        return None
    whole = max(ceil(log10(_MOST_MOVE * em / abs(stride).min())), 0)
    digits = max(_LINE_MOVE_DIGITS, whole + ceil(log10(abs(stride).max() * 1000 / em)))
    offsets = text.tokens.start[glyphs.operand[show]]
    index = edits.add(offsets, b" " + _zero(digits, whole) + b" 0 Td ")
    each = np.ones(len(index), int)
    return Slots(
        index, each * digits, each * whole, word[glyph], before, stride * 10.0 ** (whole - digits)
    )


def _adjustments(
    text: Text, word: Ints, earlier: Ints, em: float, content: Bytes, edits: Insertions
) -> Slots:
    """Add a TJ number before each glyph whose word is not the one that the pen has moved for."""
    glyph = (word != earlier).nonzero()[0]
    unit = text.glyphs.unit[text.glyphs.show[glyph]]
    unit = np.where(unit > 1e-7, unit, np.inf)
    digits = max(3, len(str(int(_MOST_MOVE * em / unit.min(initial=np.inf)))))
    index = add_adjustments(text, glyph, _zero(digits, digits), content, edits)
    widths = np.full(len(index), digits)
    return Slots(index, widths, widths, word[glyph], earlier[glyph], -unit)


def add_adjustments(
    text: Text, glyph: Ints, number: bytes, content: Bytes, edits: Insertions
) -> Ints:
    """Put a TJ `number` before each glyph, one byte into the insertion whose index is returned.

    It goes before a string, or else cuts a hex string or a literal one in two.
    """
    glyphs, tokens = text.glyphs, text.tokens
    string, offset = glyphs.string[glyph], glyphs.offset[glyph]
    _show_as_arrays(text, glyphs.show[glyph], content, edits)

    first = changes(glyphs.string)[glyph]
    in_hex = ~first & (tokens.kind[string] == HEX)
    in_literal = ~first & ~in_hex
    offset[first] = tokens.start[string[first]]
    index = np.empty(len(glyph), int)
    for own, around in ((first, b" %b"), (in_hex, b">%b<"), (in_literal, b")%b(")):
        index[own] = edits.add(offset[own], around % number)
    # Cutting a string could part a pair of parentheses, so they get escapes.
    if len(inner := tokens.inner_brackets):
        edits.add(inner[np.isin(tokens.start.searchsorted(inner) - 1, string[in_literal])], b"\\")
    return index


def _show_as_arrays(text: Text, show: Ints, content: Bytes, edits: Insertions) -> None:
    """Rewrite these shows as TJ, the only operator that takes adjustments."""
    show = show[changes(show) & (text.shows.operator[show] != SHOW_ARRAY)]
    if not len(show):
        return
    operator, at, operand = (
        text.shows.operator[show],
        text.shows.token[show],
        text.glyphs.operand[show],
    )
    start, end = text.tokens.start, text.tokens.end
    spaced = operand[operator == SPACED_SHOW]
    edits.add(end[spaced - 2], b" Tw")
    edits.add(end[spaced - 1], b" Tc")
    edits.add(start[operand[operator >= NEXT_SHOW]], b" T*")
    edits.add(start[operand], b"[")
    edits.add(start[at[operator == SHOW]], b"]")
    edits.add(start[at[operator >= NEXT_SHOW]], b"]T")
    content[end[at] - 1] = ord("J")
