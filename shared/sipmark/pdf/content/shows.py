"""Where on the page each show (Tj, TJ, ' or ") begins, and its text state."""

from dataclasses import dataclass

import numpy as np

from sipmark.arrays import Floats, Ints, after
from sipmark.pdf.content import operators as op
from sipmark.pdf.content import states as part
from sipmark.pdf.content.fonts import Font
from sipmark.pdf.content.operators import Operators
from sipmark.pdf.content.states import IDENTITY, States

_FAR = 1e9  # a move beyond this would swamp the sums of those after it


@dataclass(frozen=True)
class Shows:
    """One entry for each of a stream's n text-showing operators."""

    token: Ints
    operator: Ints  # SHOW, SHOW_ARRAY, NEXT_SHOW or SPACED_SHOW
    page: Ints  # among those that are read together
    origin: Floats  # (2, n): the start of the text line, on the page
    axis: Floats  # (2, n): one unit along the text line, on the page
    upward: Floats  # (2, n): one unit across it
    height: Floats  # of that unit, square to the line
    placed: Floats  # 1 if the pen is at `origin`, 0 if it goes on from the last show, else NaN
    chain: Ints  # equal while the text line is only moved, and not set anew
    font: Ints  # indexes into `fonts`
    fonts: list[Font]
    size: Floats
    stretch: Floats
    char_space: Floats
    word_space: Floats
    mode: Floats


def find_shows(operators: Operators, states: States) -> Shows:
    """Place every show at once.

    Tm and BT set the line matrix; Td, TD and T* only move it. So a show's origin is the last
    matrix set, plus the sum of the moves since then, taken to the page by the CTM.
    """
    kind = operators.kind
    show = (kind <= op.SPACED_SHOW).nonzero()[0]
    numbers = states.numbers(show)

    is_reset = (kind == op.SET_MATRIX) | (kind == op.BEGIN_TEXT)
    sets = is_reset.nonzero()[0]
    chain = is_reset.cumsum()[show]
    lines = np.where((kind[sets] == op.BEGIN_TEXT)[:, None], IDENTITY, operators.operands(sets, 6))
    la, lb, lc, ld, le, lf = np.vstack((IDENTITY, lines))[chain].T
    travelled = _line_moves(operators, states).cumsum(axis=1)
    across, down, invalid = travelled[:, show + 1] - travelled[:, after(0, sets)[chain]]
    down = np.where(invalid, np.nan, down + numbers[part.RISE])

    ctm = states.ctm(show).T
    axis, upward = la * ctm[:2] + lb * ctm[2:4], lc * ctm[:2] + ld * ctm[2:4]
    origin = le * ctm[:2] + lf * ctm[2:4] + ctm[4:] + across * axis + down * upward
    height = abs(axis[0] * upward[1] - axis[1] * upward[0]) / np.hypot(*axis)
    return Shows(
        operators.token[show], kind[show], operators.page[show], origin, axis, upward, height,
        _placed(kind, show), chain, states.font(show), states.fonts, numbers[part.SIZE],
        numbers[part.STRETCH] / 100, numbers[part.CHAR_SPACE], numbers[part.WORD_SPACE],
        numbers[part.MODE],
    )  # fmt: skip


def _line_moves(operators: Operators, states: States) -> Floats:
    """(3, operators + 1): each operator's move of the text line, after a column of zeros.

    The rows are x, y, and a flag that is 1 where the move is invalid.
    """
    kind = operators.kind
    moves = np.zeros((3, len(kind) + 1))
    given = ((kind == op.MOVE) | (kind == op.MOVE_AND_LEAD)).nonzero()[0]
    moves[:2, given + 1] = operators.operands(given, 2).T
    led = ((kind == op.NEXT_LINE) | (kind == op.NEXT_SHOW) | (kind == op.SPACED_SHOW)).nonzero()[0]
    if len(led):
        moves[1, led + 1] = -states.numbers(led)[part.LEADING]
    moves[:, ~(abs(moves[0]) + abs(moves[1]) < _FAR)] = [[0], [0], [1]]
    return moves


def _placed(kind: Ints, show: Ints) -> Floats:
    """`Shows.placed`, from the kinds of operator that came since the previous show."""

    def since_last_show(first: int, last: int) -> Ints:
        seen: Ints = ((kind >= first) & (kind <= last)).cumsum()[show]
        seen[1:] -= seen[:-1].copy()
        return seen

    # Readers disagree on where the pen stands after cm, q or Q, until it is placed anew.
    doubtful = since_last_show(op.TRANSFORM, op.RESTORE)
    doubtful[:1] = 1
    return np.where(since_last_show(op.NEXT_SHOW, op.BEGIN_TEXT), 1, np.where(doubtful, np.nan, 0))
