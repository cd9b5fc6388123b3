"""What moving words needs to know of a font: how wide its glyphs are, and which are blank.

A composite font's character map says how its strings fall into codes, and what each stands for.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cache
from typing import Self

import numpy as np
import pikepdf
import pymupdf
from pikepdf import Array, Dictionary, Name, Object, Stream
from pymupdf import mupdf

from sipmark.arrays import Bools, Bytes, Floats, Ints, ranges
from sipmark.pdf.content import scripts
from sipmark.pdf.open.opening import entry, members, numbers

_HEX = rb"<([0-9A-Fa-f]+)>\s*"
_MOST_CODE = 0xFFFF
_UNMAPPED = -1

_BLANKS = {0x09, 0x20, 0xA0}
_BLANK_NAMES = {"/space", "/uni0020", "/uni00A0", "/nbspace", "/nonbreakingspace"}
_COLLECTIONS = {"Japan1", "GB1", "CNS1", "Korea1"}  # Adobe's, whose CIDs have known characters
_TYPICAL_WIDTH = 0.5  # ems: a rough mean of Latin letters, to size a font that gives no em
_FIXED_PITCH = 1  # a font descriptor's flag
# MuPDF's names for each family's regular, bold, italic and bold italic.
_FAMILIES = {
    "times": ("tiro", "tibo", "tiit", "tibi"),
    "helvetica": ("helv", "hebo", "heit", "hebi"),
    "arial": ("helv", "hebo", "heit", "hebi"),
    "courier": ("cour", "cobo", "coit", "cobi"),
}
_CODECS = {"/WinAnsiEncoding": "cp1252", "/MacRomanEncoding": "mac_roman"}
# Where StandardEncoding differs from ASCII, as far as running text goes.
_STANDARD_ENCODING = dict(zip(b"'`\xa9\xaa\xae\xaf\xb1\xb7\xba\xd0", "’‘'“ﬁﬂ–•”—", strict=True))


@dataclass(eq=False)
class Font:
    """Lengths are for a font size of 1. A width of NaN is unknown."""

    widths: Floats  # by code; the last serves all higher codes
    code_bytes: int = 1
    blanks_known: bool = True
    em: float = 1.0
    overread: float = 1.0  # how many times too large a text extractor may take `em` to be
    leads: Bools | None = None  # by byte, if only some begin a code of two bytes
    # Of a font that writes downwards, whose `widths` are then heights: how far below the pen
    # its glyphs have their origin.
    drop: float | None = None
    scripts: Bytes | None = None  # by code, as `widths`; None if nothing is known
    assumed_space: float = _TYPICAL_WIDTH / 2  # how wide pypdf takes a space to be
    blank: Bools = field(init=False)  # by code
    space_width: float = field(init=False, default=0)
    blank_guessed: bool = field(init=False, default=False)  # so an extractor sees no space

    def __post_init__(self) -> None:
        self.blank = np.zeros(len(self.widths), bool)

    def learn_blanks(self, codes: list[int]) -> Self:
        if codes := [code for code in codes if 0 <= code < 256**self.code_bytes]:
            reach = np.arange(max(len(self.widths), max(codes) + 2))
            self.widths = self.widths.take(reach, mode="clip")
            self.blank = np.zeros(len(reach), bool)
            self.blank[codes], self.blanks_known = True, True
            self.space_width = float(self.widths[32 if 32 in codes else codes[0]])
        return self


UNMEASURABLE = Font(np.array([np.nan]))


def load_font(font: Object | None, *, any_script: bool = False) -> Font:
    """Only with `any_script` are vertical fonts and the standard's CJK encodings measured."""
    if not isinstance(font, Dictionary):
        return UNMEASURABLE
    try:
        load = _composite if font.get("/Subtype") == Name.Type0 else _simple
        return load(font, any_script)
    except (pikepdf.PikepdfError, TypeError, ValueError, IndexError, OverflowError):
        # Text in a broken font stays where it is.
        return UNMEASURABLE


def _simple(font: Dictionary, any_script: bool) -> Font:
    encoding = font.get("/Encoding")
    base = encoding if isinstance(encoding, Name) else entry(font, "/Encoding").get("/BaseEncoding")
    names = dict(_differences(entry(font, "/Encoding")))
    if listed := members(font.get("/Widths")):
        widths = np.full(256, float(entry(font, "/FontDescriptor").get("/MissingWidth", 0)))
        first = max(int(font.get("/FirstChar", 0)), 0)
        widths[first : first + len(listed)] = list(map(float, listed[: max(256 - first, 0)]))
    else:
        widths = _standard_widths(str(font.get("/BaseFont", "")), str(base), names)

    scale, em, overread = 0.001, 1.0, 1.0
    if drawn := font.get("/Subtype") == Name.Type3:
        # These have a glyph space of their own, so only their widths tell how large they are.
        scale, slant, *_ = numbers(font.get("/FontMatrix"), 6) or [0, 0]
        if scale <= 0 or slant or not (widths > 0).any():
            return UNMEASURABLE
        em = float(widths[widths > 0].mean()) * scale / _TYPICAL_WIDTH
        overread = max(_size_by_one_letter(widths, names) * scale / em, 1)

    unicode_ranges = list(_unicode_ranges(font))
    blanks = _blank_codes(unicode_ranges) + [code for code in names if names[code] in _BLANK_NAMES]
    renumbered = drawn or (encoding is None and "/FontFile2" in entry(font, "/FontDescriptor"))
    explained = 32 in names or any(low <= 32 <= high for low, high, _ in unicode_ranges)
    if not renumbered and not explained:
        blanks.append(32)
    loaded = Font(widths * scale, 1, bool(unicode_ranges), em, overread)
    if any_script:
        # The size of a drawn font is too uncertain to move anything but whole words by it.
        loaded.scripts = np.full(1, scripts.JOINED, np.uint8) if drawn else _scripts(unicode_ranges)
    stated = np.array(list(map(float, listed))) * scale if listed else loaded.widths
    return _with_assumed_space(loaded.learn_blanks(blanks), stated, font)


def _with_assumed_space(loaded: Font, stated: Floats, described: Dictionary) -> Font:
    """pypdf takes the font's space, or else code 32 whatever that shows, or else a mean width."""
    widths, stated = loaded.widths, stated[stated > 0]
    flags = entry(described, "/FontDescriptor").get_int("/Flags", 0)
    mean = stated.mean() if len(stated) else _TYPICAL_WIDTH
    at_32 = widths[32] if len(widths) > 32 and widths[32] in stated else 0
    choices = loaded.space_width, at_32, mean if flags & _FIXED_PITCH else mean / 2
    loaded.assumed_space = float(next(width for width in choices if width > 0))
    return loaded


def _size_by_one_letter(widths: Floats, names: dict[int, str]) -> float:
    """Poppler sizes a Type 3 font by its m, or else its first letter, or else its first glyph."""
    codes = [code for code in sorted(names) if 0 <= code < 256 and widths[code] > 0]
    if m := [code for code in codes if names[code] == "/m"]:
        return float(widths[m[0]]) / 0.6
    letters = [code for code in codes if len(names[code]) == 2 and names[code][1].isalpha()]
    return float(widths[(letters or codes or [0])[0]]) / 0.5


def _differences(encoding: Dictionary) -> Iterator[tuple[int, str]]:
    code = 0
    for item in members(encoding.get("/Differences")):
        if isinstance(item, Name):
            yield code, item.unparse().decode("latin-1")
            code += 1
        else:
            code = int(item)


def _composite(font: Dictionary, any_script: bool) -> Font:
    descendant, encoding = members(font.get("/DescendantFonts"))[0], font.get("/Encoding")
    cmap = _load_cmap(encoding)
    if not isinstance(descendant, Dictionary) or not cmap or not (cmap.plain or any_script):
        return UNMEASURABLE
    drop = None
    if cmap.vertical:
        rise, advance = numbers(descendant.get("/DW2"), 2) or (880, -1000)
        widths, drop = _cid_widths(descendant.get("/W2"), advance, 3) / -1000, rise / 1000
    else:
        widths = _cid_widths(descendant.get("/W"), float(descendant.get("/DW", 1000)), 1) / 1000
    if cmap.cids is not None:
        widths = np.where(cmap.cids == _UNMAPPED, np.nan, widths.take(cmap.cids, mode="clip"))
    unicode_ranges = list(_unicode_ranges(font))
    blanks = _blank_codes(unicode_ranges)
    loaded = Font(widths, 1 + bool(cmap.leads.any()), bool(unicode_ranges), drop=drop)
    if cmap.leads.any() and not cmap.leads.all():
        loaded.leads = cmap.leads
    if any_script:
        loaded.scripts = _scripts(unicode_ranges)
        ordering = str(entry(descendant, "/CIDSystemInfo").get("/Ordering"))
        if not unicode_ranges and ordering in _COLLECTIONS:
            characters = _built_in_table(f"Adobe-{ordering}-UCS2")
            if characters is not None:
                characters = characters if cmap.cids is None else characters[cmap.cids]
                loaded.scripts = scripts.classes_of(characters)
                blanks = np.isin(characters, list(_BLANKS)).nonzero()[0].tolist()
    stated = widths[widths != widths[-1]]
    return _with_assumed_space(loaded.learn_blanks(blanks), stated, descendant)


def _cid_widths(table: Object | None, default: float, each: int) -> Floats:
    """Advances by CID, from a /W or /W2, which has `each` numbers for a glyph.

    The last entry is the default, for all higher CIDs.
    """
    widths = np.full(_MOST_CODE + 2, default, np.float32)
    items, highest = iter(members(table)), 0
    for first, second in zip(items, items, strict=False):
        low = int(first)
        if isinstance(second, Array):
            listed = list(map(float, members(second)[::each]))
            high = low + len(listed) - 1
            widths[low : high + 1] = listed
        else:
            high = min(int(second), _MOST_CODE)
            widths[low : high + 1], *_ = (float(next(items, 0)) for _ in range(each))
        highest = max(highest, high)
    return widths[: highest + 2].copy()


def _scripts(unicode_ranges: list[tuple[int, int, int]]) -> Bytes | None:
    """`Font.scripts`, from the font's Unicode map."""
    classed = [
        (low, high + 1 - low, first)
        for low, high, first in unicode_ranges
        if low <= high <= _MOST_CODE and scripts.FIRST_CLASSED <= first + high - low <= _MOST_CODE
    ]
    if not classed or sum(length for _, length, _ in classed) > 4 * _MOST_CODE:
        return None
    low, length, first = np.array(classed).T
    table = np.zeros((low + length).max() + 1, np.uint8)
    table[ranges(low, length)] = scripts.classes_of(ranges(first, length))
    return table


def _unicode_ranges(font: Dictionary) -> Iterator[tuple[int, int, int]]:
    """The font's Unicode map: ranges of codes, each with the character of its first."""
    if isinstance(cmap := font.get("/ToUnicode"), Stream):
        yield from _mappings(cmap.read_bytes(), b"bf", _HEX, 16)


def _blank_codes(unicode_ranges: list[tuple[int, int, int]]) -> list[int]:
    return [
        low + blank - first
        for low, high, first in unicode_ranges
        if first <= 0xA0
        for blank in _BLANKS
        if first <= blank <= first + high - low
    ]


def _standard_widths(name: str, encoding: str, differences: dict[int, str]) -> Floats:
    """Widths by code of a standard font, which need not state them: in thousandths, or NaN."""
    name = name.lstrip("/").lower()
    faces = next((faces for family, faces in _FAMILIES.items() if name.startswith(family)), None)
    if faces is None or "narrow" in name:
        return np.full(256, np.nan)
    face = faces[("bold" in name) + 2 * ("italic" in name or "oblique" in name)]
    characters = list(bytes(range(256)).decode(_CODECS.get(encoding, "ascii"), "replace"))
    if encoding not in _CODECS:
        characters = [_STANDARD_ENCODING.get(code, known) for code, known in enumerate(characters)]
    for code, glyph in differences.items():
        if 0 <= code < 256:
            characters[code] = chr(pymupdf.mupdf.fz_unicode_from_glyph_name(glyph[1:]))
    return np.array([_standard_width(face, character) for character in characters])


@cache
def _face(name: str) -> pymupdf.Font:
    return pymupdf.Font(name)


@cache
def _standard_width(face: str, character: str) -> float:
    if character < " " or character == "\N{REPLACEMENT CHARACTER}":
        return np.nan
    font = _face(face)
    return (
        round(font.glyph_advance(ord(character)) * 1000)
        if font.has_glyph(ord(character))
        else np.nan
    )


@dataclass(frozen=True)
class _CMap:
    """Longer codes than two bytes are left unmapped."""

    cids: Ints | None  # by code; None if each code is its own CID
    leads: Bools  # by byte: whether it begins a code of two bytes
    vertical: bool
    plain: bool  # horizontal, complete in the file, and with codes of one length


def _load_cmap(encoding: Object | None) -> _CMap | None:
    """The map that a font's /Encoding names or holds, or None if it is unknown."""
    if isinstance(encoding, Name):
        return _predefined(str(encoding)[1:])
    if not isinstance(encoding, Stream):
        return None
    text = encoding.read_bytes()
    ends = re.findall(_HEX, b"".join(_sections(text, b"codespacerange")))
    lengths = {len(end) // 2 for end in ends}
    leads = np.full(256, lengths == {2})
    cids = np.zeros(_MOST_CODE + 1, int)
    if builds_on := b"usecmap" in text:
        name = re.search(rb"/([\w-]{1,40})\s+usecmap", text)
        if not name or not (base := _predefined(name[1].decode())):
            return None
        leads |= base.leads
        cids = np.arange(_MOST_CODE + 1) if base.cids is None else base.cids.copy()
    elif lengths not in ({1}, {2}, {1, 2}):
        return None
    for low, high in zip(ends[::2], ends[1::2], strict=False):
        if len(low) == len(high) == 4:
            leads[int(low[:2], 16) : int(high[:2], 16) + 1] = True
    for low, high, cid in _mappings(text, b"cid", rb"(\d+)", 10):
        cids[low : high + 1] = np.arange(cid, cid + high + 1 - low)
    vertical = bool(re.search(rb"/WMode\s+1", text))
    plain = not (builds_on or vertical or len(lengths) > 1)
    return _CMap(cids if leads.any() else cids[:256], leads, vertical, plain)


@cache
def _predefined(name: str) -> _CMap | None:
    if name in ("Identity-H", "Identity-V"):
        return _CMap(None, np.ones(256, bool), name == "Identity-V", plain=name == "Identity-H")
    if (cids := _built_in_table(name)) is None:
        return None
    mapped = (cids != _UNMAPPED).reshape(256, 256)
    if name.startswith("Uni") or not mapped[0].any():
        leads = np.ones(256, bool)
    else:
        leads = ~mapped[0] & (np.arange(256) >= 0x80)
    return _CMap(cids, leads, vertical=name.endswith("V"), plain=False)


@cache
def _built_in_table(name: str) -> Ints | None:
    """What each code gives in one of the standard's maps, which MuPDF has."""
    try:
        cmap = mupdf.pdf_load_system_cmap(name)
    except mupdf.FzErrorBase:
        return None
    look_up, known = mupdf.ll_pdf_lookup_cmap, cmap.m_internal
    return np.array([look_up(known, code) for code in range(_MOST_CODE + 1)])


def _mappings(cmap: bytes, kind: bytes, target: bytes, base: int) -> Iterator[tuple[int, int, int]]:
    """(first code, last code, target of the first) for a CMap's char and range entries."""
    for section in _sections(cmap, kind + b"char"):
        for code, value in re.findall(_HEX + target, section):
            yield int(code, 16), int(code, 16), int(value, base)
    for section in _sections(cmap, kind + b"range"):
        pattern = _HEX + _HEX + rb"(?:%b|\[([^\]]*)\])" % target
        for low, high, value, listed in re.findall(pattern, section):
            if value:
                yield int(low, 16), min(int(high, 16), _MOST_CODE), int(value, base)
            for code, item in enumerate(re.findall(_HEX, listed) if listed else (), int(low, 16)):
                yield code, code, int(item, 16)


def _sections(cmap: bytes, name: bytes) -> list[bytes]:
    return [part.partition(b"end" + name)[0] for part in cmap.split(b"begin" + name)[1:]]
