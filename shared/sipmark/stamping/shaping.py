"""From a line of text to the shapes that show it, in the order of the Unicode bidi algorithm."""

import re
import unicodedata
from collections.abc import Iterator
from itertools import groupby, pairwise
from typing import NamedTuple

import uharfbuzz as hb
from bidi import algorithm

from sipmark.errors import RefusedError
from sipmark.stamping.fonts import Font, font_for, is_invisible
from sipmark.stamping.wording import ISOLATE, ISOLATE_END, has_right_to_left

_UNIT = re.compile(f"{ISOLATE}([^{ISOLATE}{ISOLATE_END}]*){ISOLATE_END}|.", re.S)
# The library drops joiners, and knows no isolates. Each is given a stand-in of the wanted class.
_MARK, _NEUTRAL = "\u0300", "\ufffc"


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
    for run in runs_of(line):
        parts = list(_by_font(run.text))
        for font, text in reversed(parts) if run.right_to_left else parts:
            clusters += _clusters(Run(text, run.right_to_left), font)
    return clusters


def _by_font(text: str) -> Iterator[tuple[Font, str]]:
    starts = [
        at
        for at, character in enumerate(text)
        if at == 0 or not (unicodedata.category(character)[0] == "M" or is_invisible(character))
    ]
    font, letters = None, []
    for start, end in pairwise([*starts, len(text)]):
        font = font_for(text[start:end], font)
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
    units = list(_UNIT.finditer(line))
    shown = _shown_order("".join(_stand_in(unit[0]) for unit in units))
    runs = []
    for (level, isolate), group in groupby(
        shown, lambda each: (each[1], units[each[0]] if units[each[0]][1] is not None else None)
    ):
        if isolate:
            runs += runs_of(isolate[1])
        else:
            runs.append(Run("".join(units[at][0] for at, _ in sorted(group)), level % 2 == 1))
    return runs


def _stand_in(unit: str) -> str:
    kind = unicodedata.bidirectional(unit) if len(unit) == 1 else ""
    if kind == "BN":
        return _MARK
    return unit if kind in ("L", "R", "AL", "EN", "ES", "ET", "AN", "CS", "NSM", "WS") else _NEUTRAL


def _shown_order(text: str) -> list[tuple[int, int]]:
    """From left to right, each character's index and its level, which is odd for right-to-left."""
    state = algorithm.get_empty_storage()
    state["base_level"] = algorithm.get_base_level(text)
    state["base_dir"] = "LR"[state["base_level"]]
    algorithm.get_embedding_levels(text, state)
    for index, character in enumerate(state["chars"]):
        character["index"] = index
    algorithm.explicit_embed_and_overrides(state, False)
    algorithm.resolve_weak_types(state, False)
    algorithm.resolve_neutral_types(state, False)
    algorithm.resolve_implicit_levels(state, False)
    algorithm.reorder_resolved_levels(state, False)
    return [(character["index"], character["level"]) for character in state["chars"]]
