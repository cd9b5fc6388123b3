"""From a line of text to the shapes that show it, in the order of the Unicode bidi algorithm.

The fonts are those that come with MuPDF: Noto for most scripts, and Droid Sans Fallback for CJK.
"""

import re
import unicodedata
from collections.abc import Iterator
from functools import cache, lru_cache
from itertools import accumulate, groupby, pairwise
from typing import NamedTuple

import pymupdf
import uharfbuzz as hb
from bidi import get_display

from sipmark.errors import RefusedError
from sipmark.pdf.open.viewing import VIEWER_ERRORS
from sipmark.stamping.wording import ISOLATE, ISOLATE_END, has_right_to_left

EM = 1000  # units, as in PDF's widths

Point = tuple[float, float]
Segment = tuple[str, tuple[Point, ...]]  # "move", "line" or "curve", and its points

# MuPDF's numbers for scripts, and after them for symbols. The first is Latin, Greek and Cyrillic.
_SCRIPTS = range(200)

_LEVELS, _LEVEL = re.compile(r"^ +levels: \[(.*?)\]", re.M | re.S), re.compile(r"\d+")
_NO_ISOLATES = str.maketrans("", "", ISOLATE + ISOLATE_END)


class Font:
    def __init__(self, program: bytes) -> None:
        face = hb.Face(program)
        self.family = (face.get_name(hb.OTNameIdPredefined.FONT_FAMILY) or "").replace(" ", "")
        self.shaper = hb.Font(face)
        self.shaper.scale = EM, EM

    def has(self, text: str) -> bool:
        return all(self.shaper.get_nominal_glyph(ord(c)) for c in text if not _is_invisible(c))

    def outline(self, glyph: int) -> list[Segment]:
        self.shaper.draw_glyph_with_pen(glyph, pen := _Pen())
        return pen.segments


class Cluster(NamedTuple):
    """The glyphs that together show some characters: a letter with its marks, or a ligature."""

    text: str
    right_to_left: bool
    font: Font
    glyphs: tuple[tuple[int, int, int], ...]  # each one's id, x and y
    width: int  # before kerning


def shaped(line: str) -> list[tuple[Cluster, int]]:
    """Each cluster, with the distance from its start to the next one's."""
    clusters: list[tuple[Cluster, int]] = []
    for run in runs_of(line.replace("\ufeff", "")):  # PDF/A lets no glyph stand for that one
        parts = list(_by_font(run.text))
        for font, text in reversed(parts) if run.right_to_left else parts:
            clusters += _clusters(Run(text, run.right_to_left), font)
    return clusters


def _by_font(text: str) -> Iterator[tuple[Font, str]]:
    starts = [
        at
        for at, character in enumerate(text)
        if at == 0 or not (unicodedata.category(character)[0] == "M" or _is_invisible(character))
    ]
    font, letters = None, []
    for start, end in pairwise([*starts, len(text)]):
        font = _font_for(text[start:end], font)
        letters.append((font, text[start:end]))
    for font, group in groupby(letters, lambda each: each[0]):
        yield font, "".join(letter for _, letter in group)


class Run(NamedTuple):
    text: str  # in reading order
    right_to_left: bool


def _clusters(run: Run, font: Font) -> Iterator[tuple[Cluster, int]]:
    buffer = hb.Buffer()
    buffer.add_codepoints([ord(character) for character in run.text])
    buffer.direction = "rtl" if run.right_to_left else "ltr"
    buffer.language = "und"  # or the machine's locale would choose between a letter's forms
    buffer.flags = hb.BufferFlags.REMOVE_DEFAULT_IGNORABLES
    buffer.guess_segment_properties()
    hb.shape(font.shaper, buffer)
    placed = list(zip(buffer.glyph_infos, buffer.glyph_positions or (), strict=True))
    ends = dict(pairwise([*sorted({info.cluster for info, _ in placed}), len(run.text)]))
    for start, group in groupby(placed, lambda each: each[0].cluster):
        text, glyphs, advance, width = run.text[start : ends[start]], [], 0, 0
        for info, position in group:
            if not info.codepoint:
                cause = f"No font can show {text!a} of the stamp"
                raise RefusedError(cause, "Spell it another way.")
            glyphs.append((info.codepoint, advance + position.x_offset, position.y_offset))
            advance += position.x_advance
            width += font.shaper.get_glyph_h_advance(info.codepoint) if position.x_advance else 0
        yield Cluster(text, run.right_to_left, font, tuple(glyphs), width), advance


def runs_of(line: str) -> list[Run]:
    """From left to right. What is isolated is ordered by itself, and is neutral in its line."""
    if not has_right_to_left(line):
        return [Run(line, False)]
    letters = groupby(zip(_levels(line), line, strict=True), lambda each: each[0])
    runs = [(level, "".join(letter for _, letter in group)) for level, group in letters]
    # Rule L2: from the highest level down, each series of runs that reach it is reversed.
    for least in range(max(level for level, _ in runs), 0, -1):
        series = [(up, list(group)) for up, group in groupby(runs, lambda run: run[0] >= least)]  # noqa: B023
        runs = [run for up, group in series for run in (group[::-1] if up else group)]
    shown = (Run(text.translate(_NO_ISOLATES), level % 2 == 1) for level, text in runs)
    return [run for run in shown if run.text]


def _levels(line: str) -> list[int]:
    """Each character's level, which is odd for right-to-left.

    Only the library's compiled algorithm pairs brackets and knows isolates. It gives its levels
    in its report alone, one for each byte of UTF-8.
    """
    by_byte = _LEVEL.findall(_LEVELS.findall(get_display(line, debug=True))[0])
    starts = accumulate((len(character.encode()) for character in line[:-1]), initial=0)
    return [int(by_byte[start]) for start in starts]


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


def _is_invisible(character: str) -> bool:
    """Joiners, variation selectors and the like, which only steer the shaping."""
    selects = "VARIATION SELECTOR" in unicodedata.name(character, "")
    return selects or unicodedata.category(character) == "Cf"


@lru_cache(maxsize=4096)
def _font_for(letter: str, previous: Font | None) -> Font:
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
