"""What moving words needs to know of a font: how wide its glyphs are, and which are blank."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cache
from typing import Self

import numpy as np
import pikepdf
import pymupdf
from pikepdf import Array, Dictionary, Name, Object, Stream

from sipmark.arrays import Bools, Floats
from sipmark.pdf.opening import entry, members, numbers

_BLANKS = {0x09, 0x20, 0xA0}
_BLANK_NAMES = {"/space", "/uni0020", "/uni00A0", "/nbspace", "/nonbreakingspace"}
_MOST_CODE = 0xFFFF
_HEX = rb"<([0-9A-Fa-f]+)>\s*"
_TYPICAL_WIDTH = 0.5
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
    blank: Bools = field(init=False)  # by code

    def __post_init__(self) -> None:
        self.blank = np.zeros(len(self.widths), bool)

    def learn_blanks(self, codes: list[int]) -> Self:
        if codes := [code for code in codes if 0 <= code < 256**self.code_bytes]:
            reach = np.arange(max(len(self.widths), max(codes) + 2))
            self.widths = self.widths.take(reach, mode="clip")
            self.blank = np.zeros(len(reach), bool)
            self.blank[codes], self.blanks_known = True, True
        return self


UNMEASURABLE = Font(np.array([np.nan]))


def load_font(font: Object | None) -> Font:
    if not isinstance(font, Dictionary):
        return UNMEASURABLE
    try:
        return _composite(font) if font.get("/Subtype") == Name.Type0 else _simple(font)
    except (pikepdf.PikepdfError, TypeError, ValueError, IndexError, OverflowError):
        # Text in a broken font stays where it is.
        return UNMEASURABLE


def _simple(font: Dictionary) -> Font:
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
    return Font(widths * scale, 1, bool(unicode_ranges), em, overread).learn_blanks(blanks)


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


def _composite(font: Dictionary) -> Font:
    descendant = members(font.get("/DescendantFonts"))[0]
    if not isinstance(descendant, Dictionary):
        return UNMEASURABLE
    widths = _cid_widths(descendant) / 1000
    encoding, code_bytes = font.get("/Encoding"), 2
    if isinstance(encoding, Stream):
        cmap = encoding.read_bytes()
        spaces = b"".join(_sections(cmap, b"codespacerange"))
        lengths = {len(code) // 2 for code in re.findall(_HEX, spaces)}
        if lengths not in ({1}, {2}) or b"usecmap" in cmap or re.search(rb"/WMode\s+1", cmap):
            return UNMEASURABLE
        code_bytes = lengths.pop()
        cids = np.zeros(256**code_bytes, int)
        for low, high, cid in _mappings(cmap, b"cid", rb"(\d+)", 10):
            cids[low : high + 1] = np.arange(cid, cid + high + 1 - low)
        widths = widths.take(cids, mode="clip")
    elif encoding != Name("/Identity-H"):
        # Vertical writing and the legacy CJK encodings set text that has no word gaps.
        return UNMEASURABLE
    unicode_ranges = list(_unicode_ranges(font))
    return Font(widths, code_bytes, bool(unicode_ranges)).learn_blanks(_blank_codes(unicode_ranges))


def _cid_widths(font: Object) -> Floats:
    """Widths by CID, from /W. The last entry is the default, for all higher CIDs."""
    widths = np.full(_MOST_CODE + 2, float(font.get("/DW", 1000)), np.float32)
    items, highest = iter(members(font.get("/W"))), 0
    for first, second in zip(items, items, strict=False):
        low = int(first)
        if isinstance(second, Array):
            listed = list(map(float, members(second)))
            high = low + len(listed) - 1
            widths[low : high + 1] = listed
        else:
            high = min(int(second), _MOST_CODE)
            widths[low : high + 1] = float(next(items, 0))
        highest = max(highest, high)
    return widths[: highest + 2].copy()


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
