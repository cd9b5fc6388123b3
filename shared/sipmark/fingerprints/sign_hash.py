"""Fingerprints made of the signs of a few dozen numbers, as in a perceptual hash."""

from functools import cache

import numpy as np

from sipmark.arrays import Floats, Ints

KIND_SHIFT = 56  # the bits above say which kind of fingerprint this is
# The smallest numbers, whose signs may be flipped. It gives 4,096 sets to choose from.
_MOST_DOUBTFUL = 12


def sign_fingerprints(terms: Floats, kinds: Ints | int) -> Ints:
    """One bit for each number along the last axis, and the kind above them."""
    signs: Ints = (terms > 0) @ (1 << np.arange(terms.shape[-1], dtype=np.int64))
    return signs + (np.asarray(kinds, np.int64) << KIND_SHIFT)


def sign_probes(terms: Floats, kinds: Ints | int, count: int) -> Ints:
    """`count` fingerprints to look up for measured numbers, along a new last axis.

    Noise flips the signs of the smallest numbers, so the likeliest sets of such flips are tried.
    """
    doubtful = 1 << abs(terms).argsort(axis=-1)[..., :_MOST_DOUBTFUL]
    probes: Ints = sign_fingerprints(terms, kinds)[..., None] ^ doubtful @ _flips()[:, :count]
    return probes


@cache
def _flips() -> Ints:
    """(doubtful signs, sets): whether a set flips a sign. The likeliest set is first."""
    ranks = np.arange(_MOST_DOUBTFUL)
    sets = np.arange(1 << _MOST_DOUBTFUL) >> ranks[:, None] & 1
    ordered: Ints = sets[:, ((ranks + 1.5) @ sets).argsort(kind="stable")]
    return ordered
