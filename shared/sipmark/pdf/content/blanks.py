"""Finding the space of a font that has no Unicode map, by how text uses it."""

import numpy as np

from sipmark.arrays import Ints
from sipmark.pdf.content.fonts import Font
from sipmark.pdf.words import WORD_BREAK, Ink

_FEWEST_GLYPHS = 60
_WIDEST = 0.36  # ems
_LEAST_SHARE = 0.09


def guess_blanks(fonts: list[Font], font: Ints, code: Ints, ink: Ink) -> Ints:
    """Which of these glyphs turn out to be spaces. Their fonts remember it."""
    guessed = [np.empty(0, int)]
    for index in [index for index, each in enumerate(fonts) if not each.blanks_known]:
        own = (font == index).nonzero()[0]
        if len(own) >= _FEWEST_GLYPHS and (blank := _space(fonts[index], code[own], ink[own])) >= 0:
            fonts[index].learn_blanks([blank])
            guessed.append(own[code[own] == blank])
    return np.concatenate(guessed)


def _space(font: Font, code: Ints, ink: Ink) -> int:
    """A frequent, narrow glyph; or -1 if there is none, or words are parted by moving the pen."""
    counts = np.bincount(code)
    counts[font.widths.take(np.arange(len(counts)), mode="clip") > _WIDEST * font.em] = 0
    blank = int(counts.argmax())
    steps = np.hypot(np.diff(ink.x), np.diff(ink.y)) - ink.width[:-1]
    jumps = int(np.count_nonzero((steps > WORD_BREAK * ink.em[:-1]) & (code[:-1] != blank)))
    return blank if counts[blank] >= max(_LEAST_SHARE * len(code), 2.5 * jumps) else -1
