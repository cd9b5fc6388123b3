"""Words in any script: marks join their bases, columns become lines, and unspaced text is cut.

Chinese, Japanese and Thai have no spaces to vary, so a few characters count as a word, and the
gap after them starts from nothing.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from sipmark.arrays import Bools, Floats, Ints, changes, ranges
from sipmark.pdf.content.folding import can_move_lines
from sipmark.pdf.content.reader import Text
from sipmark.pdf.content.scripts import may_cut_before
from sipmark.pdf.words import ROW_PITCH, Ink, WordGeometry, as_column, group_words
from sipmark.survey.extractors import close_calls, room_between, room_in_pypdf
from sipmark.survey.gaps import RUBY_SIZE
from sipmark.survey.stored import StoredPages

# In ems.
_WIDEST_MARK = 0.02  # a narrower glyph does not advance the pen, so it is an accent or a vowel sign
_MARK_REACH = 1.5  # a mark further than this from every letter belongs to none
_BLANK_REACH = 2.5  # a space further than this from the glyph before it was placed by itself
_NEARER = 0.1  # a mark belongs to the glyph before it, unless the next is this much nearer
_LEAST_CUT_ROOM = 0.03  # text is cut only where extractors let the gap change this much
_COLUMN_PITCH = (0.85, 1.15)  # between the glyphs of a column: about one em
_ALIGNED = 0.05  # glyphs that are off by less stand in one column, or one row
_SAME_PLACE = 0.005  # shows that begin nearer could swap their order in PDFium
_WIDE_SPACING = 0.05  # more character spacing than this may stand for a space
_SLOT_ROUNDING = 0.003  # by which two placed glyphs of one word may move differently
_SUM_ROUNDING = 5e-5  # by which a viewer may misplace what follows moves that cancel


@dataclass(frozen=True)
class BatchWords:
    """A batch's words, and what else decides how they may move."""

    geometry: WordGeometry
    room: Floats | None  # how far extractors let the gap after each word change
    stacked: Bools  # by inked glyph: set across the page, but one below the other
    stuck: Bools  # by inked glyph: nothing can move it along its line
    shielded: Bools  # by inked glyph: the gap before it is to be shielded from pypdf
    movable: list[Bools]  # by text and show: its text line may be moved


def script_words(
    texts: list[Text], stored: StoredPages | None = None, *, pypdf: bool = False
) -> BatchWords:
    """Text is cut as it is `stored`, if it is. With `pypdf`, that limits the room too."""
    inks, cuts, stacks, stuck = [], [np.empty(0, bool)], [np.empty(0, bool)], [np.empty(0, bool)]
    movable = []
    for text in texts:
        ink, stacked = _with_columns(text.glyphs.ink, text.ink_page)
        if (base := _bases(ink)) is not None:
            ink, stacked = ink[base], stacked[base]
        inks.append(ink)
        stacks.append(stacked)
        cuts.append(_cuts(text, base, stacked))
        fixed, lines = _kept_from_rounding(text)
        stuck.append(fixed | (stacked & ~_can_move_down(text, lines)) if stacked.any() else fixed)
        movable.append(lines)
    ink, page = Ink.joined(inks), ink_pages(texts)
    must_cut = stored.begin_words(ink, page) if stored else None
    geometry = group_words(ink, page, np.concatenate(cuts), must_cut)
    stacked, fixed = np.concatenate(stacks), np.concatenate(stuck)
    for text, begin, end in _spans(texts):
        fixed[begin + _entangled(text, geometry, begin, end)] = True
    room, shielded = _room(texts, geometry, stacked, pypdf)
    return BatchWords(geometry, room, stacked, fixed, shielded, movable)


def _spans(texts: list[Text]) -> Iterator[tuple[Text, int, int]]:
    """Each text, and where its inked glyphs begin and end among those of all."""
    end = 0
    for text in texts:
        yield text, end, (end := end + len(text.glyphs.ink.x))


def ink_pages(texts: list[Text]) -> Ints:
    return np.concatenate([np.empty(0, int), *(text.ink_page for text in texts)])


def leaders(text: Text) -> Ints:
    """By glyph: the inked glyph that it moves with, counted from 1, or 0 for none.

    A blank goes along with the glyph before it, unless it is placed somewhere else. Then it goes
    with any show that begins there, as PDFium would otherwise sort the two differently.
    """
    glyphs, shows, ink = text.glyphs, text.shows, text.glyphs.ink
    leader = glyphs.inked.cumsum()
    blank = (glyphs.placed & ~glyphs.inked).nonzero()[0]
    blank = blank[leader[blank] > 0]
    show, before = glyphs.show[blank], leader[blank] - 1
    (x, y), page = shows.origin[:, show], text.first_page + shows.page[show]
    far = np.hypot(x - ink.x[before], y - ink.y[before]) > _BLANK_REACH * ink.em[before]
    if not (far := (far & glyphs.space[blank]) | (page != text.ink_page[before])).any():
        return leader
    blank, own = blank[far], _beginning_at(text, page[far], x[far], y[far])
    following = np.append(glyphs.ink_index, len(leader))[leader[blank]]
    length = np.minimum(following, np.append(blank[1:], len(leader))) - blank
    leader[ranges(blank, length)] = own.repeat(length)
    return leader


def _beginning_at(text: Text, page: Ints, x: Floats, y: Floats) -> Ints:
    """By place: the inked glyph that begins a show there, counted from 1, or 0 for none."""

    def keys(page: Ints, x: Floats, y: Floats) -> Floats:
        row: Floats = page * ROW_PITCH + np.rint(y)
        return row * ROW_PITCH + x

    ink, first = text.glyphs.ink, changes(text.glyphs.ink_show).nonzero()[0]
    known, wanted = keys(text.ink_page[first], ink.x[first], ink.y[first]), keys(page, x, y)
    order = known.argsort(kind="stable")
    near = order.take(known[order].searchsorted(wanted) - np.array([[1], [0]]), mode="clip")
    apart = abs(known[near] - wanted)
    nearest = first[np.where(apart[0] < apart[1], near[0], near[1])]
    return np.where(apart.min(axis=0) < _NEARER * ink.em[nearest], nearest + 1, 0)


def _bases(ink: Ink) -> Ints | None:
    """By glyph: itself, or for a mark of no width the glyph that bears it. None if it has none."""
    is_mark = ink.width < _WIDEST_MARK * ink.em
    if not is_mark.any() or is_mark.all():
        return None
    mark, letters = is_mark.nonzero()[0], (~is_mark).nonzero()[0]
    near = letters.take(letters.searchsorted(mark) - np.array([[1], [0]]), mode="clip")
    offset = ink.x[mark] - ink.x[near] + 1j * (ink.y[mark] - ink.y[near])
    offset *= np.exp(-1j * ink.angle[near])
    apart = abs(offset - offset.real.clip(0, ink.width[near])) / ink.em[near]
    base = np.arange(len(is_mark))
    nearest = np.where(apart[1] < apart[0] - _NEARER, near[1], near[0])
    base[mark] = np.where(apart.min(axis=0) < _MARK_REACH, nearest, mark)
    return base


def _with_columns(ink: Ink, page: Ints) -> tuple[Ink, Bools]:
    """Turn square glyphs that are drawn one below the other into a line that runs down."""
    square = (abs(ink.width - ink.em) < 0.1 * ink.em) | (ink.width == 0)
    stacked = np.zeros(len(square), bool)
    pair = (square[1:] & square[:-1]).nonzero()[0]
    step = ink.x[pair + 1] - ink.x[pair] + 1j * (ink.y[pair + 1] - ink.y[pair])
    step *= np.exp(-1j * ink.angle[pair]) / ink.em[pair]
    below = (abs(step.real) < _ALIGNED) & (ink.angle[pair] == ink.angle[pair + 1])
    below &= (-step.imag > _COLUMN_PITCH[0]) & (-step.imag < _COLUMN_PITCH[1])
    if not below.any():
        return ink, stacked
    # Ruby may stand level with its base, but is smaller.
    sizes = ink.em.take([pair, pair + 1])
    alike = sizes.min(axis=0) > RUBY_SIZE * sizes.max(axis=0)
    beside = pair[alike & (abs(step.imag) < _ALIGNED) & (abs(step.real - 1) < 0.3)]
    stacked[pair[below]] = stacked[pair[below] + 1] = True
    # On a page of columns, a glyph on its own is part of one too: ruby interrupts them.
    down, across = (
        np.bincount(page[some], minlength=page[-1] + 1) for some in (pair[below], beside)
    )
    stacked |= square & (down > across)[page]
    stacked[beside] = stacked[beside + 1] = False
    pairs = zip(vars(as_column(ink)).values(), vars(ink).values(), strict=True)
    return Ink(*(np.where(stacked, down, across) for down, across in pairs)), stacked


def _kept_from_rounding(text: Text) -> tuple[Bools, Bools]:
    """Which inked glyphs stay, and which shows' lines may move, so that no close call changes.

    A gap that lies exactly on a threshold is decided by how the sum of all earlier moves is
    rounded. So nothing moves the text lines before it, or the pen since it was last placed.
    """
    glyphs, chain = text.glyphs, text.shows.chain
    glyph, distance = close_calls(text)
    fixed, movable = np.zeros(len(glyphs.ink.x), bool), can_move_lines(text)
    placed_apart = glyphs.ink_show[glyph] != glyphs.ink_show[glyph - 1]
    fixed[glyph[placed_apart & (distance < _SLOT_ROUNDING)]] = True
    if len(tied := glyph[distance < _SUM_ROUNDING]):
        movable &= ~np.isin(chain, chain[glyphs.ink_show.take([tied - 1, tied])])
        placing = glyphs.placed.cumsum()[glyphs.inked]
        first = placing.searchsorted(placing[tied - 1])
        fixed[ranges(first, tied + 1 - first)] = True
    return fixed, movable


def _entangled(text: Text, geometry: WordGeometry, begin: int, end: int) -> Ints:
    """The text's inked glyphs that PDFium might drop, or put in another order, if they moved.

    It drops a glyph that is drawn over its like, and sorts a line's shows by where they begin.
    """
    glyphs, shows, ink = text.glyphs, text.shows, text.glyphs.ink
    pairs = geometry.overprints - begin
    under, over = pairs[:, ((pairs >= 0) & (pairs < end - begin)).all(axis=0)]
    repeated = glyphs.code[glyphs.ink_index[under]] == glyphs.code[glyphs.ink_index[over]]
    apart = np.hypot(ink.x[under] - ink.x[over], ink.y[under] - ink.y[over])
    rivals = (apart < _SAME_PLACE * ink.em[over]) & (
        glyphs.ink_show[under] != glyphs.ink_show[over]
    )
    entangled: Ints = over[repeated | rivals]
    # A show may skip over words by character spacing, which a number put there would count twice.
    if (spread := abs(shows.char_space) > _WIDE_SPACING * abs(shows.size)).any():
        show, step = glyphs.ink_show, np.diff(geometry.word_of[begin:end])
        skips = ((step > 1) & (show[1:] == show[:-1]) & spread[show[1:]]).nonzero()[0]
        entangled = np.concatenate((entangled, skips, skips + 1))
    return entangled


def _can_move_down(text: Text, movable: Bools) -> Bools:
    """By inked glyph: whether it has a placing to itself that can move it straight down."""
    glyphs, shows = text.glyphs, text.shows
    turn = shows.axis[0] * shows.upward[1] - shows.axis[1] * shows.upward[0]
    upright = turn * np.sign(shows.stretch) > 0.9999 * np.hypot(*shows.axis) * np.hypot(
        *shows.upward
    )
    movable = movable & upright & ~glyphs.vertical
    alone: Bools = glyphs.placed & np.append(glyphs.placed[1:], True) & movable[glyphs.show]
    return alone[glyphs.inked]


def _cuts(text: Text, base: Ints | None, stacked: Bools) -> Bools:
    """By inked glyph: whether a word may begin there, though it touches the one drawn before."""
    glyphs, fonts = text.glyphs, text.shows.fonts
    allowed = np.zeros(len(stacked), bool)
    glyph = np.arange(len(stacked))
    if base is not None:
        glyph = glyph[base == glyph]
    own = glyphs.ink_index[glyph]
    font, code = text.shows.font[glyphs.show[own]], glyphs.code[own]
    width = np.where(stacked[glyph], 1, glyphs.width[own])
    script = np.zeros(len(own), np.uint8)
    for index, each in enumerate(fonts):
        if each.scripts is not None:
            script[font == index] = each.scripts.take(code[font == index], mode="clip")
    glyph = glyph[may_cut_before(script, font << 16 | code, width)]
    if len(glyph):
        ink = glyphs.ink
        roomy = room_between(text, glyph - 1, glyph) >= _LEAST_CUT_ROOM * ink.em[glyph]
        # Where the type changes size, Poppler parts words at the least gap.
        allowed[glyph] = (roomy | stacked[glyph]) & (
            abs(ink.em[glyph] / ink.em[glyph - 1] - 1) < 1e-6
        )
    return allowed


def _room(
    texts: list[Text], geometry: WordGeometry, stacked: Bools, pypdf: bool
) -> tuple[Floats, Bools]:
    """`room` and `shielded`. Extractors make a line of each stacked glyph, wherever it stands."""
    left, right = geometry.last[:-1], geometry.first[1:]
    room, shielded = np.zeros(len(left)), np.zeros(len(stacked), bool)
    in_line = np.diff(geometry.words.line) == 0
    for text, begin, end in _spans(texts):
        own = in_line & (np.minimum(left, right) >= begin) & (np.maximum(left, right) < end)
        if own.any():
            pairs = left[own] - begin, right[own] - begin
            in_pypdf, shielded[right[own]] = room_in_pypdf(text, *pairs)
            room[own] = np.minimum(room_between(text, *pairs), in_pypdf if pypdf else np.inf)
    room[stacked[left]] = np.inf
    shielded[right[stacked[left] | stacked[right]]] = False
    return room, shielded
