"""Character maps: how a composite font's strings fall into codes, and what each code stands for."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache

import numpy as np
from pikepdf import Name, Object, Stream
from pymupdf import mupdf

from sipmark.arrays import Bools, Ints

HEX = rb"<([0-9A-Fa-f]+)>\s*"
MOST_CODE = 0xFFFF
UNMAPPED = -1


@dataclass(frozen=True)
class CMap:
    """Longer codes than two bytes are left unmapped."""

    cids: Ints | None  # by code; None if each code is its own CID
    leads: Bools  # by byte: whether it begins a code of two bytes
    vertical: bool
    plain: bool  # horizontal, complete in the file, and with codes of one length


def load_cmap(encoding: Object | None) -> CMap | None:
    """The map that a font's /Encoding names or holds, or None if it is unknown."""
    if isinstance(encoding, Name):
        return _predefined(str(encoding)[1:])
    if not isinstance(encoding, Stream):
        return None
    text = encoding.read_bytes()
    ends = re.findall(HEX, b"".join(_sections(text, b"codespacerange")))
    lengths = {len(end) // 2 for end in ends}
    leads = np.full(256, lengths == {2})
    cids = np.zeros(MOST_CODE + 1, int)
    if builds_on := b"usecmap" in text:
        name = re.search(rb"/([\w-]{1,40})\s+usecmap", text)
        if not name or not (base := _predefined(name[1].decode())):
            return None
        leads |= base.leads
        cids = np.arange(MOST_CODE + 1) if base.cids is None else base.cids.copy()
    elif lengths not in ({1}, {2}, {1, 2}):
        return None
    for low, high in zip(ends[::2], ends[1::2], strict=False):
        if len(low) == len(high) == 4:
            leads[int(low[:2], 16) : int(high[:2], 16) + 1] = True
    for low, high, cid in mappings(text, b"cid", rb"(\d+)", 10):
        cids[low : high + 1] = np.arange(cid, cid + high + 1 - low)
    vertical = bool(re.search(rb"/WMode\s+1", text))
    plain = not (builds_on or vertical or len(lengths) > 1)
    return CMap(cids if leads.any() else cids[:256], leads, vertical, plain)


@cache
def _predefined(name: str) -> CMap | None:
    if name in ("Identity-H", "Identity-V"):
        return CMap(None, np.ones(256, bool), name == "Identity-V", plain=name == "Identity-H")
    if (cids := built_in_table(name)) is None:
        return None
    mapped = (cids != UNMAPPED).reshape(256, 256)
    if name.startswith("Uni") or not mapped[0].any():
        leads = np.ones(256, bool)
    else:
        leads = ~mapped[0] & (np.arange(256) >= 0x80)
    return CMap(cids, leads, vertical=name.endswith("V"), plain=False)


@cache
def built_in_table(name: str) -> Ints | None:
    """What each code gives in one of the standard's maps, which MuPDF has."""
    try:
        cmap = mupdf.pdf_load_system_cmap(name)
    except mupdf.FzErrorBase:
        return None
    look_up, known = mupdf.ll_pdf_lookup_cmap, cmap.m_internal
    return np.array([look_up(known, code) for code in range(MOST_CODE + 1)])


def mappings(cmap: bytes, kind: bytes, target: bytes, base: int) -> Iterator[tuple[int, int, int]]:
    """(first code, last code, target of the first) for a CMap's char and range entries."""
    for section in _sections(cmap, kind + b"char"):
        for code, value in re.findall(HEX + target, section):
            yield int(code, 16), int(code, 16), int(value, base)
    for section in _sections(cmap, kind + b"range"):
        pattern = HEX + HEX + rb"(?:%b|\[([^\]]*)\])" % target
        for low, high, value, listed in re.findall(pattern, section):
            if value:
                yield int(low, 16), min(int(high, 16), MOST_CODE), int(value, base)
            for code, item in enumerate(re.findall(HEX, listed) if listed else (), int(low, 16)):
                yield code, code, int(item, 16)


def _sections(cmap: bytes, name: bytes) -> list[bytes]:
    return [part.partition(b"end" + name)[0] for part in cmap.split(b"begin" + name)[1:]]
