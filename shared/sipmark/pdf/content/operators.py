"""Following a content stream's operators, to learn the state in which each string is shown."""

from collections.abc import Callable
from dataclasses import dataclass
from math import hypot, nan
from typing import NamedTuple

import numpy as np

from sipmark.arrays import Floats, Ints
from sipmark.pdf.content.fonts import UNMEASURABLE, Font
from sipmark.pdf.content.tokens import NAME, Tokens, code

Matrix = tuple[float, float, float, float, float, float]
IDENTITY: Matrix = (1, 0, 0, 1, 0, 0)

_NAMES = "Tj TJ ' \" Td TD Tm T* BT Tf Tc Tw Tz TL Ts Tr q Q cm Do"
_CODES = np.array([code(name) for name in _NAMES.split()])
(
    SHOW, SHOW_ARRAY, NEXT_SHOW, SPACED_SHOW, _MOVE, _MOVE_LEAD, _SET_MATRIX, _NEXT_LINE, _BEGIN,
    _FONT, _CHAR_SPACE, _WORD_SPACE, _STRETCH, _LEADING, _RISE, _MODE, _SAVE, _RESTORE, _TRANSFORM,
    _DRAW,
) = range(len(_CODES))  # fmt: skip
_ORDER = _CODES.argsort()
_MOST_OPERANDS = 6


class State(NamedTuple):
    """The part of the graphics state that places text."""

    ctm: Matrix = IDENTITY
    font: Font = UNMEASURABLE
    size: float = 0
    char_space: float = 0
    word_space: float = 0
    stretch: float = 1
    leading: float = 0
    rise: float = 0
    mode: float = 0


@dataclass(frozen=True)
class Shows:
    """A stream's show operators, and the styles in which they show."""

    token: Ints
    operator: Ints  # SHOW, SHOW_ARRAY, NEXT_SHOW or SPACED_SHOW
    origin: Floats  # (n, 2): the start of the text line, on the page
    placed: Floats  # 1 if the pen is at `origin`, 0 if it goes on from the last show, else NaN
    chain: Ints  # equal while the text line is only moved, and not set anew
    style: Ints
    # By style: the page vector of one text unit (2 columns), then height, size, character space,
    # word space, stretch and rendering mode.
    styles: Floats
    fonts: list[Font]  # by style
    values: Floats  # by token
    open_saves: int | None  # how many q the stream leaves open; None if it has a Q too many


def multiply(first: Matrix, then: Matrix) -> Matrix:
    a, b, c, d, e, f = first
    g, h, i, j, k, m = then
    return (
        a * g + b * i,
        a * h + b * j,
        c * g + d * i,
        c * h + d * j,
        e * g + f * i + k,
        e * h + f * j + m,
    )


def follow(
    tokens: Tokens,
    state: State,
    font_named: Callable[[bytes], Font],
    draw: Callable[[bytes, State], None],
) -> Shows:
    """Run the operators that place text. `draw` is called for each XObject."""
    which, codes = tokens.operators()
    kinds = _ORDER[np.minimum(_CODES.searchsorted(codes, sorter=_ORDER), len(_CODES) - 1)]
    followed = _CODES[kinds] == codes
    wanted = np.zeros(len(tokens.kind), bool)
    wanted[: which[-1] + 1 if len(which) else 0] = followed.repeat(np.diff(which, prepend=-1))
    values = tokens.values(wanted)
    # Operands are read backwards from their operator; missing ones come out as NaN.
    v = values.tolist() + [nan] * _MOST_OPERANDS

    def name(at: int) -> bytes:
        named = at >= 0 and tokens.kind[at] == NAME
        return tokens.text[tokens.start[at] : tokens.end[at]].tobytes() if named else b""

    # This loop runs for every operator of every page, so the state lives in local variables.
    ctm, font, size, char_space, word_space, stretch, leading, rise, mode = state
    a, b, c, d, x, y = ctm
    line, placed, restyled, balanced = IDENTITY, nan, True, True
    across = down = 0.0
    saved: list[tuple[Matrix, Font, float, float, float, float, float, float, float]] = []
    shows: list[float] = []
    styles: list[float] = []
    fonts: list[Font] = []
    for at, kind in zip(which[followed].tolist(), kinds[followed].tolist(), strict=True):
        if kind <= SPACED_SHOW:
            if kind >= NEXT_SHOW:
                down, placed = down - leading, 1
                if kind == SPACED_SHOW:
                    word_space, char_space, restyled = v[at - 3], v[at - 2], True
            if restyled:
                a, b, c, d, x, y = multiply(line, ctm)
                x, y, restyled = x + rise * c, y + rise * d, False
                height = abs(a * d - b * c) / (hypot(a, b) or nan)
                styles += a, b, height, size, char_space, word_space, stretch, mode
                fonts.append(font)
            shows += (
                at,
                kind,
                x + across * a + down * c,
                y + across * b + down * d,
                placed,
                len(fonts) - 1,
            )
            placed = 0
        elif kind <= _MOVE_LEAD:
            across, down, placed = across + v[at - 2], down + v[at - 1], 1
            if kind == _MOVE_LEAD:
                leading = -v[at - 1]
        elif kind == _NEXT_LINE:
            down, placed = down - leading, 1
        else:
            restyled = True
            if kind == _SET_MATRIX:
                line = v[at - 6], v[at - 5], v[at - 4], v[at - 3], v[at - 2], v[at - 1]
                across, down, placed = 0, 0, 1
            elif kind == _BEGIN:
                line, across, down, placed = IDENTITY, 0, 0, 1
            elif kind == _FONT:
                font, size = font_named(name(at - 2)), v[at - 1]
            elif kind == _CHAR_SPACE:
                char_space = v[at - 1]
            elif kind == _WORD_SPACE:
                word_space = v[at - 1]
            elif kind == _STRETCH:
                stretch = v[at - 1] / 100
            elif kind == _LEADING:
                leading = v[at - 1]
            elif kind == _RISE:
                rise = v[at - 1]
            elif kind == _MODE:
                mode = v[at - 1]
            elif kind == _SAVE:
                saved.append(
                    (ctm, font, size, char_space, word_space, stretch, leading, rise, mode)
                )
            elif kind == _DRAW:
                now = State(ctm, font, size, char_space, word_space, stretch, leading, rise, mode)
                draw(name(at - 1), now)
            else:
                # Readers disagree on where the pen stands after these, until it is placed anew.
                placed = 1 if placed == 1 else nan
                if kind == _TRANSFORM:
                    ctm = multiply(
                        (v[at - 6], v[at - 5], v[at - 4], v[at - 3], v[at - 2], v[at - 1]), ctm
                    )
                elif saved:
                    ctm, font, size, char_space, word_space, stretch, leading, rise, mode = (
                        saved.pop()
                    )
                else:
                    balanced = False

    table = np.array(shows, float).reshape(-1, 6)
    token, operator, style = table[:, [0, 1, 5]].astype(int).T
    chain = which[followed & ((kinds == _SET_MATRIX) | (kinds == _BEGIN))].searchsorted(token)
    closed = balanced and _pairs_close(codes)
    return Shows(
        token, operator, table[:, 2:4], table[:, 4], chain, style,
        np.array(styles, float).reshape(-1, 8), fonts, values, len(saved) if closed else None,
    )  # fmt: skip


def _pairs_close(codes: Ints) -> bool:
    def count(name: str) -> int:
        return int(np.count_nonzero(codes == code(name)))

    return count("BT") == count("ET") and count("BMC") + count("BDC") == count("EMC")
