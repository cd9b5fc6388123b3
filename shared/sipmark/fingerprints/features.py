"""Fingerprints of a page's local features, for pages that word widths do not tell apart.

A feature is a spot that is found again however the picture is turned, sized or lit, so any part of
a page holds some. A spot is an extreme of the difference of Gaussians, as in SIFT. What lies around
it is described by signed numbers, so that their signs can serve as a key of the page index.
OpenCV's descriptors have no such signs, and may change between its releases. The constants here are
part of the stored index.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache
from itertools import pairwise

import cv2
import numpy as np
import pymupdf

from sipmark.arrays import Bools, Floats, Ints
from sipmark.fingerprints.sign_hash import sign_fingerprints, sign_probes
from sipmark.imaging.filters import dilated, resized
from sipmark.imaging.rendering import render_master
from sipmark.pdf.words import Box

KIND = 4
# Rows in the index for a page: a trade between its size and how small a crop is found.
FEATURES_A_PAGE = 96
# At which a page's features are found: few enough for a poor screenshot to show them too.
PAGE_PIXELS = 160_000
_ZOOM = 2  # at the size of a thumbnail, a renderer draws hairlines far too heavy
_SIZES = 1, 1.5  # at the first, small type may be no more than grey lines
# Features to choose the indexed ones from.
_FOUND_AN_OCTAVE = 300
_PAGE_ASPECT = 2  # a longer page counts as several
# In pages. It bounds the rows of a very long page, such as a webcomic's.
_MOST_LENGTHS = 32
# Its own signs and their likeliest misreadings. Each costs a look-up.
_PROBES_A_FEATURE = 64

# The blur in pixels at which an octave begins, and the levels in an octave, are SIFT's.
_FINEST = 1.6
_LEVELS = 3
# Grey levels of contrast that a spot needs. It is low, so that pale drawings have spots too.
_FAINTEST = 0.6
# The ratio of a spot's two curvatures beyond which it is an edge. SIFT allows 10.
_MOST_ELONGATION = 8
# The radius of what is described, in sizes of the spot.
_SURROUNDINGS = 10
# Samples of the surroundings: at least twice as many as there are patterns and waves.
_RINGS, _SPOKES = 10, 24
# For each number of waves around the spot, how many patterns there are along its radius.
_PATTERNS = {1: 5, 2: 5, 3: 5, 4: 5, 5: 4, 6: 4}
TERMS = 2 * (sum(_PATTERNS.values()) - 1)


@dataclass(frozen=True, eq=False)
class PageFeatures:
    """The features of a page or a picture."""

    features: "Features"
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


def feature_probes(features: "Features") -> Ints:
    """(features, probes): the fingerprints to look up for each of a picture's features."""
    return sign_probes(features.looks, KIND, _PROBES_A_FEATURE)


@dataclass(frozen=True, eq=False)
class Features:
    places: Floats  # (n, 2), in pixels
    sizes: Floats  # in pixels
    strengths: Floats  # less for a spot whose place or direction is in doubt
    looks: Floats  # (n, TERMS), each with a mean square of 1

    def __len__(self) -> int:
        return len(self.sizes)

    def __getitem__(self, which: slice | Ints | Bools) -> "Features":
        return Features(*(column[which] for column in vars(self).values()))


def find_features(levels: Floats, most: int) -> Features:
    """Up to `most` features from each octave of a grey picture, the strongest first."""
    parts = [Features(np.empty((0, 2)), np.empty(0), np.empty(0), np.empty((0, TERMS)))]
    for step, stack in _octaves(levels):
        places, level, strengths = _spots(stack, most)
        sizes = _FINEST * 2 ** (level / _LEVELS)
        looks, clearness = _looks(_surroundings(stack, places, level, sizes), np.sign(strengths))
        parts.append(
            Features(places * step, sizes * step, abs(strengths) ** 0.5 * clearness, looks)
        )
    found = Features(*map(np.concatenate, zip(*(vars(p).values() for p in parts), strict=True)))
    found = replace(found, looks=found.looks.astype(np.float32))
    return found[np.argsort(-found.strengths, kind="stable")]


def _octaves(levels: Floats) -> Iterator[tuple[int, Floats]]:
    """For each halving of the picture: the size of its pixels, and ever more blurred versions."""
    image, step = _blurred(levels, (_FINEST**2 - 0.5**2) ** 0.5), 1
    while min(image.shape) > _SURROUNDINGS * _FINEST:
        stack = np.empty((_LEVELS + 3, *image.shape), np.float32)
        stack[0] = image
        for level in range(_LEVELS + 2):
            blur = _FINEST * 2 ** (level / _LEVELS)
            stack[level + 1] = _blurred(stack[level], blur * (4 ** (1 / _LEVELS) - 1) ** 0.5)
        yield step, stack
        image, step = stack[_LEVELS, ::2, ::2], step * 2


def _spots(stack: Floats, most: int) -> tuple[Floats, Floats, Floats]:
    """The (n, 2) places, and the (n,) levels and signed strengths, of one octave's best spots.

    A quadratic through each extreme and its neighbours gives the fractions of a pixel and of a
    level. Its weakest curvature is the strength, as a spot on an edge could slide along it.
    """
    heights = [cv2.absdiff(finer, coarser) for finer, coarser in pairwise(stack)]
    axes = 1, stack.shape[2], stack[0].size
    peaks = []
    for at in range(1, _LEVELS + 1):
        highest = np.maximum(np.maximum(heights[at - 1], heights[at + 1]), heights[at])
        is_peak = (heights[at] >= dilated(highest, 3, 3)) & (highest >= _FAINTEST)
        peaks.append(np.flatnonzero(is_peak) + at * axes[2])
    offsets = np.concatenate(peaks)
    points = np.stack(np.unravel_index(offsets, stack.shape)[::-1], axis=1)
    inner = ((points[:, :2] >= 4) & (points[:, :2] < np.array(stack.shape[:0:-1]) - 4)).all(axis=1)
    offsets, points = offsets[inner], points[inner]
    finer, coarser = stack.ravel(), stack[1:].ravel()
    sign = np.sign(coarser[offsets] - finer[offsets]).astype(float)

    def beside(step: int) -> Floats:
        change: Floats = sign * (coarser[offsets + step] - finer[offsets + step])
        return change

    slopes = np.stack([beside(a) - beside(-a) for a in axes], axis=1) / 2
    curves = np.empty((len(points), 3, 3))
    for i, a in enumerate(axes):
        curves[:, i, i] = 2 * beside(0) - beside(a) - beside(-a) + 1e-6
        for j, b in enumerate(axes[:i]):
            twist = beside(a - b) + beside(b - a) - beside(a + b) - beside(-a - b)
            curves[:, i, j] = curves[:, j, i] = twist / 4
    across, down, twist = curves[:, 0, 0], curves[:, 1, 1], curves[:, 0, 1]
    mean, spread = (across + down) / 2, np.hypot((across - down) / 2, twist)
    weak, strong = mean - spread, mean + spread
    strengths = weak * (_FINEST * 2 ** (points[:, 2] / _LEVELS)) ** 2
    round_enough = (weak * _MOST_ELONGATION > strong) & (np.linalg.det(curves) > 1e-9)
    best = np.flatnonzero(round_enough)
    best = best[np.argsort(-strengths[best], kind="stable")[:most]]
    exact = points[best] + np.linalg.solve(curves[best], slopes[best, :, None])[..., 0].clip(-1, 1)
    return exact[:, :2], exact[:, 2], (sign * strengths)[best]


def _surroundings(stack: Floats, places: Floats, level: Floats, sizes: Floats) -> Floats:
    """(n, rings, spokes): the detail around each spot that is about as coarse as the spot itself.

    Anything coarser would be much the same for all spots near one edge, and changes with the light.
    """
    radii = (np.arange(_RINGS) + 0.5) / _RINGS * _SURROUNDINGS
    pattern = np.outer(radii, np.exp(2j * np.pi * np.arange(_SPOKES) / _SPOKES)).ravel()
    points = (places @ np.array([1, 1j]))[:, None] + sizes[:, None] * pattern
    maps = points.astype(np.complex64).view(np.float32).reshape(len(places), len(pattern), 2)
    samples, nearest = np.empty(points.shape), level.round().astype(int)
    for at in np.unique(nearest).tolist():
        own = nearest == at
        coarse = _blurred(stack[at][::2, ::2], _FINEST * 2 ** (at / _LEVELS))
        samples[own] = _sampled(stack[at], maps[own]) - _sampled(coarse, maps[own] / 2)
    return samples.reshape(-1, _RINGS, _SPOKES)


def _blurred(image: Floats, sigma: float) -> Floats:
    """With a kernel of a stated size, which is shorter than OpenCV would choose."""
    side = 2 * round(3 * sigma) + 1
    return np.asarray(cv2.GaussianBlur(image, (side, side), sigma), np.float32)


def _sampled(image: Floats, maps: Floats) -> Floats:
    values = cv2.remap(image, maps, None, cv2.INTER_LINEAR, None, cv2.BORDER_REPLICATE)
    return np.asarray(values, np.float32)


def _looks(surroundings: Floats, signs: Floats) -> tuple[Floats, Floats]:
    """The (n, TERMS) looks, and from 0 to 1 how clear the direction is that each was turned to.

    A look is the lowest terms of a Fourier series around the spot and along its radius. It is
    turned so that the heaviest side comes first, and a light spot counts as its dark negative.
    """
    waves = np.fft.rfft(surroundings * signs[:, None, None], axis=2)
    terms = np.hstack([waves[..., order] @ _radial_basis(order).T for order in _PATTERNS])
    heaviest = terms[:, :1]
    orders = np.repeat(list(_PATTERNS), list(_PATTERNS.values()))
    turned = (terms * np.exp(-1j * np.angle(heaviest) * orders))[:, 1:]
    looks = np.hstack([turned.real, turned.imag])
    spread = np.sqrt((looks**2).mean(axis=1, keepdims=True)) + 1e-9
    return looks / spread, np.minimum(abs(heaviest) / spread / 2, 1)[:, 0] ** 2


@cache
def _radial_basis(order: int) -> Floats:
    """(patterns, rings): orthogonal polynomials, as Zernike's are, that fade towards the rim."""
    radii = (np.arange(_RINGS) + 0.5) / _RINGS
    weights = np.sqrt(radii * (1 - radii**2))
    powers = radii[:, None] ** (min(order, 2) + np.arange(_PATTERNS[order]))
    basis, scales = np.linalg.qr(powers * weights[:, None])
    patterns: Floats = (basis * np.sign(np.diag(scales))).T * weights
    return patterns
