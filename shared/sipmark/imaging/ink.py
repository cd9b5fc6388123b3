"""A bilevel scan as pieces of connected ink. All of it is exact, since gaps are numbered by it."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import cv2
import numpy as np

from sipmark.arrays import Bools, Floats, Ints


class Turn(NamedTuple):
    """How to make an image upright: first swap rows and columns, then reverse either."""

    swap: bool
    mirror: bool  # left and right
    flip: bool  # top and bottom

    @classmethod
    def upright(cls, to_shown: Floats) -> Self:
        """`to_shown` takes a step between pixels to the step on the screen, with y down."""
        swap = bool(abs(to_shown[0, 1] * to_shown[1, 0]) > abs(to_shown[0, 0] * to_shown[1, 1]))
        across, down = np.diag(to_shown[:, ::-1] if swap else to_shown)
        return cls(swap, bool(across < 0), bool(down < 0))

    def back(self, width: int, height: int) -> Ints:
        """From the corners of the upright pixels to those of an image of this size."""
        across, down = (height, width) if self.swap else (width, height)
        x = [-1, 0, across] if self.mirror else [1, 0, 0]
        y = [0, -1, down] if self.flip else [0, 1, 0]
        return np.array([y, x, [0, 0, 1]] if self.swap else [x, y, [0, 0, 1]])


@dataclass(frozen=True, eq=False)
class Pieces:
    labels: Ints  # by pixel: 0 for paper
    label: Ints  # by piece
    boxes: Ints  # (pieces, 4): left and top, then right and bottom, which lie just outside
    areas: Ints

    @classmethod
    def of(cls, ink: Bools) -> Self:
        _, labels, facts, _ = cv2.connectedComponentsWithStats(ink.view(np.uint8), connectivity=8)
        left, top, width, height, areas = np.asarray(facts[1:], np.int64).T
        # OpenCV's own order depends on its version and its threads.
        order = np.lexsort((areas, height, width, left, top))
        boxes = np.column_stack((left, top, left + width, top + height))
        return cls(np.asarray(labels, np.int32), order + 1, boxes[order], areas[order])

    def turned(self, turn: Turn) -> "Pieces":
        """The same pieces in the same order."""
        labels = self.labels.T if turn.swap else self.labels
        boxes = self.boxes[:, [1, 0, 3, 2] if turn.swap else [0, 1, 2, 3]]
        if turn.mirror:
            labels, boxes[:, ::2] = labels[:, ::-1], labels.shape[1] - boxes[:, 2::-2]
        if turn.flip:
            labels, boxes[:, 1::2] = labels[::-1], labels.shape[0] - boxes[:, 3::-2]
        return Pieces(np.ascontiguousarray(labels), self.label, boxes, self.areas)

    def by_label(self, values: np.ndarray, paper: int) -> np.ndarray:
        """A table that takes labels to their pieces' values."""
        table = np.full(len(values) + 1, paper, values.dtype)
        table[self.label] = values
        return table

    def shapes(self) -> list[Bools]:
        """Each piece alone in its box."""
        places = zip(self.label.tolist(), self.boxes.tolist(), strict=True)
        return [self.labels[y0:y1, x0:x1] == label for label, (x0, y0, x1, y1) in places]

    def ruled(self, size: int) -> Bools:
        """Which pieces are part of a rule, even a broken one, among letters of this x-height."""
        # At a coarser scale a leaning rule is straight for long enough.
        pixel = max(size // 8, 1)
        ink = (self.labels > 0).view(np.uint8)
        coarse = cv2.dilate(ink, np.ones((pixel, pixel), np.uint8), anchor=(0, 0))[::pixel, ::pixel]
        found = np.zeros(coarse.shape, bool)
        for axis, crack, length in ((0, 3, 6 * size // pixel | 1), (1, 1, 14 * size // pixel | 1)):
            joining, spanning = (
                np.ones((1, n) if axis else (n, 1), np.uint8) for n in (crack, length)
            )
            joined = cv2.morphologyEx(coarse, cv2.MORPH_CLOSE, joining)
            long = cv2.morphologyEx(joined, cv2.MORPH_OPEN, spanning, borderValue=0)
            found |= long > 0
        sums = cv2.integral(found.view(np.uint8))
        x0, y0 = (self.boxes[:, :2] // pixel).T
        x1, y1 = (-(-self.boxes[:, 2:] // pixel)).T
        touched: Bools = sums[y1, x1] - sums[y0, x1] - sums[y1, x0] + sums[y0, x0] > 0
        return touched

    def near_pairs(self, distance: int) -> tuple[Ints, Ints]:
        """Pieces whose ink follows each other in some row, with less than `distance` between."""
        flat = self.labels.ravel()
        edges = (flat[1:] != flat[:-1]).nonzero()[0]
        paper = ((flat[edges[:-1] + 1] == 0) & (np.diff(edges) < distance)).nonzero()[0]
        piece = self.by_label(np.arange(len(self.label)), -1)
        return piece[flat[edges[paper]]], piece[flat[edges[paper + 1] + 1]]
