"""Fingerprints of a page's local features, for pages that word widths do not tell apart.

Any part of the page holds some, whatever its turn and size. The constants here are part of the
stored index.
"""

from dataclasses import dataclass

import numpy as np
import pymupdf

from sipmark.arrays import Floats, Ints
from sipmark.fingerprints.sign_hash import sign_fingerprints, sign_probes
from sipmark.imaging.features import TERMS, Features, find_features
from sipmark.imaging.filters import resized
from sipmark.imaging.rendering import render_master
from sipmark.pdf.words import Box

KIND = 4
FEATURES_A_PAGE = 96
PAGE_PIXELS = 160_000
_ZOOM = 2  # at the size of a thumbnail, a renderer draws hairlines far too heavy
_SIZES = 1, 1.5  # at the first, small type may be no more than grey lines
_FOUND_AN_OCTAVE = 300
_PAGE_ASPECT = 2  # a longer page counts as several
_MOST_LENGTHS = 32
_PROBES = 64  # for each feature


@dataclass(frozen=True, eq=False)
class PageFeatures:
    """The features of a page or a picture."""

    features: Features
    matrix: Floats  # to the features' pixels, from the page's user space or the picture's pixels
    lengths: float  # how many ordinary pages long it is

    @property
    def is_sparse(self) -> bool:
        """Whether they are too few to choose from."""
        return len(self.features) < 2 * FEATURES_A_PAGE * self.lengths


def lengths_of(width: float, height: float) -> float:
    return float(np.clip(max(width / height, height / width) / _PAGE_ASPECT, 1, _MOST_LENGTHS))


def page_features(page: pymupdf.Page, box: Box) -> PageFeatures:
    width, height = box[2] - box[0], box[3] - box[1]
    lengths = lengths_of(width, height)
    scale = (PAGE_PIXELS * lengths / width / height) ** 0.5
    levels, matrix = render_master(page, box, _ZOOM * scale)
    for size in _SIZES:
        small, shrink = resized(levels, size / _ZOOM)
        features = find_features(small, round(_FOUND_AN_OCTAVE * lengths))
        if not (found := PageFeatures(features, shrink @ matrix, lengths)).is_sparse:
            break
    return found


def feature_fingerprints(page: PageFeatures) -> Ints:
    """Those of the features that are strong, whose signs are firm, and that do not recur.

    What recurs on one page, such as the end of a line, is on many other pages too.
    """
    features = page.features[: 5 * round(FEATURES_A_PAGE * min(page.lengths, 8))]
    if not len(features):
        return np.empty(0, np.int64)
    signs = np.sign(features.looks)
    likeness = signs @ signs.T / TERMS - 2 * np.eye(len(signs), dtype=np.float32)
    rarity = 1 - np.sort(likeness, axis=1)[:, -3:].mean(axis=1)
    firmness = np.minimum(abs(features.looks), 0.6).mean(axis=1)
    merits = features.strengths**2 * firmness**8 * rarity**4
    best = np.argsort(-merits, kind="stable")[: round(FEATURES_A_PAGE * page.lengths)]
    return sign_fingerprints(features.looks[best], KIND)


def feature_probes(features: Features) -> Ints:
    """(features, probes): the fingerprints to look up for each of a picture's features."""
    return sign_probes(features.looks, KIND, _PROBES)
