"""The operators that place text, picked out of a content stream with their operands."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from sipmark.arrays import Bools, Floats, Ints, after
from sipmark.pdf.content.tokens import NAME, Tokens, code

_NAMES = "Tj TJ ' \" Td TD T* Tm BT cm q Q Tf Tc Tw Tz TL Ts Tr Do"
_CODES = np.array([code(name) for name in _NAMES.split()])
(
    SHOW, SHOW_ARRAY, NEXT_SHOW, SPACED_SHOW,
    MOVE, MOVE_AND_LEAD, NEXT_LINE, SET_MATRIX, BEGIN_TEXT,
    TRANSFORM, SAVE, RESTORE,
    FONT, CHAR_SPACE, WORD_SPACE, STRETCH, LEADING, RISE, MODE,
    DRAW,
) = range(KINDS := len(_CODES))  # fmt: skip
_ORDER = _CODES.argsort()
_MOST_OPERANDS = 6  # those of a matrix


@dataclass(frozen=True)
class Operators:
    """The operators that matter to text, in stream order: each one's token index and kind."""

    tokens: Tokens
    token: Ints
    kind: Ints
    values: Floats  # by token; NaN for what is no number, and for operands that are missing
    page: Ints  # among those that are read together
    pairs_close: Bools  # by page: every text object and every piece of marked content is ended

    @classmethod
    def of(cls, tokens: Tokens) -> Self:
        token, codes = tokens.operators()
        kind = _ORDER.take(_CODES.searchsorted(codes, sorter=_ORDER), mode="clip")
        known = _CODES.take(kind) == codes
        is_operand = known.repeat(token - after(-1, token[:-1]))
        values = np.append(tokens.values(is_operand), [np.nan] * _MOST_OPERANDS)

        firsts = token.searchsorted(tokens.breaks)
        bounds = np.concatenate(([0], firsts, [len(token)]))

        def count(name: str) -> Ints:
            by_page: Ints = np.diff((codes == code(name)).nonzero()[0].searchsorted(bounds))
            return by_page

        balanced = (count("BT") == count("ET")) & (count("BMC") + count("BDC") == count("EMC"))
        page = np.arange(len(balanced)).repeat(np.diff(bounds))
        return cls(tokens, token[known], kind[known], values, page[known], balanced)

    def operands(self, which: Ints, count: int) -> Floats:
        """(len(which), count): the last `count` operands of these operators."""
        return self.values.take(self.token[which, None] - np.arange(count, 0, -1))

    def names(self, which: Ints, back: int) -> list[bytes]:
        """The name that stands `back` tokens before each of these operators, or b""."""
        tokens, at = self.tokens, np.maximum(self.token[which] - back, 0)
        start = tokens.start[at]
        end = np.where(tokens.kind[at] == NAME, tokens.end[at], start)
        text = tokens.text.tobytes()
        return [text[first:last] for first, last in zip(start.tolist(), end.tolist(), strict=True)]
