"""Strips: fingerprints of how light and dark are spread over a page that has no words to go by.

A strip is as wide as the page and a third as high, so a window that shows part of the page still
holds one. The constants here are part of the stored index.
"""

from functools import cache

import numpy as np
import pymupdf

from sipmark.arrays import Floats, Ints
from sipmark.imaging.rendering import render_master, shown_width
from sipmark.imaging.transforms import scaling
from sipmark.index.phrases import KIND_SHIFT
from sipmark.pdf.layout import Box

WIDTH, HEIGHT = 192, 64  # pixels
_STEP = 16
_FINER = 3  # at the size of a thumbnail, a renderer draws hairlines far too heavy
_FIRST_KIND = 2
_KEYS, _BITS = 2, 30  # fingerprints a strip, and signs of waves in each
_WAVES = 8  # each way
_DOUBTS = 4
_BLANK = 0.02  # grey levels
_MOST_ASPECT = 8


def thumbnail(page: pymupdf.Page, box: Box) -> tuple[Floats, Floats]:
    """The page at the width of a strip, and the matrix there from its user space."""
    width = shown_width(page, box)
    height = (box[2] - box[0]) * (box[3] - box[1]) / width
    scale = _FINER * WIDTH / max(width, height / _MOST_ASPECT)
    levels, matrix = render_master(page, box, scale)
    rows, columns = (side // _FINER for side in levels.shape)
    parts = (levels[y::_FINER, x::_FINER][:rows, :columns] for y, x in np.ndindex(_FINER, _FINER))
    small = sum(parts, np.zeros((rows, columns), np.float32)) / _FINER**2
    shift = (1 / _FINER - 1) / 2
    return at_least_a_strip(small), scaling(1 / _FINER, shift, shift) @ matrix


def at_least_a_strip(small: Floats) -> Floats:
    """A very wide page is drawn out at its foot."""
    return (
        np.pad(small, ((0, max(HEIGHT - len(small), 0)), (0, 0)), "edge") if small.size else small
    )


def strip_tops(small: Floats) -> Ints:
    """The rows at which a thumbnail's indexed strips begin."""
    room = len(small) - HEIGHT
    if room < 0 or small.shape[1] < WIDTH:
        return np.empty(0, int)
    return np.linspace(0, room, 2 + room // _STEP).astype(int)


def strip_fingerprints(small: Floats, tops: Ints) -> tuple[Ints, Ints]:
    """The fingerprints of the strips at these rows, and the row of each."""
    waves, tops = _waves(small, tops)
    return _packed(waves).ravel(), tops.repeat(_KEYS)


def strip_probes(small: Floats) -> tuple[Ints, Ints]:
    """What the strip at any row may be indexed by, the faintest waves being in doubt."""
    waves, tops = _waves(small, np.arange(len(small) - HEIGHT + 1))
    doubtful = 1 << abs(waves).argsort(axis=2)[..., :_DOUBTS]
    choices = np.arange(1 << _DOUBTS) >> np.arange(_DOUBTS)[:, None] & 1
    probes = _packed(waves)[..., None] ^ doubtful @ choices
    return probes.ravel(), tops.repeat(_KEYS << _DOUBTS)


def _packed(waves: Floats) -> Ints:
    signs: Ints = (waves > 0) @ (1 << np.arange(_BITS, dtype=np.int64))
    return signs + (_FIRST_KIND + np.arange(_KEYS, dtype=np.int64) << KIND_SHIFT)


def _waves(small: Floats, tops: Ints) -> tuple[Floats, Ints]:
    """The slowest cosine waves of each strip that is not blank, dealt out to its fingerprints."""
    if not len(tops):
        return np.empty((0, _KEYS, _BITS)), tops
    rows = small @ _cosines(WIDTH).T
    waves = _cosines(HEIGHT) @ rows[tops[:, None] + np.arange(HEIGHT)]
    down, across = np.divmod(np.arange(_WAVES**2), _WAVES)
    slowest = (down + across).argsort(kind="stable")[1 : 1 + _KEYS * _BITS]
    dealt = waves.reshape(len(tops), -1)[:, slowest.reshape(_BITS, _KEYS).T]
    shown = np.median(abs(dealt), axis=(1, 2)) > _BLANK
    return dealt[shown], tops[shown]


@cache
def _cosines(length: int) -> Floats:
    """They fade at the edges, where a viewer draws borders, and all but the first ignore level."""
    places = (np.arange(length) + 0.5) / length
    window = np.clip((np.minimum(places, 1 - places) - 0.015) / 0.08, 0, 1)
    window /= window.sum()
    waves = np.cos(np.pi * np.arange(_WAVES)[:, None] * places)
    waves[1:] -= (waves[1:] @ window)[:, None]
    faded: Floats = waves * window
    return faded
