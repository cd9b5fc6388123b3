"""The bytes that string tokens stand for, and where in the stream each one is written."""

import numpy as np

from sipmark.arrays import Bytes, Ints, ranges
from sipmark.pdf.content.tokens import HEX, Tokens

_NOT_HEX = 16
_NIBBLES = np.full(256, _NOT_HEX, np.uint8)
for _digits in (b"0123456789abcdef", b"0123456789ABCDEF"):
    _NIBBLES[list(_digits)] = range(16)
_ESCAPED = np.arange(256, dtype=np.uint8)
_ESCAPED[list(b"nrtbf")] = list(b"\n\r\t\b\f")


def decode(tokens: Tokens, strings: Ints) -> tuple[Bytes, Ints, Ints]:
    """The strings' bytes, the offset at which each is written, and how many each string has."""
    first, last = tokens.start[strings] + 1, tokens.end[strings] - 1
    text = tokens.text.copy()
    is_hex = tokens.kind[strings] == HEX
    counts = np.zeros(len(text), bool)
    counts[ranges(first[~is_hex], (last - first)[~is_hex])] = True
    if len(escapes := tokens.escapes[counts[tokens.escapes]]):
        _resolve_escapes(tokens.text, escapes, text, counts)
    if is_hex.any():
        _pair_digits(first[is_hex], last[is_hex], text, counts)
    at = counts.nonzero()[0]
    return text.take(at), at, at.searchsorted(last) - at.searchsorted(first)


def _resolve_escapes(written: Bytes, escapes: Ints, text: Bytes, counts: np.ndarray) -> None:
    following = written[escapes + 1]
    value = _ESCAPED[following].astype(int)
    counts[escapes + 1] = False
    octal = np.ones(len(escapes), bool)
    for place in (1, 2, 3):
        digit = written[escapes + place] - np.uint8(ord("0"))
        octal &= digit < 8
        value = np.where(octal, (value * 8 if place > 1 else 0) + digit, value)
        counts[escapes[octal] + place] = False
    text[escapes] = value & 0xFF
    # A backslash before a line end stands for nothing.
    counts[escapes[(following == ord("\n")) | (following == ord("\r"))]] = False
    counts[escapes[(following == ord("\r")) & (written[escapes + 2] == ord("\n"))] + 2] = False


def _pair_digits(first: Ints, last: Ints, text: Bytes, counts: np.ndarray) -> None:
    at = ranges(first, last - first)
    at = at[_NIBBLES.take(text.take(at)) != _NOT_HEX]
    begin = at.searchsorted(first)
    length = at.searchsorted(last) - begin
    high = (ranges(np.zeros_like(length), length) & 1 == 0).nonzero()[0]
    nibbles = np.append(_NIBBLES.take(text.take(at)), np.uint8(0))
    low = nibbles[high + 1]
    low[high.searchsorted((begin + length - 1)[length & 1 == 1])] = 0
    text[at[high]] = nibbles[high] << 4 | low
    counts[at[high]] = True
