"""Writing a bilevel image as JBIG2: a dictionary of shapes, and lists of where each stands.

Only shapes that are equal pixel for pixel share an entry, so nothing is lost. Moving a word changes
one list and leaves the dictionary as it is.

No library writes this format, so its arithmetic coder is here too (ITU-T T.88, annexes A and E).
A **decision** is a bit with the context in which it is coded, held as `context * 2 + bit`.
"""

import struct
from collections.abc import Iterable, Sequence
from functools import lru_cache
from itertools import groupby, repeat

import numpy as np

from sipmark.arrays import Bools, Ints, changes

# Table E.1, by state: the chance of the rarer bit, and the state after the likelier and the rarer.
_CHANCE = (
    0x5601, 0x3401, 0x1801, 0x0AC1, 0x0521, 0x0221, 0x5601, 0x5401, 0x4801, 0x3801, 0x3001, 0x2401,
    0x1C01, 0x1601, 0x5601, 0x5401, 0x5101, 0x4801, 0x3801, 0x3401, 0x3001, 0x2801, 0x2401, 0x2201,
    0x1C01, 0x1801, 0x1601, 0x1401, 0x1201, 0x1101, 0x0AC1, 0x09C1, 0x08A1, 0x0521, 0x0441, 0x02A1,
    0x0221, 0x0141, 0x0111, 0x0085, 0x0049, 0x0025, 0x0015, 0x0009, 0x0005, 0x0001,
)  # fmt: skip
_AFTER_LIKELIER = (1, 2, 3, 4, 5, 38, 7, 8, 9, 10, 11, 12, 13, 29, *range(15, 46), 45)
_AFTER_RARER = (1, 6, 9, 12, 29, 33, 6, 14, 14, 14, 17, 18, 20, 21, 14, 14, *range(15, 20),
                *range(19, 44))  # fmt: skip
_SWAPS = (0, 6, 14)  # in these states, the rarer bit becomes the likelier
# By state * 2 + the likelier bit.
_STATES = [
    (chance, 2 * _AFTER_LIKELIER[state] + bit, 2 * _AFTER_RARER[state] + (bit ^ (state in _SWAPS)))
    for state, chance in enumerate(_CHANCE)
    for bit in (0, 1)
]
# Table A.1: the least magnitude of each class of integers, its prefix, and its bits.
_CLASSES = ((4436, "11111", 32), (340, "11110", 12), (84, "1110", 8), (20, "110", 6), (4, "10", 4),
            (0, "0", 2))  # fmt: skip
_INTEGER_CONTEXTS = 512  # for each kind of number (A.2)

_DICTIONARY, _TEXT_REGION, _PAGE, _EXTENSION = 0, 6, 48, 62  # types of segment
_XOR = 2
_STRIP_BITS = 3  # shapes are listed in strips of eight rows
# The pixels from which template 0 predicts the next, as (down, across), and its movable four.
_TEMPLATE = [(-2, x) for x in range(-2, 3)] + [(-1, x) for x in range(-3, 4)]
_TEMPLATE += [(0, x) for x in range(-4, 0)]
_USUAL_FOUR = struct.pack("8b", 3, -1, -3, -1, 2, -2, -2, -2)
_MARGIN = 4  # blank pixels between shapes: as far as the template reaches
# Where the contexts of each kind of number begin.
_HEIGHT, _WIDTH, _EXPORT, _PIXELS = range(0, 4 * _INTEGER_CONTEXTS, _INTEGER_CONTEXTS)
_STRIP, _FIRST, _ONWARD, _ROW, _SHAPE = range(0, 5 * _INTEGER_CONTEXTS, _INTEGER_CONTEXTS)
LEAST_PADDING = 21  # bytes, of an empty comment segment


def head(size: tuple[int, int], shapes: Sequence[Bools], *, on_black: bool) -> tuple[bytes, Ints]:
    """The page and its dictionary, and each shape's entry there."""
    keys = [(*shape.shape, np.packbits(shape).tobytes()) for shape in shapes]
    distinct = dict(sorted(dict(zip(keys, shapes, strict=True)).items()))
    entries = {key: at for at, key in enumerate(distinct)}
    flags = 1 | (4 | _XOR << 3 if on_black else 0)
    page = _segment(0, _PAGE, b"\0", struct.pack(">4IBH", *size, 0, 0, flags, 0))
    counts = struct.pack(">2I", len(distinct), len(distinct))
    body = b"\0\0" + _USUAL_FOUR + counts + _dictionary(list(distinct.values()))
    return page + _segment(1, _DICTIONARY, b"\1", body), np.array([entries[key] for key in keys])


def _dictionary(shapes: list[Bools]) -> bytes:
    """The shapes come by rising height, and within a height by rising width."""
    parts: list[Ints] = []
    height = 0
    for next_height, group in groupby(shapes, len):
        parts.append(np.array(_integer_decisions(_HEIGHT, next_height - height)))
        height, width = next_height, 0
        for pixels in _pixel_decisions(list(group)):
            parts += np.array(_integer_decisions(_WIDTH, pixels.shape[1] - width)), pixels.ravel()
            width = pixels.shape[1]
        parts.append(np.array(_integer_decisions(_WIDTH, None)))
    parts.append(
        np.array(_integer_decisions(_EXPORT, 0) + _integer_decisions(_EXPORT, len(shapes)))
    )
    decisions = np.concatenate(parts, dtype=np.int32)
    first = changes(decisions).nonzero()[0]
    repeats = np.diff(first, append=len(decisions))
    return _encode(decisions[first].data, repeats.data, _PIXELS + 2 ** len(_TEMPLATE))


def _pixel_decisions(shapes: list[Bools]) -> list[Ints]:
    """For shapes of one height, which are laid side by side and worked out together."""
    height, widths = len(shapes[0]), [shape.shape[1] for shape in shapes]
    lefts = np.cumsum([0, *(width + _MARGIN for width in widths)]).tolist()
    sheet = np.zeros((height + 2, lefts[-1] + 2 * _MARGIN), np.uint8)
    for left, width, shape in zip(lefts, widths, shapes, strict=False):
        sheet[2:, _MARGIN + left : _MARGIN + left + width] = shape
    decisions = np.zeros((height, lefts[-1]), np.int32)
    for down, across in (*_TEMPLATE, (0, 0)):
        decisions <<= 1
        decisions |= sheet[2 + down :, _MARGIN + across :][:height, : lefts[-1]]
    decisions += 2 * _PIXELS
    return [decisions[:, left : left + width] for left, width in zip(lefts, widths, strict=False)]


def placed(
    number: int, size: tuple[int, int], boxes: Ints, entries: Ints, known: int, *, on_black: bool
) -> bytes:
    """Segment `number`, which draws entries of a dictionary of `known` shapes in (n, 4) boxes."""
    if not len(boxes):
        return b""
    length = (known - 1).bit_length()
    strips, rows = np.divmod(boxes[:, 3] - 1, 1 << _STRIP_BITS)
    table = np.column_stack((strips, rows, boxes[:, 0], boxes[:, 2] - 1, entries))
    decisions = list(_integer_decisions(_STRIP, 0))
    strip = first = end = 0
    for at, (own, row, left, right, entry) in enumerate(
        table[np.lexsort((boxes[:, 0], strips))].tolist()
    ):
        if own != strip or not at:
            decisions += _integer_decisions(_ONWARD, None) if at else ()
            decisions += _integer_decisions(_STRIP, own - strip) + _integer_decisions(
                _FIRST, left - first
            )
            strip, first = own, left
        else:
            decisions += _integer_decisions(_ONWARD, left - end)
        decisions += _integer_decisions(_ROW, row) + _index_decisions(_SHAPE, entry, length)
        end = right
    decisions += _integer_decisions(_ONWARD, None)
    region = struct.pack(">4IBHI", *size, 0, 0, _XOR * on_black, _STRIP_BITS << 2, len(boxes))
    coded = _encode(decisions, repeat(1), _SHAPE + (1 << length))
    # It refers to one segment, the dictionary, and asks that it be kept.
    return _segment(number, _TEXT_REGION, b"\x22\1", region + coded)


def padding(number: int, length: int) -> bytes:
    """A blank comment of this length, or of LEAST_PADDING if that is more."""
    blanks = b" " * (length - LEAST_PADDING)
    return _segment(number, _EXTENSION, b"\0", b"\x20\0\0\0 \0 " + blanks + b" \0\0")


def _segment(number: int, kind: int, references: bytes, body: bytes) -> bytes:
    return struct.pack(">IB", number, kind) + references + struct.pack(">BI", 1, len(body)) + body


def _encode(decisions: Iterable[int], repeats: Iterable[int], contexts: int) -> bytes:
    """Code each decision so many times over. Long stretches of paper then cost almost nothing."""
    states, out = [0] * contexts, bytearray(1)
    width, code, free = 0x8000, 0, 12
    for decision, count in zip(decisions, repeats, strict=False):
        context = decision >> 1
        while count:
            state = states[context]
            chance, after_likelier, after_rarer = _STATES[state]
            if (state ^ decision) & 1:
                states[context] = after_rarer
                if width < 2 * chance:
                    width, code = width - chance, code + chance
                else:
                    width = chance
            elif width - chance * count >= 0x8000:
                width, code = width - chance * count, code + chance * count
                break
            else:
                quiet = (width - 0x8000) // chance
                width, code, count = (
                    width - (quiet + 1) * chance,
                    code + quiet * chance,
                    count - quiet,
                )
                states[context] = after_likelier
                if width < chance:
                    width = chance
                else:
                    code += chance
            count -= 1
            shift = 16 - width.bit_length()
            width <<= shift
            while shift >= free:
                shift -= free
                code, free = _emit(out, code << free)
            code, free = code << shift, free - shift
    code = code | 0xFFFF if code | 0xFFFF < code + width else (code | 0xFFFF) - 0x8000
    for _ in range(2):
        code, free = _emit(out, code << free)
    return bytes(out[1:]).removesuffix(b"\xff") + b"\xff\xac"


def _emit(out: bytearray, code: int) -> tuple[int, int]:
    """Move a byte out of the code, and give what is left and how many bits are then free."""
    if out[-1] != 0xFF and code >= 1 << 27:
        out[-1] += 1
        code -= 1 << 27
    # After 0xFF comes a spare bit, which takes any carry.
    kept = 20 if out[-1] == 0xFF else 19
    out.append(code >> kept)
    return code & (1 << kept) - 1, 27 - kept


@lru_cache(maxsize=1 << 14)
def _integer_decisions(first_context: int, value: int | None) -> tuple[int, ...]:
    """The decisions for a number. None ends a list of them."""
    magnitude = abs(value or 0)
    least, prefix, length = next(each for each in _CLASSES if each[0] <= magnitude)
    sign = "1" if value is None or value < 0 else "0"
    decisions, path = [], 1
    for bit in map(int, f"{sign}{prefix}{magnitude - least:0{length}b}"):
        decisions.append(2 * (first_context + path) + bit)
        path = 2 * path + bit if path < 256 else (2 * path + bit) & 511 | 256
    return tuple(decisions)


@lru_cache(maxsize=1 << 14)
def _index_decisions(first_context: int, value: int, length: int) -> tuple[int, ...]:
    """The decisions for a symbol's index of `length` bits, which take 2 ** length contexts."""
    path = 1 << length | value
    return tuple(2 * first_context + (path >> rest) for rest in reversed(range(length)))
