"""Fingerprints made of the signs of a few dozen numbers, as in a perceptual hash."""

import numpy as np

from sipmark.arrays import Floats, Ints

KIND_SHIFT = 56  # the bits above say which kind of fingerprint this is


def sign_fingerprints(terms: Floats, kinds: Ints | int) -> Ints:
    """One bit for each number along the last axis, and the kind above them."""
    signs: Ints = (terms > 0) @ (1 << np.arange(terms.shape[-1], dtype=np.int64))
    return signs + (np.asarray(kinds, np.int64) << KIND_SHIFT)


def sign_probes(terms: Floats, kinds: Ints | int, uncertain: int) -> Ints:
    """The fingerprints to look up for measured numbers, along a new last axis.

    Noise may have flipped the signs of the `uncertain` smallest, so all combinations are tried.
    """
    doubtful = 1 << abs(terms).argsort(axis=-1)[..., :uncertain]
    choices = np.arange(1 << uncertain) >> np.arange(uncertain)[:, None] & 1
    probes: Ints = sign_fingerprints(terms, kinds)[..., None] ^ doubtful @ choices
    return probes
