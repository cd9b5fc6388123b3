"""Widths of the standard fonts, which a PDF may use without stating any."""

from functools import cache

import numpy as np
import pymupdf

from sipmark.arrays import Floats

# MuPDF's names for each family's regular, bold, italic and bold italic.
_FAMILIES = {
    "times": ("tiro", "tibo", "tiit", "tibi"),
    "helvetica": ("helv", "hebo", "heit", "hebi"),
    "arial": ("helv", "hebo", "heit", "hebi"),
    "courier": ("cour", "cobo", "coit", "cobi"),
}
_CODECS = {"/WinAnsiEncoding": "cp1252", "/MacRomanEncoding": "mac_roman"}
# Where StandardEncoding differs from ASCII, as far as running text goes.
_STANDARD = dict(zip(b"'`\xa9\xaa\xae\xaf\xb1\xb7\xba\xd0", "’‘'“ﬁﬂ–•”—", strict=True))


def standard_widths(name: str, encoding: str, differences: dict[int, str]) -> Floats:
    """Widths by code in thousandths of the size, and NaN where they are not known."""
    name = name.lstrip("/").lower()
    faces = next((faces for family, faces in _FAMILIES.items() if name.startswith(family)), None)
    if faces is None or "narrow" in name:
        return np.full(256, np.nan)
    face = faces[("bold" in name) + 2 * ("italic" in name or "oblique" in name)]
    characters = list(bytes(range(256)).decode(_CODECS.get(encoding, "ascii"), "replace"))
    if encoding not in _CODECS:
        characters = [_STANDARD.get(code, known) for code, known in enumerate(characters)]
    for code, glyph in differences.items():
        if 0 <= code < 256:
            characters[code] = chr(pymupdf.mupdf.fz_unicode_from_glyph_name(glyph[1:]))
    return np.array([_width(face, character) for character in characters])


@cache
def _face(name: str) -> pymupdf.Font:
    return pymupdf.Font(name)


@cache
def _width(face: str, character: str) -> float:
    if character < " " or character == "\N{REPLACEMENT CHARACTER}":
        return np.nan
    font = _face(face)
    return (
        round(font.glyph_advance(ord(character)) * 1000)
        if font.has_glyph(ord(character))
        else np.nan
    )
