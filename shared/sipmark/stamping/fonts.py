"""The fonts that come with MuPDF: Noto for most scripts, and Droid Sans Fallback for CJK."""

import unicodedata
from collections.abc import Iterator
from functools import cache, lru_cache

import pymupdf
import uharfbuzz as hb

from sipmark.errors import RefusedError
from sipmark.pdf.open.viewing import VIEWER_ERRORS

EM = 1000  # units, as in PDF's widths

Point = tuple[float, float]
Segment = tuple[str, tuple[Point, ...]]  # "move", "line" or "curve", and its points

# MuPDF's numbers for scripts, and after them for symbols. The first is Latin, Greek and Cyrillic.
_SCRIPTS = range(200)


class Font:
    def __init__(self, program: bytes) -> None:
        face = hb.Face(program)
        self.family = (face.get_name(hb.OTNameIdPredefined.FONT_FAMILY) or "").replace(" ", "")
        self.shaper = hb.Font(face)
        self.shaper.scale = EM, EM

    def has(self, text: str) -> bool:
        return all(self.shaper.get_nominal_glyph(ord(c)) for c in text if not is_invisible(c))

    def outline(self, glyph: int) -> list[Segment]:
        self.shaper.draw_glyph_with_pen(glyph, pen := _Pen())
        return pen.segments


class _Pen:
    """Takes down an outline, with its curves as cubics. HarfBuzz sets the methods' names."""

    def __init__(self) -> None:
        self.segments: list[Segment] = []

    def moveTo(self, point: Point) -> None:
        self.segments.append(("move", (point,)))

    def lineTo(self, point: Point) -> None:
        self.segments.append(("line", (point,)))

    def curveTo(self, *points: Point) -> None:
        self.segments.append(("curve", points))

    def qCurveTo(self, control: Point, end: Point) -> None:
        start, (x, y) = self.segments[-1][1][-1], control
        self.curveTo(*(((a + 2 * x) / 3, (b + 2 * y) / 3) for a, b in (start, end)), end)

    def closePath(self) -> None:
        pass  # the next move closes it


def is_invisible(character: str) -> bool:
    """Joiners, variation selectors and the like, which only steer the shaping."""
    selects = "VARIATION SELECTOR" in unicodedata.name(character, "")
    return selects or unicodedata.category(character) == "Cf"


@lru_cache(maxsize=4096)
def font_for(letter: str, previous: Font | None) -> Font:
    """For a character with its marks. Punctuation that scripts share follows the `previous`."""
    # Any glyph for a private or lost character would be the wrong one.
    is_text = not any(
        unicodedata.category(c) in ("Co", "Cc") or c in "\ufffc\ufffd" for c in letter
    )
    for font in _candidates(previous) if is_text else ():
        if font.has(letter):
            return font
    codes = " ".join(f"U+{ord(character):04X}" for character in letter[:8])
    raise RefusedError(f"No font has the character {codes} of the stamp", "Spell it another way.")


def _candidates(previous: Font | None) -> Iterator[Font]:
    for script in _SCRIPTS:
        if font := _bundled(script):
            yield font
        if previous and script == _SCRIPTS.start:
            yield previous


@cache
def _bundled(script: int) -> Font | None:
    try:
        found = pymupdf.Font(script=script)
    except (*VIEWER_ERRORS, AttributeError):  # which is how PyMuPDF says that there is none
        return None
    if found.name not in _by_name:
        _by_name[found.name] = Font(found.buffer)
    return _by_name[found.name]


_by_name: dict[str, Font] = {}  # several scripts share one font
