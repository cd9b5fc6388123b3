"""Finding small pale rectangles among a page's drawings, and the lattice on which they lie."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pymupdf

from sipmark.arrays import Floats, Ints

_PALE = 0.9  # the least level of each channel; every speck and opaque tint is paler
_OFF_LATTICE = 0.25  # cells


def pale_rectangles(page: pymupdf.Page, fewest: int) -> Iterator[Floats]:
    """Each unbroken series of similar rectangles, as (n, 3, 2): a corner and its two neighbours."""
    series: list[tuple[float, ...]] = []
    area, last = 0.0, -1
    for path in page.get_cdrawings():
        if min(path.get("fill") or (0,)) < _PALE:
            continue
        for corners in _corners(path["items"]):
            x0, y0, x1, y1, x2, y2 = corners
            size = abs((x1 - x0) * (y2 - y0) - (x2 - x0) * (y1 - y0))
            if path["seqno"] > last + 1 or not area / 2 < size < area * 2:
                if len(series) >= fewest:
                    yield np.reshape(series, (-1, 3, 2))
                series, area = [], size
            series.append(corners)
            last = path["seqno"]
    if len(series) >= fewest:
        yield np.reshape(series, (-1, 3, 2))


def _corners(items: list[tuple[Any, ...]]) -> Iterator[tuple[float, ...]]:
    outline: list[tuple[float, float]] = []
    for kind, *points in items:
        if kind == "re":
            left, top, right, bottom = points[0]
            yield left, top, right, top, left, bottom
        elif kind == "qu":
            yield *points[0][0], *points[0][1], *points[0][2]
        elif kind == "l":
            # A turned rectangle comes as three or four lines.
            outline = [*outline, points[1]] if outline[-1:] == [points[0]] else points
            if len(outline) == 4:
                yield *outline[1], *outline[0], *outline[2]


def lattice_cells(rectangles: Floats, pitch: float) -> Ints:
    """(m, 2) integer lattice coordinates for (n, 3, 2) rectangles. Those off the lattice drop out.

    The lattice's step is `pitch` times a rectangle's edges. That first estimate is refined by
    least squares. The origin and the directions of the axes are arbitrary.
    """
    edges = rectangles[:, 1:] - rectangles[:, :1]
    centres = rectangles[:, 0] + edges.sum(axis=1) / 2
    # Rewriters start a rectangle from any corner, so each one's edges are matched to the first's.
    swapped = abs(edges[:, 0] @ edges[0, 0]) < abs(edges[:, 1] @ edges[0, 0])
    edges = np.where(swapped[:, None, None], edges[:, ::-1], edges)
    edges *= np.sign((edges * edges[0]).sum(axis=2, keepdims=True))
    basis = pitch * edges.mean(axis=0)
    if not abs(np.linalg.det(basis)) > 1e-9:
        return np.empty((0, 2), int)

    # So small a rectangle gives the pitch only roughly, so the fit grows outward from the middle.
    origin = centres[np.hypot(*(centres - np.median(centres, axis=0)).T).argmin()]
    places = (centres - origin) @ np.linalg.inv(basis)
    known = np.column_stack((centres - origin, np.ones(len(centres))))
    for reach in (6, 12, 24, np.inf):
        near = (abs(places).max(axis=1) < reach) & (abs(places - places.round()).max(axis=1) < 0.4)
        fit, _, rank, _ = np.linalg.lstsq(known[near], places[near].round())
        if rank == 3:
            places = known @ fit
    cells: Ints = (
        places[abs(places - places.round()).max(axis=1) < _OFF_LATTICE].round().astype(int)
    )
    return cells
