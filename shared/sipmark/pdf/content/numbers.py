"""Reading numbers of a content stream exactly, and writing others in their place.

A number is a whole `value` and its count of decimal `places`: -2.75 is -275 and 2.
"""

from dataclasses import dataclass

import numpy as np

from sipmark.arrays import Bools, Floats, Ints, ranges
from sipmark.pdf.content.tokens import NUMBER, Tokens

MOST_PLACES = 8
_LARGEST = 1e6
_LONGEST = 16
_TENS = 10 ** np.arange(MOST_PLACES + 1)
_COMMON = 1500  # most producers adjust gaps by whole numbers up to this
_COMMON_NUMBERS = np.array([b"%d" % number for number in range(-_COMMON, _COMMON + 1)], object)


@dataclass(frozen=True)
class Written:
    """Tokens as numbers. Only those that are `plain` have a meaningful value."""

    plain: Bools  # well formed, and neither too large nor too precise to rewrite exactly
    value: Ints
    places: Ints
    padded: Bools  # its last decimal is a zero

    def __getitem__(self, which: Bools | Ints) -> "Written":
        return Written(*(column[which] for column in vars(self).values()))


def read_numbers(tokens: Tokens, values: Floats, which: Ints) -> Written:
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
    plain &= (digits > 0) & (points <= 1) & (places <= MOST_PLACES)
    plain &= digits + points + (tokens.text[start] == ord("-")) == length
    places *= plain
    value = np.rint(np.where(plain, values[which], 0) * _TENS[places]).astype(int)
    return Written(plain, value, places, (places > 0) & (value % 10 == 0))


def spelled(value: Ints, places: Ints, least_places: Ints) -> list[bytes]:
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


def around(content: bytes, offset: Ints, length: Ints) -> list[bytes]:
    """What lies before, between and after these spans, which are in order."""
    begins, ends = [0, *(offset + length).tolist()], [*offset.tolist(), len(content)]
    return [content[begin:end] for begin, end in zip(begins, ends, strict=True)]
