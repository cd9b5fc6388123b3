"""How far a gap may change before a text extractor would join two words, or part one.

Each extractor puts a space wherever the pen jumps further than some threshold. A gap may move
freely between the thresholds on either side of it. These are Poppler's, PDFium's and pypdf's.
Those of MuPDF and PDF.js, 0.15 and 0.102 em, lie within the margins of Poppler's.
"""

import numpy as np

from sipmark.arrays import Bools, Floats, Ints
from sipmark.pdf.content.insertions import is_spaced
from sipmark.pdf.content.reader import Text

# In ems.
_MARGIN = 0.008  # kept from every threshold, for the rounding of written numbers
_POPPLER = np.array([[-0.2], [0.1], [0.15]])  # it ends a word, ends a word, writes a space
_MOST_SHRINKING = 0.05
_NARROWEST_IN_DOUBT, _WIDEST_IN_DOUBT = 0.06, 0.21  # gaps between these lie around the thresholds
_WIDEST_MARK = 0.55  # how much a mark before the gap may raise PDFium's threshold
_LOWEST_BETWEEN_SHOWS, _HIGHEST_BETWEEN_SHOWS = 0.1, 0.2  # of PDFium's thresholds for letters
# PDFium divides a glyph's width by 2, 4, 5 or 6, according to the class of that width.
_DIVISORS = np.array([2, 4, 5, 6])
_CLASSES_IN_SHOW, _CLASSES_BETWEEN_SHOWS = (0.2995, 0.4995, 0.6995), (0.3995, 0.6995, 0.7995)
_RAISED = np.array([[1.39], [1.488]])  # it takes these two thresholds half as large again
# Shares of a space: for a TJ number, and for a placing in the releases that differ in this.
_PYPDF_LOWEST, _PYPDF_HIGHEST = 0.475, 0.5
# The most that a gap changes, and that a word moves, each with the margin.
_MOST_CHANGE, _MOST_MOVE = 0.068, 0.098
_LEAST_SHIELDED = 0.15  # no added number reaches this, and no space shrinks to a lower threshold


def room_between(text: Text, left: Ints, right: Ints) -> Floats:
    """By how much the gap between each pair of inked glyphs may shrink or grow, on the page.

    This is for all but pypdf.
    """
    glyphs = text.glyphs
    before, after, gap, spaced, em = _gaps(text, left, right)
    poppler = abs(gap - _POPPLER * em).min(axis=0)
    pdfium = np.where(
        glyphs.show[before] == glyphs.show[after],
        _room_in_show(text, after, gap),
        _room_between_shows(text, before, after, gap),
    )
    room: Floats = np.minimum(poppler, np.where(spaced, np.inf, pdfium)) - _MARGIN * em
    return np.nan_to_num(room)


def room_in_pypdf(text: Text, left: Ints, right: Ints) -> tuple[Floats, Bools]:
    """The same for pypdf, and which gaps are to be **shielded** from it.

    It compares each TJ number, or the jump of a placing, with half of what it takes to be a space.
    In many fonts that is as wide as a real gap. But it judges each number by itself, so a gap has
    all the room that it needs if its own number stays, and the move gets another.
    """
    glyphs, shows = text.glyphs, text.shows
    before, after, gap, spaced, em = _gaps(text, left, right)
    show, placed = glyphs.show.take([before, after]), glyphs.placed[after]
    unit = 1000 * glyphs.unit[show]
    space = np.array([font.assumed_space for font in shows.fonts])[shows.font[show]] * unit
    jump = gap - shows.char_space[show[0]] / shows.size[show[0]] * unit[0]
    lowest, highest = _PYPDF_LOWEST * space, np.where(placed, _PYPDF_HIGHEST, _PYPDF_LOWEST) * space
    room = np.where(spaced, np.inf, np.maximum(lowest - jump, jump - highest).min(axis=0))
    shielded = room < np.where(placed, _MOST_MOVE, _MOST_CHANGE) * em
    shielded &= (after == before + 1) & (lowest.max(axis=0) > _LEAST_SHIELDED * em)
    # PDF.js would add the character spacing once more for the second of two numbers.
    shielded &= (show[0] != show[1]) | ~is_spaced(text, show[1])
    return np.where(shielded, np.inf, np.nan_to_num(room) - _MARGIN * em), shielded


def _gaps(text: Text, left: Ints, right: Ints) -> tuple[Ints, Ints, Floats, Bools, Floats]:
    """The two glyphs among all, the gap, whether it holds a space, and the em."""
    glyphs, ink = text.glyphs, text.glyphs.ink
    before, after = glyphs.ink_index[left], glyphs.ink_index[right]
    angle = ink.angle[left]
    gap = (ink.x[right] - ink.x[left]) * np.cos(angle) + (ink.y[right] - ink.y[left]) * np.sin(
        angle
    )
    gap -= ink.width[left]
    first, second = glyphs.show[before], glyphs.show[after]
    unit = 1000 * glyphs.unit

    # A space counts if it is shown with one of the words. A blank of unknown meaning is a letter.
    following = np.minimum(before + 1, len(glyphs.show) - 1)
    spaced = glyphs.space[following] & (glyphs.show[following] == first)
    spaced |= glyphs.space[after - 1] & (glyphs.show[after - 1] == second)
    unexplained = (after == before + 2) & ~glyphs.space[following] & ~glyphs.inked[following]
    gap -= np.where(unexplained, glyphs.width[following] * unit[first], 0)
    return before, after, gap, spaced, np.maximum(ink.read_em[left], ink.read_em[right])


def close_calls(text: Text) -> tuple[Ints, Floats]:
    """Inked glyphs that an extractor only just joins to, parts from or sorts after the one before.

    With each comes how many ems it is from the threshold. Inside a show, PDFium goes by the TJ
    number alone, which rounding cannot change.
    """
    glyphs, ink = text.glyphs, text.glyphs.ink
    step, em = abs(np.diff(ink.x)) + abs(np.diff(ink.y)), ink.read_em[:-1]
    rivals = (step < _MARGIN * em).nonzero()[0]
    rivals = rivals[np.not_equal(*text.shows.chain[glyphs.ink_show.take([rivals, rivals + 1])])]
    lead = step[rivals] / em[rivals]

    gap = step - ink.width[:-1]
    left = ((gap > _NARROWEST_IN_DOUBT * em) & (gap < _WIDEST_IN_DOUBT * em)).nonzero()[0]
    left = left[np.minimum(ink.width[left], ink.width[left + 1]) > 0.001 * em[left]]
    gap, em = gap[left], em[left]
    before, after = glyphs.ink_index[left], glyphs.ink_index[left + 1]
    apart = (glyphs.show[before] != glyphs.show[after]) & (after == before + 1)
    pdfium = np.where(apart, _room_between_shows(text, before, after, gap), np.inf)
    distance = np.minimum(abs(gap - _POPPLER[-1] * em), pdfium) / em
    return np.append(left, rivals) + 1, np.append(distance, lead)


def _room_in_show(text: Text, glyph: Ints, gap: Floats) -> Floats:
    """PDFium compares a TJ number with half the font's space, or else with the next glyph."""
    glyphs, shows = text.glyphs, text.shows
    show, width = glyphs.show[glyph], glyphs.width[glyph]
    unit = 1000 * glyphs.unit[show]
    space = np.array([font.space_width for font in shows.fonts])[shows.font[show]]
    by_glyph = width / _DIVISORS[np.searchsorted(_CLASSES_IN_SHOW, width)]
    thresholds = np.stack([by_glyph, np.where((space > 0) & (space < 0.334), space / 2, by_glyph)])
    low = high = gap / unit
    if shows.char_space[show].any():
        # It scales character spacing once too often, and lets a show's tightest kern cancel it.
        plain = shows.char_space[show] / shows.size[show]
        scaled = plain * np.sqrt(np.hypot(*shows.axis) * shows.height)[show]
        bounds = np.stack([glyphs.operand, shows.token], axis=1).ravel()
        tightest = np.fmax(np.fmax.reduceat(text.operators.values, bounds)[::2][show], 0) / 1000
        short = np.bincount(glyphs.show)[show] < 3
        low = low - plain + np.minimum(scaled, tightest)
        high = (
            high - plain + np.where(short, scaled, np.minimum(scaled, tightest + _MOST_SHRINKING))
        )
    room: Floats = np.maximum(thresholds - high, low - thresholds).min(axis=0) * unit
    return room


def _room_between_shows(text: Text, before: Ints, after: Ints, gap: Floats) -> Floats:
    """PDFium compares the jump with the wider of the two glyphs."""
    glyphs = text.glyphs
    wider = np.where(glyphs.width[before] >= glyphs.width[after], before, after)
    show, width = glyphs.show[wider], glyphs.width[wider]
    threshold = width / _DIVISORS[np.searchsorted(_CLASSES_BETWEEN_SHOWS, width)]
    raised = (abs(threshold * abs(text.shows.size[show]) - _RAISED) < 2e-4).any(axis=0)
    threshold = threshold * 1000 * glyphs.unit[show]
    room: Floats = np.minimum(abs(gap - threshold), abs(gap - threshold * np.where(raised, 1.5, 1)))
    # It takes a mark of no width to be as wide as its ink, which we do not know.
    unit = 1000 * glyphs.unit[show]
    marks = glyphs.width[before] < 0.001, glyphs.width[after] < 0.001
    highest = (_HIGHEST_BETWEEN_SHOWS + _WIDEST_MARK * marks[0]) * unit
    unsure = np.maximum(_LOWEST_BETWEEN_SHOWS * unit - gap, gap - highest)
    # It also sorts a line's shows by where they begin, and a show of marks begins where it ends.
    if marks[0].any():
        only_marks = np.bincount(glyphs.show, glyphs.width) < 0.001
        unsure[only_marks[glyphs.show[before]] & (gap < highest)] = 0
    np.minimum(room, unsure, out=room, where=marks[0] | marks[1])
    return room
