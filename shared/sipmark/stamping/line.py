"""A stamp's line, set in type: all that differs from one stamped copy to the next."""

import struct
import zlib
from dataclasses import dataclass

from sipmark.errors import RefusedError
from sipmark.stamping import subset
from sipmark.stamping.fonts import EM
from sipmark.stamping.shaping import Cluster, shaped

MOST_CHARACTERS = 200
_MOST_EMS = 90  # a longer line would have to be set too small to read
_MOST_EMS_HIGH = 3

# The bytes that a stencil keeps free for each part.
FONT_ROOM, CIDS_ROOM, NAME_ROOM = 16_000, 64, 100


@dataclass(frozen=True)
class Line:
    """Lengths are in thousandths of an em, from the start of the baseline."""

    width: int
    bottom: int
    top: int
    shown: str  # the operand of TJ
    font_name: str
    font: bytes  # deflated to exactly its room, as `cids` is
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
    glyphs = [subset.glyph_of(cluster) for cluster in clusters]
    bottom = min((glyph.bottom for glyph in glyphs), default=0)
    top = max((glyph.top for glyph in glyphs), default=0)
    if width <= 0 or top == bottom:
        raise RefusedError("The stamp has nothing to show", "Give it some text.")
    if top - bottom > _MOST_EMS_HIGH * EM:
        raise RefusedError("The stamp has too many marks on one letter", "Leave some out.")
    shown = "".join(
        f"<{cids[cluster]:04x}>{cluster.width - advance or ''}" for cluster, advance in placed
    )
    name, to_unicode = _font_name(clusters), subset.to_unicode(clusters)
    return Line(
        width,
        bottom,
        top,
        f"[{shown.replace('><', '')}]",
        name,
        _deflated_to(FONT_ROOM, subset.font_program(name, clusters)),
        _deflated_to(CIDS_ROOM, subset.present_cids(clusters)),
        f"[0 [0 {' '.join(str(cluster.width) for cluster in clusters)}]]",
        to_unicode,
    )


def _font_name(clusters: list[Cluster]) -> str:
    """Subsets need names of their own, or a viewer or printer may take one for another."""
    checksum = zlib.crc32(repr([(each.text, each.glyphs) for each in clusters]).encode())
    tag = "".join(chr(ord("A") + checksum // 26**place % 26) for place in range(6))
    families = "-".join(dict.fromkeys(cluster.font.family for cluster in clusters))
    return f"{tag}+{families}"[: NAME_ROOM - 1]


def _deflated_to(room: int, content: bytes) -> bytes:
    """A zlib stream of exactly `room` bytes: the content, then a stored block of zeros."""
    packer = zlib.compressobj(1)
    packed = packer.compress(content) + packer.flush(zlib.Z_SYNC_FLUSH)
    if (count := room - len(packed) - 5 - 4) < 0:  # the block's header, and the checksum
        raise _too_long("has too many different characters")
    block = struct.pack("<BHH", 1, count, count ^ 0xFFFF) + bytes(count)
    return packed + block + zlib.adler32(content + bytes(count)).to_bytes(4)


def _too_long(what: str) -> RefusedError:
    return RefusedError(f"The stamp {what}", "Give a shorter one.")
