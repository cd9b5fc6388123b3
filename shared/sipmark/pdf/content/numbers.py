"""Reading numbers of a content stream exactly, and writing others in their place.

A number is a whole `value` and its count of decimal `places`: -2.75 is -275 and 2.
"""

from dataclasses import dataclass

import numpy as np

from sipmark.arrays import Bools, Bytes, Floats, Ints, ranges
from sipmark.pdf.content.tokens import NUMBER, Tokens

MOST_PLACES = 8
_LARGEST = 1e6
_LONGEST = 16
_TENS = 10 ** np.arange(MOST_PLACES + 1)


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


def spelled(value: Ints, places: Ints, least_places: Ints) -> tuple[Bytes, Ints]:
    """The numbers' characters end to end, and the length of each.

    There are no leading zeros, and trailing ones only to make up `least_places`. Each number is a
    column of a table with a row for each place, and the characters that it needs are picked out.
    """
    most = int(places.max(initial=0))
    rest = abs(value) * _TENS[most - places]
    rows = 1 + max(len(str(int(rest.max(initial=0)))), most + 1) + 1
    point = rows - 1 - most
    table, needed = np.empty((rows, len(value)), np.uint8), np.empty((rows, len(value)), bool)
    table[0], needed[0], table[point] = ord("-"), value < 0, ord(".")
    has_decimals = np.zeros(len(value), bool)
    for row in (*range(rows - 1, point, -1), *range(point - 1, 0, -1)):
        higher = rest // 10
        digit = rest - 10 * higher
        if row > point:
            has_decimals |= (digit > 0) | (row - point <= least_places)
        table[row], needed[row] = digit + ord("0"), has_decimals if row > point else rest > 0
        rest = higher
    needed[point - 1], needed[point] = True, has_decimals
    return table.T[needed.T], needed.sum(axis=0)


def spliced(
    content: bytearray, offset: Ints, length: Ints, characters: Bytes, new_length: Ints
) -> bytearray:
    """`content` with each span replaced by its share of `characters`. The spans are in order."""
    old = np.frombuffer(content, np.uint8)
    result = bytearray(len(old) + len(characters) - int(length.sum()))
    new = np.frombuffer(result, np.uint8)
    at = ranges(moved_offsets(offset, length, new_length), new_length)
    kept, copied = np.ones(len(old), bool), np.ones(len(new), bool)
    kept[ranges(offset, length)] = copied[at] = False
    new[copied], new[at] = old[kept], characters
    return result


def moved_offsets(offset: Ints, length: Ints, new_length: Ints) -> Ints:
    """Where the spans begin once `spliced` has given them their new lengths."""
    grown = new_length - length
    moved: Ints = offset + grown.cumsum() - grown
    return moved
