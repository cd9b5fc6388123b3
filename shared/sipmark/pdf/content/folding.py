"""Slots: the numbers of a content stream that move its words, which each copy fills anew.

A move is added to the TJ number before a word, or to the Td or Tm that places it. Only where there
is none is a number put in. Each is spelled as a producer would, so the length of a stream varies.

A number is read exactly, as a whole `value` and its decimal `places`: -2.75 is -275 and 2.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from sipmark.arrays import Bools, Bytes, Floats, Ints, after, changes, ranges
from sipmark.pdf.content import operators as op
from sipmark.pdf.content.insertions import Insertions, add_adjustments, leads_spaced_show
from sipmark.pdf.content.reader import Text
from sipmark.pdf.content.tokens import NUMBER, Tokens
from sipmark.pdf.words import from_edge

_MOST_PLACES = 8  # decimals; with _LARGEST, a value stays exact in a float
_LARGEST = 1e6  # a larger number places nothing on a page, and is left alone
_LONGEST = 16  # characters: a sign, six digits, a point and eight decimals
_TENS = 10 ** np.arange(_MOST_PLACES + 1)
_COMMON = 1500  # most producers adjust gaps by whole numbers up to this
_COMMON_NUMBERS = np.array([b"%d" % number for number in range(-_COMMON, _COMMON + 1)], object)

_COARSEST = 0.002  # ems: the most that a 1 in a placing's last decimal may move a word
_ON_THE_EDGE = 1e-4  # of the page, in its units
_NEAR_ZERO = 200  # a smaller TJ number could be 0 in a copy, as two words each move up to 0.09 em
_STILL = -1  # the word of a glyph that does not move
_ALONG, _DOWN = 0, 1  # the two ways to move a text line, in the order of Td's operands


@dataclass(frozen=True)
class FoldedSlots:
    """One entry for each slot. A word has the index of the gap before it, or -1 if it is fixed."""

    offset: Ints  # of the number in the stream
    length: Ints
    base: Ints  # the master's value, in units of the last decimal
    places: Ints  # how many decimals that is
    least_places: Ints  # that are written even if they are zeros
    tick: Ints  # the value changes by multiples of this
    word: Ints  # that follows the slot
    earlier: Ints  # whose move the pen has already made
    unit: Floats  # how far one tick moves the word on the page

    def __getitem__(self, which: slice | Ints) -> "FoldedSlots":
        return FoldedSlots(*(column[which] for column in vars(self).values()))

    def renumbered(self, number: Ints) -> "FoldedSlots":
        """With gap i called `number[i]`. The last of `number` must be -1."""
        return replace(self, word=number[self.word], earlier=number[self.earlier])

    def spell(self, moves: Floats) -> list[bytes]:
        """Each slot's number: its word's move, less the move that the pen has already made.

        The word after gap i moves by `moves[i]`. The last of `moves` must be 0, for the index -1.
        """
        ticks = np.rint(moves.take(self.word) / self.unit)
        ticks -= np.rint(moves.take(self.earlier) / self.unit)
        return _spelled(self.base + ticks.astype(int) * self.tick, self.places, self.least_places)

    def writer(self, content: bytearray) -> Callable[[list[bytes]], bytes]:
        """What puts spelled numbers into this content."""
        pieces = [b""] * (2 * len(self.offset) + 1)
        pieces[::2] = _around(bytes(content), self.offset, self.length)

        def write(numbers: list[bytes]) -> bytes:
            pieces[1::2] = numbers
            return b"".join(pieces)

        return write

    def follow(self, numbers: list[bytes]) -> None:
        """Say where the slots are in the content that has these numbers."""
        grown = np.fromiter(map(len, numbers), int, len(numbers)) - self.length
        self.offset[:] += grown.cumsum() - grown
        self.length[:] += grown


def can_move_lines(text: Text) -> Bools:
    """By show: whether its text line may be moved, as the next placing can take that back."""
    shows, operators = text.shows, text.operators
    show = (shows.placed == 1).nonzero()[0]
    movable = np.zeros(len(shows.token), bool)
    if len(show):
        changes_space = (operators.kind >= op.TRANSFORM) & (operators.kind <= op.RESTORE)
        space = changes_space.cumsum()[operators.token.searchsorted(shows.token[show])]
        stream = text.show_stream[show]
        simple = ((shows.operator != op.SPACED_SHOW) & text.glyphs.well_formed)[show]
        simple &= (np.minimum(np.hypot(*shows.axis), shows.height) > 1e-6)[show]
        simple &= text.fresh[stream]
        undone = simple[1:] & (np.diff(space) == 0) & (np.diff(stream) == 0)
        movable[show] = simple & np.append(undone | (np.diff(shows.chain[show]) > 0), True)
    return movable


def fold_slots(
    text: Text,
    word: Ints,
    stacked: Bools,
    shielded: Ints,
    movable: Bools,
    em: Floats,
    boxes: Floats,
) -> tuple[Bytes, Ints, FoldedSlots]:
    """Find or make a number wherever the pen must move, given the `word` of each glyph.

    `stacked` glyphs move down their column, each by its own placing. `movable` is by show, and at
    most `can_move_lines`. For each page of the batch, `em` is the smallest type that moves, and
    `boxes` has its visible part. Gives the new content, its streams' new `parts`, and the slots.

    Before the `shielded` glyphs, the producer's number or placing stays as it is.
    """
    folder = _Folder(text, movable, em, boxes)
    word = folder.with_leading_blanks(word)
    if stacked.any():
        own_line = text.glyphs.placed & movable[text.glyphs.show]
        word = np.where(stacked & ~own_line, _STILL, word)
    shielded = shielded[word[shielded] != word[shielded - 1]]
    placed = shielded[text.glyphs.placed[shielded]]
    made = folder.move_lines(word, stacked, np.append(placed, placed - 1))
    earlier = np.where(text.glyphs.placed, made, after(_STILL, word[:-1]))
    folder.move_pen(word, earlier, shielded, placed[word[placed - 1] != _STILL] - 1)
    return folder.finish()


@dataclass(frozen=True)
class _Written:
    """Tokens as numbers. Only those that are `plain` have a meaningful value."""

    plain: Bools  # well formed, and neither too large nor too precise to rewrite exactly
    value: Ints
    places: Ints
    padded: Bools  # its last decimal is a zero

    def __getitem__(self, which: Bools | Ints) -> "_Written":
        return _Written(*(column[which] for column in vars(self).values()))


class _Folder:
    """Gathers the slots of one text. Until `finish`, a slot's offset is an insertion's index."""

    def __init__(self, text: Text, movable: Bools, em: Floats, boxes: Floats) -> None:
        self._text, self._edits = text, Insertions()
        self._em, self._boxes = em[text.first_page :], boxes[text.first_page :]
        self._content = np.frombuffer(text.content, np.uint8).copy()
        self._groups: list[tuple[FoldedSlots, int]] = []  # each with its place in its insertion
        self._movable = movable

    def with_leading_blanks(self, word: Ints) -> Ints:
        """A space goes with the next word instead, if the producer's number stands before it."""
        glyphs = self._text.glyphs
        glyph = ((word[1:] != word[:-1]) & glyphs.space[:-1] & ~glyphs.placed[1:]).nonzero()[0]
        has_number = glyphs.placed[glyph] | (self._number_before(glyph) > 0)
        glyph = glyph[has_number & (self._number_before(glyph + 1) == 0)]
        word = word.copy()
        word[glyph] = word[glyph + 1]
        return word

    def move_lines(self, word: Ints, stacked: Bools, staying: Ints) -> Ints:
        """Move text lines with the words that they begin, but for those of the `staying` glyphs.

        Gives, by glyph, the word moved for.
        """
        glyphs, shows = self._text.glyphs, self._text.shows
        glyph = glyphs.placed.nonzero()[0]
        show = (shows.placed == 1).nonzero()[0]
        line = show.searchsorted(glyphs.show[glyph], "right") - 1
        glyph, line = glyph[line >= 0], line[line >= 0]
        first_word, in_stack = np.full(len(show), _STILL), np.zeros(len(show), bool)
        first_word[line], in_stack[line] = word[glyph], stacked[glyph]
        still = show.searchsorted(glyphs.show[staying], "right") - 1
        first_word[still[still >= 0]] = _STILL
        runs = in_stack.astype(int)
        runs[line] |= glyphs.vertical[glyphs.show[glyph]]
        made = np.full(len(word), _STILL)
        for way in (_ALONG, _DOWN):
            wanted = (first_word != _STILL) & (runs == way) & self._movable[show]
            if wanted.any():
                moved = self._move_lines(show, way, np.where(wanted, first_word, _STILL), in_stack)
                made[glyph] = np.maximum(made[glyph], moved[line])
        return made

    def _move_lines(self, show: Ints, way: int, wanted: Ints, forced: Bools) -> Ints:
        """By placed show: the word that its line now moves with, one way.

        A line moves if its placing has a number for that, or if it is `forced`. The move lasts
        until the line is set anew, so each later placing takes back the one before.
        """
        shows = self._text.shows
        token, scale = self._placing_numbers(show, way)
        written = self._read(token)
        moved = np.where(written.plain | forced, wanted, _STILL)
        anew = changes(shows.chain[show])
        earlier = np.where(anew, _STILL, after(_STILL, moved[:-1]))
        size = np.hypot(*(shows.upward if way else shows.axis))[show]
        sign = np.sign(-shows.size if way else shows.size * shows.stretch)[show]
        stride, em = size * np.where(sign < 0, -1, 1), self._em[shows.page[show]]
        nudge = np.zeros(len(show), int)
        if way == _DOWN:
            inward = self._inward(show) * (em < np.inf)
            nudge = inward - np.where(anew, 0, after(0, inward[:-1]))
        needed = (moved != earlier) | (nudge != 0)
        own = (needed & written.plain).nonzero()[0]
        slots = self._fold(
            token[own], written[own], moved[own], earlier[own], stride[own] / scale[own], em[own]
        )
        slots.base[:] += nudge[own] * slots.tick * np.where(scale[own] < 0, -1, 1)
        if len(new := (needed & ~written.plain).nonzero()[0]):
            offsets = self._text.tokens.start[self._text.glyphs.operand[show[new]]]
            index = self._edits.add(offsets, b" 0 0 Td ")
            at = 1 + 2 * way
            slots = self._add_zeros(index, at, moved[new], earlier[new], stride[new], em[new])
            slots.base[:] += nudge[new]
        return moved

    def _inward(self, show: Ints) -> Ints:
        """By show: 1 or -1 if it stands on the page's edge, and a tick up or down takes it inside.

        Moves in a column cancel only up to rounding, and Poppler drops a glyph that is left
        outside the page by however little.
        """
        shows = self._text.shows
        origin, boxes = shows.origin[:, show], self._boxes[shows.page[show]].T
        step = shows.upward[:, show] * _ON_THE_EDGE / np.maximum(shows.height[show], _ON_THE_EDGE)
        above, below = (from_edge(origin + way * step, boxes) >= 0 for way in (1, -1))
        inward: Ints = (above.astype(int) - below) * self._movable[show]
        return inward

    def _placing_numbers(self, show: Ints, way: int) -> tuple[Ints, Floats]:
        """By show: the token that moves its line this way, or 0; and its change for one unit."""
        operators = self._text.operators
        kind = operators.kind
        placings = ((kind >= op.NEXT_SHOW) & (kind <= op.BEGIN_TEXT)).nonzero()[0]
        shown = self._text.shows.token[show]
        last = placings[operators.token[placings].searchsorted(shown, "right") - 1]
        at, kind = operators.token[last], kind[last]
        # TD's second operand also sets the leading.
        relative = (kind == op.MOVE) | ((kind == op.MOVE_AND_LEAD) & (way == _ALONG))
        x, y = operators.operands(last, 6)[:, 2 * way : 2 * way + 2].T
        absolute = (kind == op.SET_MATRIX) & ((x == 0) != (y == 0)) & np.isfinite(x + y)
        token = np.where(relative, at - 2 + way, np.where(absolute, at - 2 + (x == 0), 0))
        token *= self._text.stream_of(token) == self._text.show_stream[show]
        return np.maximum(token, 0), np.where(absolute, x + y, 1)

    def move_pen(self, word: Ints, earlier: Ints, shielded: Ints, last: Ints) -> None:
        """Give a TJ number to each glyph whose word is not the one that the pen has moved for.

        After the `last` glyphs, which end their shows, the pen goes back to where it was.
        """
        glyphs = self._text.glyphs
        glyph = (word != earlier).nonzero()[0]
        token = self._number_before(glyph)
        written = self._read(token)
        leading = leads_spaced_show(self._text, glyph) & (token == glyphs.string[glyph] - 1)
        plain = written.plain & ~(leading & (abs(self._text.operators.values[token]) < _NEAR_ZERO))
        plain &= ~np.isin(glyph, shielded)
        own, new = glyph[plain], glyph[~plain]
        stride = np.where(glyphs.unit > 1e-7, glyphs.unit, np.inf) * (2 * glyphs.vertical - 1)
        holder = self._text.shows.token.searchsorted(token[plain])
        self._fold(token[plain], written[plain], word[own], earlier[own], stride[holder], None)
        ended, still = glyphs.show[last], np.full(len(last), _STILL)
        index, endings = add_adjustments(self._text, new, ended, self._content, self._edits)
        self._add_zeros(endings, 1, still, word[last], stride[ended], None)
        self._add_zeros(index, 1, word[new], earlier[new], stride[glyphs.show[new]], None)

    def _number_before(self, glyph: Ints) -> Ints:
        """By glyph: the token of the TJ number just before it, or 0. It may end the last show."""
        glyphs, shows, tokens = self._text.glyphs, self._text.shows, self._text.tokens
        string, show = glyphs.string[glyph], glyphs.show[glyph]
        first = (glyph == 0) | (glyphs.string[glyph - 1] != string)
        arrays = (shows.operator == op.SHOW_ARRAY) & glyphs.well_formed
        inside = first & arrays[show] & (tokens.kind[string - 1] == NUMBER)
        ending = np.maximum(shows.token[show - 1] - 2, 0)
        goes_on = first & (glyphs.show[glyph - 1] == show - 1) & (shows.placed[show] == 0)
        goes_on &= arrays[show - 1] & (tokens.kind[ending] == NUMBER)
        goes_on &= self._text.fresh[self._text.show_stream[show - 1]]
        return np.where(inside, string - 1, ending * goes_on)

    def _read(self, token: Ints) -> _Written:
        written = _read_numbers(self._text.tokens, self._text.operators.values, token)
        return replace(written, plain=written.plain & (token > 0))

    def _fold(
        self,
        token: Ints,
        written: _Written,
        word: Ints,
        earlier: Ints,
        stride: Floats,
        em: Floats | None,
    ) -> FoldedSlots:
        """Make slots of these numbers. A change of 1 in each moves its word by `stride`."""
        tokens, needed = self._text.tokens, _decimals(stride, em)
        places, start = np.maximum(written.places, needed), tokens.start[token]
        slots = FoldedSlots(
            self._edits.add(start, b""), tokens.end[token] - start,
            written.value * 10 ** (places - written.places), places,
            written.places * written.padded.any(), 10 ** (places - needed),
            word, earlier, stride / 10**needed,
        )  # fmt: skip
        self._groups.append((slots, 0))
        return slots

    def _add_zeros(
        self, index: Ints, within: int, word: Ints, earlier: Ints, stride: Floats, em: Floats | None
    ) -> FoldedSlots:
        """Make slots of the zeros that stand `within` these insertions."""
        zeros, places = np.zeros(len(index), int), _decimals(stride, em)
        unit = stride / 10**places
        slots = FoldedSlots(
            index, zeros + 1, zeros.copy(), places, zeros, zeros + 1, word, earlier, unit
        )
        self._groups.append((slots, within))
        return slots

    def finish(self) -> tuple[Bytes, Ints, FoldedSlots]:
        content, begins, parts = self._edits.apply(self._content, self._text.parts)
        placed = (replace(slots, offset=begins[slots.offset] + at) for slots, at in self._groups)
        columns = zip(*(vars(slots).values() for slots in placed), strict=True)
        slots = FoldedSlots(*map(np.concatenate, columns))
        return content, parts, slots[slots.offset.argsort(kind="stable")]


def _decimals(stride: Floats, em: Floats | None) -> Ints:
    """How many a placing needs to move type of this size finely. A TJ number has no `em`."""
    if em is None:
        return np.zeros(len(stride), int)
    ticks = np.maximum(abs(stride) / (_COARSEST * em), 1)
    needed: Ints = np.ceil(np.log10(ticks) - 1e-6).astype(int)
    return needed.clip(0, _MOST_PLACES)


def _read_numbers(tokens: Tokens, values: Floats, which: Ints) -> _Written:
    """`values` are by token, and `which` are the tokens to read."""
    start, end = tokens.start[which], tokens.end[which]
    plain = (tokens.kind[which] == NUMBER) & (end - start <= _LONGEST)
    plain &= abs(values[which]) < _LARGEST
    length = np.where(plain, end - start, 0)
    at, owner = ranges(start, length), np.arange(len(which)).repeat(length)
    characters = tokens.text.take(at)
    point = characters == ord(".")
    digits = np.bincount(owner[characters - np.uint8(ord("0")) < 10], minlength=len(which))
    points = np.bincount(owner[point], minlength=len(which))
    places = np.zeros(len(which), int)
    places[owner[point]] = end[owner[point]] - at[point] - 1
    plain &= (digits > 0) & (points <= 1) & (places <= _MOST_PLACES)
    plain &= digits + points + (tokens.text[start] == ord("-")) == length
    places *= plain
    value = np.rint(np.where(plain, values[which], 0) * _TENS[places]).astype(int)
    return _Written(plain, value, places, (places > 0) & (value % 10 == 0))


def _spelled(value: Ints, places: Ints, least_places: Ints) -> list[bytes]:
    """With no leading zeros, and trailing ones only to make up `least_places`."""
    rare = ((places > 0) | (abs(value) > _COMMON)).nonzero()[0]
    if 2 * len(rare) > len(value):
        return _spelled_anew(value, places, least_places)
    numbers = _COMMON_NUMBERS.take(value + _COMMON, mode="clip")
    numbers[rare] = np.fromiter(
        _spelled_anew(value[rare], places[rare], least_places[rare]), object
    )
    listed: list[bytes] = numbers.tolist()
    return listed


def _spelled_anew(value: Ints, places: Ints, least_places: Ints) -> list[bytes]:
    """Each number is a column of a table with a row for each place.

    A character that the number does not need is a zero byte, and a last row of blanks keeps the
    numbers apart.
    """
    most = int(places.max(initial=0))
    rest = abs(value) * _TENS[most - places]
    largest = int(rest.max(initial=0))
    rest = rest.astype(np.min_scalar_type(largest))
    point = 1 + max(len(str(largest)) - most, 1)
    table = np.empty((point + most + 2, len(value)), np.uint8)
    has_decimals = np.zeros(len(value), bool)
    for row in (*range(point + most, point, -1), *range(point - 1, 0, -1)):
        higher = rest // 10
        digit = (rest - 10 * higher).astype(np.uint8)
        if row > point:
            has_decimals |= (digit > 0) | (row - point <= least_places)
        needed = has_decimals if row > point else row == point - 1 or rest > 0
        table[row], rest = (digit + ord("0")) * needed, higher
    table[0], table[point], table[-1] = ord("-") * (value < 0), ord(".") * has_decimals, ord(" ")
    return table.T.tobytes().translate(None, b"\0").split()


def _around(content: bytes, offset: Ints, length: Ints) -> list[bytes]:
    """What lies before, between and after these spans, which are in order."""
    begins, ends = [0, *(offset + length).tolist()], [*offset.tolist(), len(content)]
    return [content[begin:end] for begin, end in zip(begins, ends, strict=True)]
