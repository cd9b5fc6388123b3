"""JBIG2's arithmetic coder (ITU-T T.88, annexes A and E). No library writes this format.

A **decision** is a bit with the context in which it is coded, held as `context * 2 + bit`.
"""

from collections.abc import Iterable
from functools import lru_cache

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
INTEGER_CONTEXTS = 512


def encode(decisions: Iterable[int], repeats: Iterable[int], contexts: int) -> bytes:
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
def integer(first_context: int, value: int | None) -> tuple[int, ...]:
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
def index(first_context: int, value: int, length: int) -> tuple[int, ...]:
    """The decisions for a symbol's index of `length` bits, which take 2 ** length contexts."""
    path = 1 << length | value
    return tuple(2 * first_context + (path >> rest) for rest in reversed(range(length)))
