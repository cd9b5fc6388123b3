"""Splitting a content stream into tokens and decoding its strings, with arrays, not a loop.

What arrays cannot handle is blanked first: comments, inline images and stray brackets.
"""

import re
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sipmark.arrays import Bools, Bytes, Floats, Ints, ranges
from sipmark.pdf.open.refusals import MOST_STREAM_BYTES

_SPACE = rb"\0\t\n\f\r "
_FLAT_STRING = rb"\((?:[^()\\]++|\\.)*+\)"
_IMAGE_START = rb"(?<![^" + _SPACE + rb")\]>])BI(?=[" + _SPACE + rb"/])"
_PLAIN = rb"(?:[^()%%\\B]++|%b|(?!%b)B)*+" % (_FLAT_STRING, _IMAGE_START)
_NEEDS_CARE = re.compile(_PLAIN + rb"([()%\\]|BI)", re.DOTALL)
_STRING_PART = re.compile(rb"[()]|\\.", re.DOTALL)
_COMMENT = re.compile(rb"[^\r\n]*")
_IMAGE_DATA = re.compile(rb"(?<![A-Za-z/])ID[" + _SPACE + rb"]")
_IMAGE_END = re.compile(rb"[" + _SPACE + rb"]*EI(?![^" + _SPACE + rb"])")
# With no length to go by, the end is an EI that plain operators follow.
_LIKELY_END = re.compile(rb"EI(?=\Z|[" + _SPACE + rb"](?:[\t\n\f\r -~]{10}|[\t\n\f\r -~]*(\Z|\()))")
_FILTER = re.compile(rb"/(?:F|Filter)\s*\[?\s*/(\w+)")
_COMPONENTS = {b"RGB": 3, b"DeviceRGB": 3, b"CMYK": 4, b"DeviceCMYK": 4}
_TERMINATORS = {b"A85": b"~>", b"ASCII85Decode": b"~>", b"AHx": b">", b"ASCIIHexDecode": b">"}

OPERATOR, NUMBER, NAME, LITERAL, HEX, ARRAY_OPEN, ARRAY_CLOSE, OTHER = range(8)
_BLANK, _REGULAR, _SLASH, _DELIMITER = range(4)
_NOT_HEX = 16
_NIBBLES = np.full(256, _NOT_HEX, np.uint8)
for _digits in (b"0123456789abcdef", b"0123456789ABCDEF"):
    _NIBBLES[list(_digits)] = range(16)
_ESCAPED = np.arange(256, dtype=np.uint8)
_ESCAPED[list(b"nrtbf")] = list(b"\n\r\t\b\f")
_INLINE_IMAGE = re.compile(rb"BI[\0\s/]")
# It stands between pages that are read together. No string or operand reaches across it, and its
# BT sets the text line anew.
PAGE_BREAK = b"\n()BT ET\n"
_MOST_PLACES = 24  # digits on either side of the point, which is more than a float holds
_POWERS = 10.0 ** np.arange(-_MOST_PLACES, _MOST_PLACES + 1)


def _table(default: int, groups: dict[bytes, int]) -> bytes:
    table = bytearray([default]) * 256
    for characters, value in groups.items():
        for character in characters:
            table[character] = value
    return bytes(table)


_CLASSES = _table(_REGULAR, {b"\0\t\n\f\r ": _BLANK, b"/": _SLASH, b"()<>[]{}": _DELIMITER})
_SPECIAL = _table(0, {b"()<>\\%": 1})
_KINDS = np.frombuffer(
    _table(
        OPERATOR,
        {b"0123456789+-.": NUMBER, b"/": NAME, b"[": ARRAY_OPEN, b"]": ARRAY_CLOSE, b"<>{}": OTHER}
        | {b"(": LITERAL},
    ),
    np.uint8,
)
_DIGITS = np.frombuffer(_table(0, {b"%d" % digit: digit for digit in range(10)}), np.uint8)


def code(operator: str) -> int:
    """An operator of up to three letters, as the number that `Tokens.operators` gives."""
    return int.from_bytes(operator.encode(), "little")


@dataclass(frozen=True)
class Tokens:
    """`start`, `end` and `kind` have one entry for each token. A string is one token."""

    text: Bytes  # the scrubbed content, at its own offsets, with a few blanks after it
    start: Ints
    end: Ints
    kind: Bytes
    escapes: Ints  # offsets of the backslashes that begin an escape
    inner_brackets: Ints  # offsets of unescaped parentheses within a string
    breaks: Ints  # the token of the BT in each PAGE_BREAK

    def operators(self) -> tuple[Ints, Ints]:
        """Which tokens are operators, and their codes."""
        which = (self.kind == OPERATOR).nonzero()[0]
        start = self.start[which]
        words = np.ndarray(len(self.text) - 3, "<u4", self.text, strides=1)[start]
        return which, words & (1 << 8 * np.minimum(self.end[which] - start, 4)) - 1

    def values(self, wanted: Bools) -> Floats:
        """(tokens,): the value of each wanted number token, and NaN for every other token.

        All are parsed at once: each digit is multiplied by the power of ten that its distance from
        the decimal point gives, and the products are summed by token.
        """
        values = np.full(len(self.kind), np.nan)
        which = (wanted & (self.kind[: len(wanted)] == NUMBER)).nonzero()[0]
        if len(which):
            start, end = self.start[which], self.end[which]
            length = end - start
            at = ranges(start, length)
            characters = self.text.take(at)
            first = length.cumsum() - length
            points = (characters == ord(".")).nonzero()[0]
            point = end.copy()
            point[first.searchsorted(points, "right") - 1] = at[points]
            place = point.repeat(length) - at
            place += _MOST_PLACES - (place > 0).view(np.int8)
            terms = _DIGITS.take(characters) * _POWERS.take(place, mode="clip")
            size = np.add.reduceat(terms, first)
            values[which] = np.where(characters[first] == ord("-"), -size, size)
        return values


class _Literals(NamedTuple):
    """Offsets of what the search for literal strings finds."""

    first: Ints
    last: Ints
    escapes: Ints
    inner_brackets: Ints
    angles: Ints  # angle brackets outside them


def tokenize(*pages: bytes) -> Tokens:
    """The tokens of these contents, joined by PAGE_BREAK."""
    clean = [_scrub(page) if _INLINE_IMAGE.search(page) else page for page in pages]
    tokens = _tokenize(clean)
    tokens = tokens or _tokenize([page if _literals(page) else _scrub(page) for page in clean])
    assert tokens, "scrubbed content has only whole strings"
    return tokens


def _literals(content: bytes) -> _Literals | None:
    """The strings that a running count of parentheses finds, or None if scrubbing is needed."""
    at = np.frombuffer(content.translate(_SPECIAL), bool).nonzero()[0]
    special = np.frombuffer(content, np.uint8).take(at)

    slashes = at[special == ord("\\")]
    escapes = slashes[first_of_each_pair(slashes)]
    step = (special == ord("(")).view(np.int8) - (special == ord(")")).view(np.int8)
    if len(escapes):
        following = np.minimum(at.searchsorted(escapes + 1), len(at) - 1)
        step[following[at[following] == escapes + 1]] = 0
    depth = step.cumsum()
    outside = (depth == 0) & (step == 0)
    if len(at) and (depth[-1] or depth.min() < 0 or (outside & ((special | 2) != ord(">"))).any()):
        return None
    opens, closes = (step == 1) & (depth == 1), (step == -1) & (depth == 0)
    inner = (step != 0) & ~opens & ~closes
    return _Literals(at[opens], at[closes], escapes, at[inner], at[outside])


def _tokenize(pages: Sequence[bytes]) -> Tokens | None:
    """The tokens, or None if a page needs scrubbing first.

    With the insides of all strings blanked, a token begins at each non-blank byte that does not
    continue the one before.
    """
    content = PAGE_BREAK.join(pages) + b"    "
    if not (literals := _literals(content)):
        return None
    text, (first, last, escapes, inner, angles) = np.frombuffer(content, np.uint8), literals
    breaks = np.cumsum([len(page) + len(PAGE_BREAK) for page in pages])[:-1] - len(b"BT ET\n")
    if (first.searchsorted(breaks) != last.searchsorted(breaks)).any():
        return None

    hex_first, hex_last = _hex_strings(angles, text.take(angles), first)
    edges = np.concatenate(([0], first + 1, last + 1, hex_first + 1, hex_last + 1, [len(text)]))
    edges.sort(kind="stable")
    outside_strings = (np.arange(1, len(edges)) & 1).astype(np.uint8).repeat(edges[1:] - edges[:-1])
    classes = np.frombuffer(content.translate(_CLASSES), np.uint8) * outside_strings

    filled = classes != _BLANK
    continues = np.zeros(len(text) + 1, bool)
    continues[1:-1] = (classes[1:] == _REGULAR) & filled[:-1] & (classes[:-1] != _DELIMITER)
    start = (filled & ~continues[:-1]).nonzero()[0]
    end = (filled & ~continues[1:]).nonzero()[0] + 1
    kind = _KINDS.take(text.take(start))
    end[kind == LITERAL] = last + 1
    hexes = start.searchsorted(hex_first)
    kind[hexes], end[hexes] = HEX, hex_last + 1
    return Tokens(text, start, end, kind, escapes, inner, start.searchsorted(breaks))


def first_of_each_pair(offsets: Ints) -> Bools:
    """Which of these offsets stand first, third, fifth… in a run of neighbours."""
    index = np.arange(len(offsets))
    begins = np.ones(len(offsets), bool)
    begins[1:] = offsets[1:] != offsets[:-1] + 1
    odd: Bools = (index - np.maximum.accumulate(index * begins)) & 1 == 0
    return odd


def _hex_strings(angles: Ints, angle: Bytes, literals: Ints) -> tuple[Ints, Ints]:
    """The offsets of each hex string's "<" and ">".

    `angles` and `angle` are the offsets and bytes of the angle brackets outside literal strings,
    and `literals` the offsets at which those strings open.
    """
    # A "<" opens a string if it is not half of a "<<", and a ">" comes before any other bracket.
    opens = (angle[:-1] == ord("<")).nonzero()[0]
    opens = opens[first_of_each_pair(angles[opens]) & (angle[opens + 1] == ord(">"))]
    first, last = angles[opens], angles[opens + 1]
    whole = literals.searchsorted(first) == literals.searchsorted(last)
    return first[whole], last[whole]


def decode(tokens: Tokens, strings: Ints) -> tuple[Bytes, Ints, Ints]:
    """The strings' bytes end to end, the stream offset of each byte, and each string's length.

    `strings` are token indexes. Each byte is decoded in place, in a copy of the stream, at the
    offset where its spelling begins. The mask `keep` then picks those offsets out.
    """
    first, last = tokens.start[strings] + 1, tokens.end[strings] - 1
    text = tokens.text.copy()
    is_hex = tokens.kind[strings] == HEX
    keep = np.zeros(len(text), bool)
    keep[ranges(first[~is_hex], (last - first)[~is_hex])] = True
    if len(escapes := tokens.escapes[keep[tokens.escapes]]):
        _resolve_escapes(tokens.text, escapes, text, keep)
    if is_hex.any():
        _decode_hex(first[is_hex], last[is_hex], text, keep)
    at = keep.nonzero()[0]
    return text.take(at), at, at.searchsorted(last) - at.searchsorted(first)


def _resolve_escapes(written: Bytes, escapes: Ints, text: Bytes, keep: np.ndarray) -> None:
    """Write each escape's value over its backslash, and clear the rest of it from `keep`."""
    following = written[escapes + 1]
    value = _ESCAPED[following].astype(int)
    keep[escapes + 1] = False
    octal = np.ones(len(escapes), bool)
    for place in (1, 2, 3):
        digit = written[escapes + place] - np.uint8(ord("0"))
        octal &= digit < 8
        value = np.where(octal, (value * 8 if place > 1 else 0) + digit, value)
        keep[escapes[octal] + place] = False
    text[escapes] = value & 0xFF
    # A backslash before a line end stands for nothing.
    keep[escapes[(following == ord("\n")) | (following == ord("\r"))]] = False
    keep[escapes[(following == ord("\r")) & (written[escapes + 2] == ord("\n"))] + 2] = False


def _decode_hex(first: Ints, last: Ints, text: Bytes, keep: np.ndarray) -> None:
    """Write each byte over the first of its two hex digits. An odd last digit is paired with 0."""
    at = ranges(first, last - first)
    at = at[_NIBBLES.take(text.take(at)) != _NOT_HEX]
    begin = at.searchsorted(first)
    length = at.searchsorted(last) - begin
    high = (ranges(np.zeros_like(length), length) & 1 == 0).nonzero()[0]
    nibbles = np.append(_NIBBLES.take(text.take(at)), np.uint8(0))
    low = nibbles[high + 1]
    low[high.searchsorted((begin + length - 1)[length & 1 == 1])] = 0
    text[at[high]] = nibbles[high] << 4 | low
    keep[at[high]] = True


def _scrub(content: bytes) -> bytes:
    """The same content at the same offsets, with spaces for all but strings and plain tokens."""
    clean = bytearray(content)
    at = 0
    while found := _NEEDS_CARE.match(content, at):
        start, at = found.span(1)
        if found[1] == b"(":
            if end := _string_end(content, start):
                at = end
                continue
            at = len(content)
        elif found[1] == b"%" and (comment := _COMMENT.match(content, at)):
            at = comment.end()
        elif found[1] == b"BI":
            at = _image_end(content, at)
        clean[start:at] = b" " * (at - start)
    return bytes(clean)


def _string_end(content: bytes, start: int) -> int | None:
    depth = 0
    for part in _STRING_PART.finditer(content, start):
        depth += (part[0] == b"(") - (part[0] == b")")
        if not depth:
            return part.end()
    return None


def _image_end(content: bytes, start: int) -> int:
    data = _IMAGE_DATA.search(content, start)
    if not data:
        return len(content)
    at = min(
        data.end() + _least_length(content[start : data.start()], content, data.end()), len(content)
    )
    end = _IMAGE_END.match(content, at) or _LIKELY_END.search(content, at)
    return end.end() if end else len(content)


def _least_length(header: bytes, content: bytes, start: int) -> int:
    """How many bytes surely belong to the inline image, even if they look like its end."""

    def number(names: bytes, default: int) -> int:
        found = re.search(rb"/(?:%b)\s+(\d{1,9})" % names, header)
        return int(found[1]) if found else default

    if stated := number(b"L|Length", 0):
        return stated
    if not (coded := _FILTER.search(header)):
        space = re.search(rb"/(?:CS|ColorSpace)\s*/(\w+)", header)
        bits = number(b"BPC|BitsPerComponent", 1) * _COMPONENTS.get(space[1] if space else b"", 1)
        return (number(b"W|Width", 0) * bits + 7) // 8 * number(b"H|Height", 0)
    if terminator := _TERMINATORS.get(coded[1]):
        end = content.find(terminator, start)
        return end + len(terminator) - start if end >= 0 else 0
    return _deflated_length(content, start) if coded[1].startswith(b"Fl") else 0


def _deflated_length(content: bytes, start: int) -> int:
    inflater, at, inflated = zlib.decompressobj(), start, 0
    try:
        while not inflater.eof and at < len(content) and inflated < MOST_STREAM_BYTES:
            piece = content[at : at + 4096]
            inflated += len(inflater.decompress(piece))
            at += len(piece)
    except zlib.error:
        return 0
    return at - len(inflater.unused_data) - start
