"""Finding the masters' pages in a picture by its local features."""

import time
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import islice

import cv2
import numpy as np
import pymupdf

from sipmark.arrays import Bools, Bytes, Floats, Ints
from sipmark.fingerprints.features import (
    TERMS,
    Features,
    PageFeatures,
    feature_probes,
    find_features,
    lengths_of,
    page_features,
)
from sipmark.fingerprints.rows import pages_with_features
from sipmark.formats import FORMAT_1
from sipmark.imaging.filters import resized
from sipmark.imaging.transforms import is_plausible_view, refitted, transformed
from sipmark.pdf.open.viewing import VIEWER_ERRORS
from sipmark.tracing.catalogue import Catalogue, newest_layout
from sipmark.tracing.editions import look_the_same
from sipmark.tracing.locate.candidates import (
    MOST_IN_A_PICTURE,
    Candidate,
    PageHit,
    best_placements,
    check_each,
    look_up,
)
from sipmark.tracing.recognition import MasterPages
from sipmark.tracing.verdict import Placement

# A picture gets about three times the pixels of an indexed page, and over twice its features,
# since the page may fill only a part of it.
_PICTURE_PIXELS = 450_000
_PICTURE_FEATURES_AN_OCTAVE = 700
_MOST_PICTURE_LENGTHS = 6  # in pages; a longer picture gets no more of either
_MOST_PROBED = 700  # of the strongest features, for each length; it bounds the look-up

# Limits on time, since each comparison renders a master's page.
_MOST_FAILED_COMPARISONS = 4
_MOST_COMPARED = 300  # pages that are compared one by one, and whose features are kept
_SECONDS_FOR_INDEXED = 4  # of the processor, on pages that the index should have found
# Features are explained already if their page shared over twice a candidate's fingerprints.
_OUTVOTED_FEATURES = 0.5

_ALIKE_LOOKS = 0.7  # the correlation at which two features may be the same spot
_NEAR_PIXELS = 3  # by which a feature may miss its counterpart
_FEWEST_AGREEING = 6  # twice the pairs that fix an affine matrix
# Shares of the page's features in view that must agree. A picture needs less than a live page, as
# it is checked again when it is registered. A convincing share ends the search.
_LEAST_PICTURE_SHARE, _LEAST_LIVE_SHARE, _CONVINCING_SHARE = 0.08, 0.2, 0.5
# Slides of one deck share much, so a rival page must be nearly as good as the best.
_RIVAL_FEATURES_SHARE = 0.85

_kept_features: dict[tuple[str, int], PageFeatures] = {}  # by master and page, the oldest first


def picture_features(picture: Bytes, pixels: int = _PICTURE_PIXELS) -> PageFeatures:
    lengths = min(lengths_of(*picture.shape), _MOST_PICTURE_LENGTHS)
    factor = min(1.5, (pixels * lengths / picture.size) ** 0.5)
    small, shrink = resized(picture.astype(np.float32), factor)
    return PageFeatures(
        find_features(small, round(_PICTURE_FEATURES_AN_OCTAVE * lengths)), shrink, lengths
    )


def place_live_page(
    page: pymupdf.Page,
    catalogue: Catalogue,
    masters: Collection[str] | None,
    passwords: Sequence[str],
) -> list[Placement]:
    """The masters' pages that an upright page of a PDF shows, in the coordinates of its words."""
    width, height = page.rect.width, page.rect.height
    if not width * height > 0:
        return []
    found = page_features(page, (0, 0, width, height))
    upside_down = np.array([[1, 0, 0], [0, -1, height], [0, 0, 1]])
    found = replace(found, matrix=found.matrix @ upside_down)
    with MasterPages(catalogue, passwords) as master_pages:
        return place_features(found, master_pages, masters, _LEAST_LIVE_SHARE)


def place_features(
    picture: PageFeatures,
    master_pages: MasterPages,
    masters: Collection[str] | None,
    least_share: float = _LEAST_PICTURE_SHARE,
) -> list[Placement]:
    """The pages that the index leads to and whose features are in the picture, the best first."""
    probes = feature_probes(picture.features[: round(_MOST_PROBED * picture.lengths)])
    places, best_votes = picture.features.places, np.zeros(len(picture.features))

    def check(candidate: Candidate) -> list[PageHit] | None:
        votes = len(candidate.shared)
        probed = np.flatnonzero(np.isin(probes, candidate.shared).any(axis=1))
        if votes < _OUTVOTED_FEATURES * np.median(best_votes[probed]):
            return None
        hit, share = _compare(picture, master_pages, *candidate.master_page)
        if not hit or share < least_share:
            return []
        shown = _within(places, places[hit.explained])
        best_votes[shown] = np.maximum(best_votes[shown], votes)
        return [hit]

    hits = check_each(
        look_up(probes, master_pages.catalogue, masters),
        check,
        master_pages.catalogue,
        partial(look_the_same, master_pages),
        most_misses=_MOST_FAILED_COMPARISONS,
        most_hits=MOST_IN_A_PICTURE,
    )
    return best_placements(hits, len(picture.features), _RIVAL_FEATURES_SHARE)


def place_one_by_one(
    picture: PageFeatures, master_pages: MasterPages, masters: Collection[str]
) -> list[Placement]:
    """Compare the picture with each page of these masters that words may not find."""
    hits = []
    for master, index in islice(_wordless_pages(master_pages, masters), _MOST_COMPARED):
        hit, share = _compare(picture, master_pages, master, index)
        if hit and share >= _LEAST_PICTURE_SHARE:
            hits.append(hit)
            if share > _CONVINCING_SHARE:
                break
    return best_placements(hits, len(picture.features), _RIVAL_FEATURES_SHARE, MOST_IN_A_PICTURE)


def _wordless_pages(
    master_pages: MasterPages, masters: Collection[str]
) -> Iterator[tuple[str, int]]:
    """First those whose features are not in the index, and then for a short time the others."""
    indexed = []
    for master in sorted(masters):
        for format, layout in islice(master_pages.catalogue.layouts(master).items(), 1):
            if format.fingerprints == FORMAT_1.fingerprints:
                yield from ((master, index) for index in np.flatnonzero(layout.few_gaps).tolist())
            else:
                indexed.append((master, layout))
    deadline = time.process_time() + _SECONDS_FOR_INDEXED
    for master, layout in indexed:
        for index in pages_with_features(layout).tolist():
            if time.process_time() > deadline:
                return
            yield master, index


def _features_of(master_pages: MasterPages, master: str, index: int) -> PageFeatures | None:
    """They are kept, since each page of a found scan may be compared with the same pages."""
    if (shown := master_pages.page(master, index)) is None:
        return None
    if (master, index) not in _kept_features:
        box = newest_layout(master_pages.catalogue, master).page(index).box
        try:
            _kept_features[master, index] = page_features(shown, box)
        except VIEWER_ERRORS:
            return None
    page = _kept_features[master, index]
    if len(_kept_features) > _MOST_COMPARED:
        del _kept_features[next(iter(_kept_features))]
    return page


def _compare(
    picture: PageFeatures, master_pages: MasterPages, master: str, index: int
) -> tuple[PageHit | None, float]:
    """Where the page lies in the picture, and the share of its features there that agree."""
    if len(picture.features) < _FEWEST_AGREEING:
        return None, 0
    if (page := _features_of(master_pages, master, index)) is None:
        return None, 0
    if (fit := _fit(page.features, picture.features)) is None:
        return None, 0
    matrix, explained = fit
    landed = transformed(matrix, page.features.places)
    corner = picture.features.places.max(axis=0)
    share = len(explained) / max(_within(landed, np.array([[0, 0], corner])).sum(), 1)
    placement = Placement(master, index, np.linalg.inv(picture.matrix) @ matrix @ page.matrix)
    return PageHit(placement, explained), share


def _fit(own: Features, found: Features) -> tuple[Floats, Ints] | None:
    """The matrix on which most pairs of like features agree, and the found ones of those pairs.

    RANSAC finds an affine matrix from the pairs that prefer each other. All like pairs that lie
    near it then refine it, and give it perspective if they are many.
    """
    if len(own) < _FEWEST_AGREEING:
        return None
    likeness = own.looks @ found.looks.T / TERMS
    likest = likeness.argmax(axis=1)
    mutual = likeness.argmax(axis=0)[likest] == np.arange(len(own))
    ours = np.flatnonzero(mutual & (likeness.max(axis=1) > _ALIKE_LOOKS))
    if len(ours) < _FEWEST_AGREEING:
        return None
    affine, _ = cv2.estimateAffine2D(
        own.places[ours], found.places[likest[ours]], ransacReprojThreshold=3 * _NEAR_PIXELS
    )
    if affine is None or not abs(np.linalg.det(affine[:, :2])) > 1e-3:
        return None
    matrix = np.vstack([affine, [0, 0, 1]])
    ours, theirs = np.nonzero(likeness > _ALIKE_LOOKS - 0.1)
    sources, targets = own.places[ours], found.places[theirs]
    for slack in (3, 3, 2, 1, 0.7):
        near = np.linalg.norm(transformed(matrix, sources) - targets, axis=1) < slack * _NEAR_PIXELS
        if len(np.unique(theirs[near])) < _FEWEST_AGREEING:
            return None
        matrix = refitted(matrix, sources[near], targets[near], perspective=near.sum() > 20)
    plausible = np.linalg.det(matrix) > 0 and is_plausible_view(matrix, sources[near])
    return (matrix, np.unique(theirs[near])) if plausible else None


def _within(points: Floats, bounds: Floats) -> Bools:
    """Which of the (n, 2) points lie in the bounding box of the others."""
    inside: Bools = ((points >= bounds.min(axis=0)) & (points <= bounds.max(axis=0))).all(axis=1)
    return inside
