"""The graphics state at each operator, found for the whole stream at once.

Each part of the state (font size, leading and so on) has the value from the last operator that set
it, skipping whatever lies between a q and its Q. So it is enough to know, for each part and each
operator, which operator that was.

From that follows where on the page each **show** (Tj, TJ, ' or ") begins, and its text state.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sipmark.arrays import Floats, Ints, after
from sipmark.pdf.content import operators as op
from sipmark.pdf.content.fonts import UNMEASURABLE, Font
from sipmark.pdf.content.operators import Operators

Matrix = tuple[float, ...]  # a, b, c, d, e, f
IDENTITY: Matrix = (1, 0, 0, 1, 0, 0)

# The parts. Those from SIZE on are plain numbers.
_CTM, SIZE, CHAR_SPACE, WORD_SPACE, STRETCH, LEADING, RISE, MODE = range(_PARTS := 8)
# By part and operator: how far back its operand stands (0 if it sets no such part).
_OPERAND = np.zeros((_PARTS, op.KINDS), int)
_OPERAND[range(_PARTS), [op.TRANSFORM, *range(op.FONT, op.MODE + 1)]] = 1
_OPERAND[LEADING, op.MOVE_AND_LEAD] = 1
_OPERAND[[CHAR_SPACE, WORD_SPACE], op.SPACED_SHOW] = 2, 3
_SETS = _OPERAND.astype(bool)

_FAR = 1e9  # a move beyond this would swamp the sums of those after it


@dataclass(frozen=True)
class State:
    """What a stream starts from: the defaults for a page, its caller's state for a form."""

    ctm: Matrix = IDENTITY
    font: Font = UNMEASURABLE
    numbers: tuple[float, ...] = (0, 0, 0, 0, 100, 0, 0, 0)  # by part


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


class States:
    """The state after each operator. In the methods, `which` holds n operator indexes.

    Each page begins with the `start` state, and `font_named` takes a page and a name.
    """

    def __init__(
        self, operators: Operators, start: State, font_named: Callable[[int, bytes], Font]
    ) -> None:
        kind = operators.kind
        saves, restores, self.open_saves = _pair_saves(operators)
        # A page break acts as a Q whose q stands before everything.
        breaks = operators.token.searchsorted(operators.tokens.breaks)
        saves, restores = np.append(saves, 0 * breaks - 1), np.append(restores, breaks)
        # Column 0 stands for the start, so operator i has column i + 1.
        self._setter = _last_setters(kind, saves, restores)
        self._operators, self._start = operators, start

        transforms = (kind == op.TRANSFORM).nonzero()[0]
        self._ctm_index = after(0, (kind == op.TRANSFORM).cumsum())
        parents = self._ctm_index[self._setter[_CTM, transforms]].tolist()
        self._ctms = [start.ctm]
        for matrix, parent in zip(operators.operands(transforms, 6).tolist(), parents, strict=True):
            self._ctms.append(multiply(matrix, self._ctms[parent]))

        chosen = (kind == op.FONT).nonzero()[0]
        named = list(zip(operators.page[chosen].tolist(), operators.names(chosen, 2), strict=True))
        numbering: dict[tuple[bytes, Font], int] = {}
        index = {
            (page, name): numbering.setdefault((name, font_named(page, name)), len(numbering) + 1)
            for page, name in dict.fromkeys(named)
        }
        self.fonts = [start.font, *(font for _, font in numbering)]
        self._font_index = np.zeros(len(kind) + 1, int)
        self._font_index[chosen + 1] = [index[each] for each in named]

    def ctm(self, which: Ints) -> Floats:
        """(n, 6): the current transformation matrix."""
        matrices: Floats = np.array(self._ctms)[self._ctm_index[self._setter[_CTM, which + 1]]]
        return matrices

    def font(self, which: Ints) -> Ints:
        """(n,): indexes into `fonts`."""
        indexes: Ints = self._font_index[self._setter[SIZE, which + 1]]
        return indexes

    def numbers(self, which: Ints) -> Floats:
        """(parts, n): the numeric state, to be indexed by SIZE, CHAR_SPACE and so on."""
        operators, setter = self._operators, self._setter.take(which + 1, axis=1) - 1
        kind = operators.kind[setter]
        back = _OPERAND[np.arange(_PARTS)[:, None], kind]
        numbers = operators.values[operators.token[setter] - back]
        numbers[kind == op.MOVE_AND_LEAD] *= -1
        return np.where(setter < 0, np.array(self._start.numbers)[:, None], numbers)

    def at(self, operator: int) -> State:
        which = np.array([operator])
        ctm = self._ctms[self._ctm_index[self._setter[_CTM, operator + 1]]]
        return State(ctm, self.fonts[self.font(which)[0]], tuple(self.numbers(which)[:, 0]))


def _pair_saves(operators: Operators) -> tuple[Ints, Ints, list[int | None]]:
    """The indexes of each q and its Q, and by page how many q stay open (None if a Q has no q).

    A stable sort by nesting level puts each q directly before its Q.
    """
    kind = operators.kind
    which = ((kind == op.SAVE) | (kind == op.RESTORE)).nonzero()[0]
    opens = kind[which] == op.SAVE
    level = np.where(opens, 1, -1).cumsum() - opens
    order = level.argsort(kind="stable")
    level, opens, which = level[order], opens[order], which[order]
    page = operators.page[which]
    pairs = (opens[:-1] & (level[1:] == level[:-1]) & (page[1:] == page[:-1])).nonzero()[0]
    saved, restored, paired = (
        np.bincount(page[some], minlength=len(operators.pairs_close)).tolist()
        for some in (opens, ~opens, pairs)
    )
    counts = zip(saved, restored, paired, strict=True)
    return which[pairs], which[pairs + 1], [q - n if ends == n else None for q, ends, n in counts]


def _last_setters(kind: Ints, saves: Ints, restores: Ints) -> Ints:
    """(parts, operators + 1): the column of the operator whose value is in force, or 0 for none.

    A running maximum finds the last operator that set the part, or the last Q. Each Q is then
    replaced by what was in force at its q.
    """
    setter = np.zeros((_PARTS, len(kind) + 1), int)
    # Most producers never set some parts, such as the rise.
    used = (_SETS @ np.bincount(kind, minlength=op.KINDS)).nonzero()[0]
    columns = np.arange(len(kind) + 1)
    counts = np.ones((len(used), len(columns)), bool)
    counts[:, 1:] = _SETS[used].take(kind, axis=1)
    counts[:, restores + 1] = True
    last = np.maximum.accumulate(counts * columns, axis=1)
    # A Q points to what its q saw, which may be another Q: pointers double until none is.
    rows = np.arange(0, last.size, len(columns))[:, None]
    pointer, at = (last + rows).ravel(), (restores + 1 + rows).ravel()
    pointer[at] = pointer[(saves + 1 + rows).ravel()]
    while not np.array_equal(further := pointer.take(near := pointer.take(at)), near):
        pointer[at] = further
    setter[used] = pointer.take(last + rows) - rows
    return setter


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
    down = np.where(invalid, np.nan, down + numbers[RISE])

    ctm = states.ctm(show).T
    axis, upward = la * ctm[:2] + lb * ctm[2:4], lc * ctm[:2] + ld * ctm[2:4]
    origin = le * ctm[:2] + lf * ctm[2:4] + ctm[4:] + across * axis + down * upward
    height = abs(axis[0] * upward[1] - axis[1] * upward[0]) / np.hypot(*axis)
    return Shows(
        operators.token[show], kind[show], operators.page[show], origin, axis, upward, height,
        _placed(kind, show), chain, states.font(show), states.fonts, numbers[SIZE],
        numbers[STRETCH] / 100, numbers[CHAR_SPACE], numbers[WORD_SPACE],
        numbers[MODE],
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
        moves[1, led + 1] = -states.numbers(led)[LEADING]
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
