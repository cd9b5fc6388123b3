"""The last resort when the user names the master: compare the picture with its pages one by one."""

from collections.abc import Collection, Iterator

import cv2
import numpy as np

from sipmark.arrays import Bytes, Floats
from sipmark.imaging.filters import resized
from sipmark.imaging.rendering import render_master
from sipmark.tracing.catalogue import newest_layout
from sipmark.tracing.pictures.by_words import Sighting
from sipmark.tracing.pictures.masters import MasterPages
from sipmark.tracing.verdict import Placement

MOST_PAGES = 300
_PAGE_PIXELS, _PICTURE_PIXELS = 600_000, 1_200_000
_FEATURES = 2500
_FEWEST_AGREEING, _CONVINCING = 15, 150
_MOST_TRIED = 3


def sight_features(
    picture: Bytes, master_pages: MasterPages, masters: Collection[str] | None
) -> Iterator[list[Sighting]]:
    """The pages that share the most features with the picture, the best first."""
    if not masters:
        return
    small, shrink = resized(
        picture.astype(np.float32), min(1, (_PICTURE_PIXELS / picture.size) ** 0.5)
    )
    places, looks = _features(small)
    layouts = {master: newest_layout(master_pages.catalogue, master) for master in sorted(masters)}
    pages = [(master, index) for master, layout in layouts.items() for index in range(len(layout))]
    # The index finds pages with words by itself, so the others are likelier to be wanted.
    pages.sort(key=lambda page: not layouts[page[0]].tinted[page[1]])
    found = []
    for master, index in pages[: MOST_PAGES if len(places) >= _FEWEST_AGREEING else 0]:
        if (shown := master_pages.page(master, index)) is None:
            continue
        left, bottom, right, top = box = layouts[master].page(index).box
        own, matrix = render_master(
            shown, box, (_PAGE_PIXELS / (right - left) / (top - bottom)) ** 0.5
        )
        agreeing, fit = _fit(*_features(own), places, looks)
        if agreeing >= _FEWEST_AGREEING:
            found.append((agreeing, Placement(master, index, np.linalg.inv(shrink) @ fit @ matrix)))
        if agreeing >= _CONVINCING and agreeing > len(places) / 4:
            break
    for _, placement in sorted(found, key=lambda entry: -entry[0])[:_MOST_TRIED]:
        yield [Sighting(placement)]


def _features(levels: Floats) -> tuple[Floats, Floats]:
    points, looks = cv2.SIFT.create(_FEATURES).detectAndCompute(levels.astype(np.uint8), None)
    return np.array([point.pt for point in points]), np.asarray(looks, np.float32)


def _fit(own: Floats, own_looks: Floats, places: Floats, looks: Floats) -> tuple[int, Floats]:
    """How many features agree on one perspective, and that perspective."""
    if len(own) < _FEWEST_AGREEING:
        return 0, np.eye(3)
    nearest = cv2.BFMatcher().knnMatch(looks, own_looks, k=2)
    # One pair for each of the page's features, or a map of everything to one point would win.
    pairs = {a.trainIdx: a.queryIdx for a, b in nearest if a.distance < 0.8 * b.distance}
    if len(pairs) < _FEWEST_AGREEING:
        return 0, np.eye(3)
    fit, agreeing = cv2.findHomography(
        own[list(pairs)], places[list(pairs.values())], cv2.USAC_MAGSAC, 3
    )
    return (0, np.eye(3)) if fit is None else (int(agreeing.sum()), np.asarray(fit, float))
