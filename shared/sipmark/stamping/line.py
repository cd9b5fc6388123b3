"""A stamp's line, set in type: all that differs from one stamped copy to the next.

A stencil has room for one font, while a line may draw on several, in either outline format. So
its glyphs become one CID-keyed CFF (Adobe's Technical Note 5176). Each cluster is one glyph, so
that every viewer can tell which characters it stands for.
"""

import struct
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import accumulate
from math import ceil
from typing import NamedTuple

from sipmark.errors import RefusedError
from sipmark.stamping.shaping import EM, Cluster, shaped

_OPERATORS = {"move": b"\x15", "line": b"\x05", "curve": b"\x08"}
_END = b"\x0e"
_FIRST_OWN_STRING = 391  # CFF's standard strings come before it
# Of any glyph; generous, since the stencil is made before the text is known.
BOUNDS = (-1000, -1500, 6000, 2500)

_TO_UNICODE = """/CIDInit /ProcSet findresource begin 12 dict begin begincmap
/CIDSystemInfo << /Registry (Adobe) /Ordering (UCS) /Supplement 0 >> def
/CMapName /Adobe-Identity-UCS def /CMapType 2 def
1 begincodespacerange <0000> <FFFF> endcodespacerange
%s
endcmap CMapName currentdict /CMap defineresource pop end end
"""
_MOST_IN_A_BLOCK = 100  # a CMap allows no more

MOST_CHARACTERS = 200  # about as many as fit in _MOST_EMS
_MOST_EMS = 90  # a longer line would have to be set too small to read
_MOST_EMS_HIGH = 3  # only a heap of accents is higher

# The bytes that a stencil keeps free for each part. The font takes as many blocks as it needs.
# One holds any usual line in an alphabet, or about 40 different Chinese characters.
FONT_BLOCK, CIDS_BLOCK, NAME_ROOM = 16_000, 32, 100


@dataclass(frozen=True)
class Line:
    """Lengths are in thousandths of an em, from the start of the baseline."""

    width: int
    bottom: int
    top: int
    shown: str  # the operand of TJ
    font_name: str
    font_blocks: int
    font: bytes  # a zlib stream of exactly its room, as `cids` is
    cids: bytes
    widths: str
    to_unicode: bytes


def typeset(text: str) -> Line:
    """Or refuse it: for a character that no font has, or for its length."""
    if len(text) > MOST_CHARACTERS:
        raise _too_long(f"has more than {MOST_CHARACTERS} characters")
    placed = shaped(text)
    if (width := sum(advance for _, advance in placed)) > _MOST_EMS * EM:
        raise _too_long("is too wide to be legible on one line")
    cids = {cluster: cid for cid, cluster in enumerate(dict(placed), 1)}
    clusters = list(cids)
    glyphs = [_glyph_of(cluster) for cluster in clusters]
    bottom = min((glyph.bottom for glyph in glyphs), default=0)
    top = max((glyph.top for glyph in glyphs), default=0)
    if width <= 0 or top == bottom:
        raise RefusedError("The stamp has nothing to show", "Give it some text.")
    if top - bottom > _MOST_EMS_HIGH * EM:
        raise RefusedError("The stamp has too many marks on one letter", "Leave some out.")
    shown = "".join(
        f"<{cids[cluster]:04x}>{cluster.width - advance or ''}" for cluster, advance in placed
    )
    name, to_unicode = _font_name(clusters), _unicode_map(clusters)
    program = _font_program(name, clusters)
    return Line(
        width,
        bottom,
        top,
        f"[{shown.replace('><', '')}]",
        name,
        ceil(len(program) / FONT_BLOCK),
        _stored(program, FONT_BLOCK),
        _stored(_present_cids(clusters), CIDS_BLOCK),
        f"[0 [0 {' '.join(str(cluster.width) for cluster in clusters)}]]",
        to_unicode,
    )


def _font_name(clusters: list[Cluster]) -> str:
    """Subsets need names of their own, or a viewer or printer may take one for another."""
    checksum = zlib.crc32(repr([(each.text, each.glyphs) for each in clusters]).encode())
    tag = "".join(chr(ord("A") + checksum // 26**place % 26) for place in range(6))
    families = "-".join(dict.fromkeys(cluster.font.family for cluster in clusters))
    return f"{tag}+{families}"[: NAME_ROOM - 1]


def room_for(blocks: int, length: int) -> int:
    """With zlib's header and checksum, and a header for each block."""
    return 2 + blocks * (5 + length) + 4


def _stored(content: bytes, length: int) -> bytes:
    """A zlib stream of whole blocks. It is not compressed, so it fits with every zlib alike."""
    content += bytes(-len(content) % length)
    blocks = (
        struct.pack("<BHH", end == len(content), length, length ^ 0xFFFF)
        + content[end - length : end]
        for end in range(length, len(content) + 1, length)
    )
    return b"\x78\x01" + b"".join(blocks) + zlib.adler32(content).to_bytes(4)


def _too_long(what: str) -> RefusedError:
    return RefusedError(f"The stamp {what}", "Give a shorter one.")


def _unicode_map(clusters: Sequence[Cluster]) -> bytes:
    """The CMap by which viewers search and copy the line."""
    # Viewers take right-to-left text as it is shown and then reverse it, within a glyph too.
    texts = [each.text[::-1] if each.right_to_left else each.text for each in clusters]
    pairs = [f"<{cid:04X}> <{text.encode('utf-16-be').hex()}>" for cid, text in enumerate(texts, 1)]
    blocks = (pairs[at : at + _MOST_IN_A_BLOCK] for at in range(0, len(pairs), _MOST_IN_A_BLOCK))
    body = ("\n".join((f"{len(block)} beginbfchar", *block, "endbfchar")) for block in blocks)
    return (_TO_UNICODE % "\n".join(body)).encode()


class _Glyph(NamedTuple):
    program: bytes  # a Type 2 charstring
    bottom: int
    top: int


@lru_cache(maxsize=4096)
def _glyph_of(cluster: Cluster) -> _Glyph:
    program, heights, at = [_number(cluster.width)], [0], (0, 0)
    for glyph, left, bottom in cluster.glyphs:
        for kind, points in cluster.font.outline(glyph):
            for x, y in points:
                to = round(left + x), round(bottom + y)
                program += _number(to[0] - at[0]), _number(to[1] - at[1])
                heights.append((at := to)[1])
            program.append(_OPERATORS[kind])
    return _Glyph(b"".join(program) + _END, min(heights), max(heights))


def _font_program(name: str, clusters: Sequence[Cluster]) -> bytes:
    """The clusters get the CIDs from 1 on."""
    count = len(clusters) + 1
    charset = struct.pack(">BHH", 2, 1, count - 2)
    selection = struct.pack(">BHHBH", 3, 1, 0, 0, count)  # all glyphs use the one font dictionary
    glyphs = _index([_END, *(_glyph_of(cluster).program for cluster in clusters)])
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


def _present_cids(clusters: Sequence[Cluster]) -> bytes:
    """A bit for each glyph, which PDF/A asks for."""
    whole, rest = divmod(len(clusters) + 1, 8)
    return b"\xff" * whole + bytes([0xFF00 >> rest & 0xFF])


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
