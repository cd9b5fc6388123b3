"""Finding a page without words in a screenshot, by its outline and the strips between its sides."""

from collections.abc import Collection, Iterator
from functools import partial
from itertools import combinations

import cv2
import numpy as np

from sipmark.arrays import Bytes, Floats
from sipmark.fingerprints.strips import (
    HEIGHT,
    WIDTH,
    at_least_a_strip,
    strip_fingerprints,
    strip_probes,
    strip_tops,
    thumbnail,
)
from sipmark.imaging.filters import resized
from sipmark.imaging.transforms import scaling
from sipmark.tracing.catalogue import newest_layout
from sipmark.tracing.editions import look_the_same
from sipmark.tracing.locate.candidates import (
    Candidate,
    PageHit,
    check_each,
    look_up,
)
from sipmark.tracing.recognition import MasterPages
from sipmark.tracing.verdict import Placement

_MOST_EDGES = 6  # that may be a page's side: a viewer's frame and side bar add a few
# Pairs of edges that are tried. Each costs a look-up, and a screenshot is seldom turned.
_UPRIGHT_SPANS, _TURNED_SPANS = 8, 2
_MOST_RENDERED = 6  # candidates for each pair, as each is rendered to be compared
_MOST_ROWS = 4 * WIDTH  # of a thumbnail, which bounds the probes of a long screenshot
_ALIKE_STRIPS = 0.8  # correlation; it only has to be right enough for registration to start


def place_strips(
    picture: Bytes, master_pages: MasterPages, masters: Collection[str] | None
) -> Iterator[list[Placement]]:
    """What is found between each pair of edges that could be a page's sides, if anything."""
    turned, turn = picture, np.eye(3)
    for turns in range(4):
        for left, right in _spans(turned)[: _TURNED_SPANS if turns else _UPRIGHT_SPANS]:
            part = turned[: _MOST_ROWS * (right - left) // WIDTH, left:right]
            small, shrink = resized(part.astype(np.float32), WIDTH / (right - left))
            back = np.linalg.inv(shrink @ scaling(1, -left, 0) @ turn)
            if placements := _placements(at_least_a_strip(small), master_pages, masters):
                yield [Placement(p.master, p.page, back @ p.matrix) for p in placements]
        turn = np.array([[0, 1, 0], [-1, 0, turned.shape[1] - 1], [0, 0, 1]]) @ turn
        turned = np.rot90(turned)


def _spans(picture: Bytes) -> list[tuple[int, int]]:
    """Pairs of columns: the picture's own sides, then long upright edges, the plainest first."""
    height, width = picture.shape
    rows = picture[:: 1 + height // 300].astype(np.int16)
    steps = np.diff(rows, axis=1, prepend=rows[:, :1])
    # An edge goes the same way in row after row, as letters do not.
    strength = abs(np.clip(steps, -12, 12).mean(axis=0)) / 12
    edges = {0: 0.3, width: 0.3}
    while len(edges) < _MOST_EDGES + 2 and strength.max() > 0.15:
        column = int(strength.argmax())
        edges[column] = float(strength[column])
        strength[max(column - 4, 0) : column + 5] = 0
    pairs = [
        (left, right)
        for left, right in combinations(sorted(edges), 2)
        if right - left >= max(WIDTH, width / 6) and right - left < width
    ]
    pairs.sort(key=lambda pair: -min(edges[pair[0]], edges[pair[1]]) * (pair[1] - pair[0]) ** 0.5)
    return [(0, width), *pairs] if width >= WIDTH else []


def _placements(
    small: Floats, master_pages: MasterPages, masters: Collection[str] | None
) -> list[Placement]:
    """The pages whose strips are in this thumbnail and that look like it, the likest first."""
    probes, _ = strip_probes(small)

    def check(candidate: Candidate) -> list[PageHit]:
        master, index = candidate.master_page
        if (shown := master_pages.page(master, index)) is None:
            return []
        own, matrix = thumbnail(
            shown, newest_layout(master_pages.catalogue, master).page(index).box
        )
        fingerprints, tops = strip_fingerprints(own, strip_tops(own))
        fits = [_fit(own, top, small) for top in set(tops[np.isin(fingerprints, probes)].tolist())]
        likeness, shift = max(fits, default=(0, 0))
        placement = Placement(master, index, scaling(1, 0, shift) @ matrix)
        return [PageHit(placement, np.empty(0, int), likeness)] if likeness > _ALIKE_STRIPS else []

    catalogue, is_same = master_pages.catalogue, partial(look_the_same, master_pages)
    candidates = look_up(probes, catalogue, masters)
    hits = check_each(candidates, check, catalogue, is_same, most_checked=_MOST_RENDERED)
    hits.sort(key=lambda hit: -hit.likeness)
    return [hit.placement for hit in hits if hit.likeness > hits[0].likeness - 0.01]


def _fit(own: Floats, top: int, small: Floats) -> tuple[float, int]:
    """How like the page's strip the likest of the thumbnail is, and how much further down."""
    inner = np.s_[3:-3, 3:-3]
    strip, whole = (cv2.blur(image, (3, 3))[inner] for image in (own[top : top + HEIGHT], small))
    likeness = cv2.matchTemplate(whole, strip, cv2.TM_CCOEFF_NORMED)[:, 0]
    return float(likeness.max()), int(likeness.argmax()) - top
