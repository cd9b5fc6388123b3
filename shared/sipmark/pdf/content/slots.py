"""Slots: TJ adjustments of a fixed width, put into a stream once and filled for each copy."""

from dataclasses import dataclass

import numpy as np

from sipmark.arrays import Bytes, Floats, Ints, changes, ranges
from sipmark.pdf.content.glyphs import Glyphs
from sipmark.pdf.content.operators import NEXT_SHOW, SHOW, SHOW_ARRAY, SPACED_SHOW, Shows
from sipmark.pdf.content.tokens import HEX, Tokens

# No slot needs to move a word further than this many ems from the one before it.
_MOST_MOVE = 0.3


@dataclass(frozen=True)
class Slots:
    """A word is named by the gap before it, so it moves as far as that gap's run has grown.

    The index -1 stands for a word that stays where it is.
    """

    offset: Ints  # of the slot's sign in the stream
    word: Ints  # that follows the slot
    earlier: Ints  # whose move the pen has already made
    unit: Floats  # how far an adjustment of -1 moves on the page

    def __getitem__(self, which: slice) -> "Slots":
        return Slots(self.offset[which], self.word[which], self.earlier[which], self.unit[which])

    def adjustments(self, moves: Floats) -> Ints:
        """What each slot must hold so that the word after gap i moves by `moves[i]`."""
        moves = np.append(moves, 0)
        held: Floats = np.rint(moves[self.earlier] / self.unit) - np.rint(
            moves[self.word] / self.unit
        )
        return held.astype(np.int32)


def fill_slots(
    content: bytes | bytearray, offset: Ints, adjustments: Ints, digits: int
) -> bytearray:
    filled = content if isinstance(content, bytearray) else bytearray(content)
    text = np.frombuffer(filled, np.uint8)
    text[offset] = np.where(adjustments < 0, ord("-"), ord(" "))
    rest = np.minimum(abs(adjustments), 10**digits - 1)
    for place in range(digits, 0, -1):
        rest, digit = np.divmod(rest, 10)
        text[offset + place] = digit + ord("0")
    return filled


class _Insertions:
    """Texts to insert at offsets. Those at one offset keep the order in which they were added."""

    def __init__(self) -> None:
        self.offsets: list[Ints] = []
        self.texts: list[bytes] = []

    def add(self, offsets: Ints, text: bytes) -> None:
        self.offsets.append(offsets)
        self.texts.append(text)

    def apply(self, text: Bytes, marks: Ints) -> tuple[Bytes, Ints, Ints]:
        """The new text, where each insertion begins in it, and where each of `marks` went."""
        offsets = np.concatenate(self.offsets)
        order = offsets.argsort(kind="stable")
        which = np.arange(len(self.texts)).repeat([len(group) for group in self.offsets])[order]
        lengths = np.array([len(text) for text in self.texts])
        length, source = lengths[which], (lengths.cumsum() - lengths)[which]
        grown = np.append(0, length.cumsum())
        begin = offsets[order] + grown[:-1]
        new = ranges(begin, length)
        result, kept = np.empty(len(text) + len(new), np.uint8), np.ones(len(text) + len(new), bool)
        kept[new] = False
        result[kept] = text
        result[new] = np.frombuffer(b"".join(self.texts), np.uint8).take(ranges(source, length))
        begins = np.empty_like(begin)
        begins[order] = begin
        return result, begins, marks + grown[offsets[order].searchsorted(marks)]


def insert_slots(
    content: bytes, tokens: Tokens, shows: Shows, glyphs: Glyphs, word: Ints, em: float, parts: Ints
) -> tuple[Bytes, Ints, Slots, int]:
    """Put a slot of zero wherever the pen must move, given the `word` of each glyph.

    Gives the new content, the new offsets of `parts`, the slots, and how many digits they have.
    """
    earlier = np.where(glyphs.placed, -1, np.roll(word, 1))
    glyph = (word != earlier).nonzero()[0]
    string, offset, unit = glyphs.string[glyph], glyphs.offset[glyph], glyphs.unit[glyph]
    unit = np.where(unit > 1e-7, unit, np.inf)
    digits = max(3, len(str(int(_MOST_MOVE * em / unit.min()))))
    zero = b" " + b"0" * digits

    text = np.frombuffer(content, np.uint8).copy()
    edits = _Insertions()
    show = glyphs.show[glyph]
    show = show[changes(show)]
    operator, at, operand = shows.operator[show], shows.token[show], glyphs.operand[show]
    start, end = tokens.start, tokens.end
    spaced = operand[operator == SPACED_SHOW]
    edits.add(end[spaced - 2], b" Tw")
    edits.add(end[spaced - 1], b" Tc")
    edits.add(start[operand[operator >= NEXT_SHOW]], b" T*")
    edits.add(start[operand[operator != SHOW_ARRAY]], b"[")
    edits.add(start[at[operator == SHOW]], b"]")
    edits.add(start[at[operator >= NEXT_SHOW]], b"]T")
    text[end[at[operator != SHOW_ARRAY]] - 1] = ord("J")
    others = sum(map(len, edits.offsets))

    leads = changes(glyphs.string)[glyph]
    in_hex = ~leads & (tokens.kind[string] == HEX)
    in_literal = ~leads & ~in_hex
    edits.add(start[string[leads]], b" " + zero)
    edits.add(offset[in_hex], b">" + zero + b"<")
    edits.add(offset[in_literal], b")" + zero + b"(")
    # Cutting a string could part a pair of parentheses, so they get escapes.
    inner = tokens.inner_brackets
    if len(inner):
        edits.add(inner[np.isin(start.searchsorted(inner) - 1, string[in_literal])], b"\\")

    result, begins, parts = edits.apply(text, parts)
    sign = np.empty(len(glyph), int)
    grouped = np.concatenate([group.nonzero()[0] for group in (leads, in_hex, in_literal)])
    sign[grouped] = begins[others : others + len(glyph)] + 1
    return result, parts, Slots(sign, word[glyph], earlier[glyph], unit), digits
