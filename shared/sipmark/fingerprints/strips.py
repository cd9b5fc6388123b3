"""Strips: fingerprints of how light and dark are spread over a page that has no words to go by.

A strip is as wide as the page and a third as high, so a window that shows part of the page still
holds one. The constants here are part of the stored index.
"""

from functools import cache

import numpy as np
import pymupdf

from sipmark.arrays import Floats, Ints
from sipmark.fingerprints.sign_hash import sign_fingerprints, sign_probes
from sipmark.imaging.rendering import render_master, shown_width
from sipmark.imaging.transforms import scaling
from sipmark.pdf.words import Box

WIDTH, HEIGHT = 192, 64  # pixels
# Pixels between indexed strips: a quarter of their height, so a low window still holds one.
_STEP = 16
_ZOOM = 3  # at the size of a thumbnail, a renderer draws hairlines far too heavy
_KINDS = np.array([2, 3])
_KEYS, _BITS = 2, 30  # fingerprints for each strip, and bits in each
# Each way. It is the least that gives enough coefficients for all bits.
_FREQUENCIES = 8
# Its own signs and their likeliest misreadings. Each costs a look-up, in every row.
_PROBES_A_KEY = 16
# Grey levels. The signs of a strip with smaller coefficients would be noise.
_BLANK = 0.02
# A page that is longer than this many widths is rendered smaller, and gets no strips.
_MOST_ASPECT = 8


def thumbnail(page: pymupdf.Page, box: Box) -> tuple[Floats, Floats]:
    """The page at the width of a strip, and the matrix there from its user space."""
    width = shown_width(page, box)
    height = (box[2] - box[0]) * (box[3] - box[1]) / width
    scale = _ZOOM * WIDTH / max(width, height / _MOST_ASPECT)
    levels, matrix = render_master(page, box, scale)
    rows, columns = (side // _ZOOM for side in levels.shape)
    parts = (levels[y::_ZOOM, x::_ZOOM][:rows, :columns] for y, x in np.ndindex(_ZOOM, _ZOOM))
    small = sum(parts, np.zeros((rows, columns), np.float32)) / _ZOOM**2
    shift = (1 / _ZOOM - 1) / 2
    return at_least_a_strip(small), scaling(1 / _ZOOM, shift, shift) @ matrix


def at_least_a_strip(small: Floats) -> Floats:
    """Repeat the bottom row of a very wide page until it is as high as a strip."""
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
    coefficients, tops = _coefficients(small, tops)
    return sign_fingerprints(coefficients, _KINDS).ravel(), tops.repeat(_KEYS)


def strip_probes(small: Floats) -> tuple[Ints, Ints]:
    """The fingerprints to look up for a strip at every row of `small`, and the row of each."""
    coefficients, tops = _coefficients(small, np.arange(len(small) - HEIGHT + 1))
    probes = sign_probes(coefficients, _KINDS, _PROBES_A_KEY)
    return probes.ravel(), tops.repeat(_KEYS * _PROBES_A_KEY)


def _coefficients(small: Floats, tops: Ints) -> tuple[Floats, Ints]:
    """The (strips, keys, bits) lowest cosine coefficients of the non-blank strips, and their tops.

    As in a perceptual hash, they come from a 2D cosine transform, without the constant term. They
    are given to the keys in turn, so that each key gets low and high frequencies alike.
    """
    if not len(tops):
        return np.empty((0, _KEYS, _BITS)), tops
    rows = small @ _cosine_basis(WIDTH).T
    coefficients = _cosine_basis(HEIGHT) @ rows[tops[:, None] + np.arange(HEIGHT)]
    down, across = np.divmod(np.arange(_FREQUENCIES**2), _FREQUENCIES)
    lowest = (down + across).argsort(kind="stable")[1 : 1 + _KEYS * _BITS]
    by_key = coefficients.reshape(len(tops), -1)[:, lowest.reshape(_BITS, _KEYS).T]
    shown = np.median(abs(by_key), axis=(1, 2)) > _BLANK
    return by_key[shown], tops[shown]


@cache
def _cosine_basis(length: int) -> Floats:
    """(frequencies, length): cosines that fade at the edges, where a viewer draws borders.

    All but the first sum to zero, so they ignore overall brightness.
    """
    places = (np.arange(length) + 0.5) / length
    window = np.clip((np.minimum(places, 1 - places) - 0.015) / 0.08, 0, 1)
    window /= window.sum()
    coefficients = np.cos(np.pi * np.arange(_FREQUENCIES)[:, None] * places)
    coefficients[1:] -= (coefficients[1:] @ window)[:, None]
    faded: Floats = coefficients * window
    return faded
