"""Where the text of each script may be cut, if it has no spaces between its words."""

import numpy as np

from sipmark.arrays import Bools, Bytes, Floats, Ints

# What is known of a glyph's character.
(
    UNKNOWN,
    JOINED,  # it may touch its neighbours, as in Arabic, Devanagari or a drawn rule
    SQUARE,  # Chinese, Japanese or Korean: it stands alone in its cell
    CONSONANT,  # Thai or Lao: it begins a cluster
    LEADING,  # a vowel that is written before its consonant
    TRAILING,  # any other part of a cluster
) = range(6)

_BLOCKS = (
    (0x0590, 0x2BFF, JOINED),
    (0x0E01, 0x0E2E, CONSONANT),
    (0x0E2F, 0x0E4F, TRAILING),
    (0x0E40, 0x0E44, LEADING),
    (0x0E81, 0x0EAE, CONSONANT),
    (0x0EAF, 0x0ECE, TRAILING),
    (0x0EC0, 0x0EC4, LEADING),
    (0x2E80, 0x9FFF, SQUARE),
    (0x3000, 0x3000, JOINED),  # a space, which no reader could find
    (0x3030, 0x3035, JOINED),
    (0xAC00, 0xD7A3, SQUARE),
    (0xF900, 0xFAFF, SQUARE),
    (0xFB1D, 0xFEFF, JOINED),
    (0xFF01, 0xFF9F, SQUARE),
    (0xFF3F, 0xFF3F, JOINED),
    (0xFFE3, 0xFFEE, JOINED),
)
FIRST_CLASSED = _BLOCKS[0][0]
_CLASSES = np.zeros(0x10001, np.uint8)
for _low, _high, _class in _BLOCKS:
    _CLASSES[_low : _high + 1] = _class


def classes_of(characters: Ints) -> Bytes:
    classes: Bytes = _CLASSES.take(characters, mode="clip")
    return classes


def may_cut_before(script: Bytes, code: Ints, width: Floats) -> Bools:
    """By glyph, in the order of drawing and without marks: whether a word may begin there.

    `width` is in ems. Many fonts do not say what their glyphs are. An unknown glyph counts as
    square if it and a neighbour are one em wide, unless it repeats, as dashes and rules do.
    """
    full = np.pad(abs(width - 1) < 0.005, 1)
    repeats = np.pad(code[1:] == code[:-1], 1)
    guessed = full[1:-1] & (full[2:] | full[:-2]) & ~repeats[1:] & ~repeats[:-1]
    square = (script == SQUARE) | ((script == UNKNOWN) & guessed)
    begins = (script == CONSONANT) | (script == LEADING)
    ends = (script == CONSONANT) | (script == TRAILING)
    allowed = np.zeros(len(script), bool)
    allowed[1:] = (square[:-1] & square[1:]) | (ends[:-1] & begins[1:])
    return allowed
