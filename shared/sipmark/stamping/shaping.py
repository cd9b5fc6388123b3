"""From a line of text to the shapes that show it, from left to right."""

import unicodedata
from collections.abc import Iterator
from itertools import groupby, pairwise
from typing import NamedTuple

import uharfbuzz as hb

from sipmark.errors import RefusedError
from sipmark.stamping.direction import Run, runs_of
from sipmark.stamping.fonts import Font, font_for, is_invisible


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
