"""Measuring how far each word of a picture has moved from its place in the master.

Both ways give, by word, the move along the line in ems and its variance. The variance is right
only in proportion, and is infinite for a word that was not found.
"""

import numpy as np

from sipmark.arrays import Floats, Ints, ranges
from sipmark.imaging.alignment import counterparts, word_ends
from sipmark.imaging.registration import Registered
from sipmark.imaging.transforms import transformed
from sipmark.methods.spacing.feed import Pieces, feed_error
from sipmark.pdf.words import Words
from sipmark.survey.layout import PageLayout

# In ems: a word's box about its baseline, and how far it is looked for.
_BELOW, _ABOVE, _BESIDE = 0.25, 0.78, 0.07
_REACH = 0.22  # a word's greatest move, and some more for the error of registration
_ALIKE = 0.5  # the least correlation at which a word counts as found
_PIECE = 1.0  # ems, at least: about two letters, which can still be found by themselves
_MOST_PIECES = 6  # of a word
_PARALLEL = 0.99  # the cosine at which lines run the same way


def moves_by_pixels(view: Registered, layout: PageLayout) -> tuple[Floats, Floats]:
    """Find each word of the master's page in the picture by its pixels, and allow for the feed."""
    moves, variance = plain_moves(view, layout)
    pieces = pieces_of_words(view, layout, np.flatnonzero(np.isfinite(variance)))
    return moves - feed_error(pieces, layout.gaps, len(moves)), variance


def plain_moves(view: Registered, layout: PageLayout) -> tuple[Floats, Floats]:
    """With the feed's error still in them."""
    moves, variance = np.zeros(len(layout.words)), np.full(len(layout.words), np.inf)
    if len(wanted := np.union1d(layout.gaps, layout.gaps + 1)):
        words = layout.words[wanted]
        moves[wanted], variance[wanted] = _found(view, words, _margins(layout.words)[:, wanted])
    return moves, variance


def pieces_of_words(view: Registered, layout: PageLayout, wanted: Ints) -> Pieces:
    """Cut those of these words that run the way most do, and find each piece."""
    if not len(wanted):
        return Pieces(wanted, np.empty((0, 2)), np.empty(0), np.empty(0))
    directions = _directions(layout.words[wanted])
    distinct, counts = np.unique(directions.round(1), axis=0, return_counts=True)
    along = distinct[counts.argmax()] / np.linalg.norm(distinct[counts.argmax()])
    words = layout.words[wanted := wanted[directions @ along > _PARALLEL]]
    spans = words.end - words.start
    counts = (np.linalg.norm(spans, axis=1) / words.em / _PIECE).astype(int).clip(1, _MOST_PIECES)
    word, place = np.arange(len(words)).repeat(counts), ranges(0 * counts, counts)
    step = (spans / counts[:, None])[word]
    start = words.start[word] + place[:, None] * step
    pieces = Words(start, start + step, words.em[word], words.line[word])
    is_outer = np.array([place == 0, place == counts[word] - 1])
    moves, variance = _found(view, pieces, _margins(layout.words)[:, wanted[word]] * is_outer)
    places = (start + step / 2) @ np.array([along, [-along[1], along[0]]]).T / np.median(words.em)
    good = np.isfinite(variance)
    return Pieces(wanted[word][good], places[good], moves[good], variance[good])


def _found(view: Registered, words: Words, margins: Floats) -> tuple[Floats, Floats]:
    along = _directions(words) * words.em[:, None]
    up = along @ np.array([[0, 1], [-1, 0]])
    before, after = margins[:, :, None]
    ends = words.start - before * along, words.end + after * along
    corners = np.array([end + rise * up for end in ends for rise in (-_BELOW, _ABOVE)])
    pixels = transformed(view.to_pixels, corners)
    boxes = np.hstack([pixels.min(axis=0), pixels.max(axis=0) + 1]).round().astype(int)
    em = along @ view.to_pixels[:2, :2].T
    squared = (em**2).sum(axis=1)
    reach = int(np.clip(_REACH * np.median(squared) ** 0.5, 2, 20)) + 1
    found = view.shifts(boxes, reach)

    good, variance = found.likeness > _ALIKE, np.full(len(words), np.inf)
    variance[good] = (found.variance[good] * em[good] ** 2).sum(axis=1) / squared[good] ** 2
    return (found.moves * em).sum(axis=1) / squared, variance


def moves_by_boxes(found: Words, matrix: Floats, layout: PageLayout) -> tuple[Floats, Floats]:
    """Without the master's pixels, go by the middles of words. Letters' side bearings blur this."""
    words = layout.words
    own_ends, landed = word_ends(words), transformed(np.linalg.inv(matrix), word_ends(found))
    own, other = counterparts(own_ends, landed, words.em)
    start, end = ((landed[other] - own_ends[own]) * _directions(words)[own, None]).sum(axis=2).T
    stretch = (end - start) / words.em[own]
    moves, variance = np.zeros(len(words)), np.full(len(words), np.inf)
    moves[own] = (start + end) / 2 / words.em[own]
    # A word that seems too wide or too narrow has an end that is wrong.
    variance[own] = 0.03**2 + (stretch - np.median(stretch)) ** 2 / 4 if len(own) else 0
    return moves, variance


def _margins(words: Words) -> Floats:
    """(2, words): the ems before and after each that its box takes in, short of its neighbours."""
    gaps = np.linalg.norm(words.start[1:] - words.end[:-1], axis=1) / (words.em[1:] + 1e-9)
    margins = np.pad(np.minimum(gaps / 2, _BESIDE), 1, constant_values=_BESIDE)
    return np.array([margins[:-1], margins[1:]])


def _directions(words: Words) -> Floats:
    spans = (words.end - words.start).astype(float)
    lengths = np.linalg.norm(spans, axis=1, keepdims=True)
    return np.where(lengths > 0, spans / (lengths + 1e-12), [1, 0])
