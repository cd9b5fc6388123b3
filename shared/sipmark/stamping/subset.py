"""The glyphs of one line as one embeddable font: a CID-keyed CFF (Adobe's Technical Note 5176).

A stencil has room for one font, while a line may draw on several, in either outline format.
Each cluster becomes one glyph, so that every viewer can tell which characters it stands for.
"""

import struct
from collections.abc import Sequence
from functools import lru_cache
from itertools import accumulate
from typing import NamedTuple

from sipmark.stamping.shaping import Cluster

_OPERATORS = {"move": b"\x15", "line": b"\x05", "curve": b"\x08"}
_END = b"\x0e"
_FIRST_OWN_STRING = 391
BOUNDS = (-1000, -1500, 6000, 2500)

_TO_UNICODE = """/CIDInit /ProcSet findresource begin 12 dict begin begincmap
/CIDSystemInfo << /Registry (Adobe) /Ordering (UCS) /Supplement 0 >> def
/CMapName /Adobe-Identity-UCS def /CMapType 2 def
1 begincodespacerange <0000> <FFFF> endcodespacerange
%s
endcmap CMapName currentdict /CMap defineresource pop end end
"""
_MOST_IN_A_BLOCK = 100


class Glyph(NamedTuple):
    program: bytes  # a Type 2 charstring
    bottom: int
    top: int


@lru_cache(maxsize=4096)
def glyph_of(cluster: Cluster) -> Glyph:
    program, heights, at = [_number(cluster.width)], [0], (0, 0)
    for glyph, left, bottom in cluster.glyphs:
        for kind, points in cluster.font.outline(glyph):
            for x, y in points:
                to = round(left + x), round(bottom + y)
                program += _number(to[0] - at[0]), _number(to[1] - at[1])
                heights.append((at := to)[1])
            program.append(_OPERATORS[kind])
    return Glyph(b"".join(program) + _END, min(heights), max(heights))


def font_program(name: str, clusters: Sequence[Cluster]) -> bytes:
    """The clusters get the CIDs from 1 on."""
    count = len(clusters) + 1
    charset = struct.pack(">BHH", 2, 1, count - 2)
    selection = struct.pack(">BHHBH", 3, 1, 0, 0, count)  # all glyphs use the one font dictionary
    glyphs = _index([_END, *(glyph_of(cluster).program for cluster in clusters)])
    private = _entry(b"\x14", 0) + _entry(b"\x15", 0)  # the default and the nominal width

    def head(charset_at: int, selection_at: int, glyphs_at: int, dictionaries_at: int) -> bytes:
        top = (
            _entry(b"\x0c\x1e", _FIRST_OWN_STRING, _FIRST_OWN_STRING + 1, 0)  # Adobe-Identity-0
            + _entry(b"\x05", *BOUNDS)
            + _entry(b"\x0c\x22", count)
            + _entry(b"\x0f", charset_at)
            + _entry(b"\x0c\x25", selection_at)
            + _entry(b"\x11", glyphs_at)
            + _entry(b"\x0c\x24", dictionaries_at)
        )
        lists = [name.encode()], [top], [b"Adobe", b"Identity"]
        return b"\x01\x00\x04\x04" + b"".join(map(_index, lists)) + _index([])  # no subroutines

    def dictionaries(private_at: int) -> bytes:
        return _index([_entry(b"\x12", len(private), private_at)])

    # Entries have one length whatever their values, so the parts can be measured with zeros.
    parts = head(0, 0, 0, 0), charset, selection, glyphs, dictionaries(0)
    *offsets, private_at = accumulate(map(len, parts))
    return head(*offsets) + charset + selection + glyphs + dictionaries(private_at) + private


def present_cids(clusters: Sequence[Cluster]) -> bytes:
    """A bit for each glyph, which PDF/A asks for."""
    whole, rest = divmod(len(clusters) + 1, 8)
    return b"\xff" * whole + bytes([0xFF00 >> rest & 0xFF])


def to_unicode(clusters: Sequence[Cluster]) -> bytes:
    """The CMap by which viewers search and copy the line."""
    # Viewers take right-to-left text as it is shown and then reverse it, within a glyph too.
    texts = [each.text[::-1] if each.right_to_left else each.text for each in clusters]
    pairs = [f"<{cid:04X}> <{text.encode('utf-16-be').hex()}>" for cid, text in enumerate(texts, 1)]
    blocks = (pairs[at : at + _MOST_IN_A_BLOCK] for at in range(0, len(pairs), _MOST_IN_A_BLOCK))
    body = ("\n".join((f"{len(block)} beginbfchar", *block, "endbfchar")) for block in blocks)
    return (_TO_UNICODE % "\n".join(body)).encode()


def _number(value: int) -> bytes:
    if abs(value) <= 107:
        return bytes([value + 139])
    if abs(value) <= 1131:
        return ((247 if value > 0 else 251) * 256 + abs(value) - 108).to_bytes(2)
    return struct.pack(">Bh", 28, value)


def _entry(operator: bytes, *values: int) -> bytes:
    return b"".join(struct.pack(">Bi", 29, value) for value in values) + operator


def _index(items: Sequence[bytes]) -> bytes:
    if not items:
        return b"\0\0"
    offsets = accumulate(map(len, items), initial=1)
    return struct.pack(f">HB{len(items) + 1}I", len(items), 4, *offsets) + b"".join(items)
