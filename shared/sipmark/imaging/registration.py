"""Laying a picture exactly over its master's page, bends of the paper included."""

from dataclasses import dataclass, field
from typing import Protocol

import cv2
import numpy as np
import pymupdf

from sipmark.arrays import Bools, Bytes, Floats, Ints
from sipmark.imaging.filters import blurred, resized
from sipmark.imaging.rendering import render_master
from sipmark.imaging.transforms import refitted, scale_at, transformed
from sipmark.pdf.words import Box, Words

# Within this many pixels, a patch is not expected to fit in several places.
_SHORT_REACH = 8
LEAST_SEEN = 0.85  # of a patch: a tight crop cuts into the blank above and below its lines
# MuPDF places glyphs to a quarter of a pixel in type below 24 pixels, and more coarsely above.
_EM = 23
# Of the rendered master: enough for tiles on a page without text, and a bound on time.
_FEWEST_PIXELS, _MOST_PIXELS = 700_000, 9_000_000
# Of the picture: how much more of the page is rendered, as the first matrix is rough.
_SPARE = 0.04
# Pixels along a tile: two lines of text, so that it has edges both ways.
_TILE = 56
_STEPS = 4  # places for a tile along its own side
# Tiles: the most, which bounds the fit's time; enough not to overlap; the fewest for a fit.
_MOST_TILES, _ROOMY, _FEWEST_TILES = 260, 60, 5
_NEARLY_BLANK = 40  # tiles, which then overlap
# Pixels within which a tile is looked for: a little over the half em by which it may be off.
_TILE_REACH = 14
# Of matching and bending. They end sooner once no more tiles agree.
_MOST_ROUNDS = 6
# The correlation at which a tile counts as found. Outliers are shed later.
_ALIKE_TILES = 0.6
_BEND = 300  # pixels over which the paper's bending changes
# Pixels between the points at which the bend is computed, which is smooth at that scale.
_MESH = 16
# A part that is narrower than this is a picture of a few lines.
_FEW_LINES = 16 * _EM
# Renderings that are averaged for such a part, to place its glyphs more exactly.
_PASSES = 3
_FLAT = 2.2  # pixels: as far as a word may have moved


class PageShape(Protocol):
    """What registering needs of a page's layout."""

    @property
    def box(self) -> Box: ...
    @property
    def words(self) -> Words: ...
    @property
    def gaps(self) -> Ints: ...
    @property
    def few_gaps(self) -> bool: ...


@dataclass(frozen=True, eq=False)
class Registered:
    """A master's page and a picture of it, pixel on pixel and about equally sharp."""

    master: Floats
    picture: Floats
    seen: Bools  # where the picture shows the page
    to_pixels: Floats  # from the page's user space
    to_picture: Floats  # from the same to the picture as it came, bends aside
    # By reach and box: a move, a likeness and a variance. Editions of a page ask for the same.
    _known: dict[tuple[int, ...], Floats] = field(default_factory=dict, repr=False)

    def shifts(self, boxes: Ints, reach: int) -> "Shifts":
        """The `shifts` of these boxes of the master, each of which is looked for only once."""
        wanted = [(reach, *box) for box in boxes.tolist()]
        if new := [each for each in wanted if each not in self._known]:
            found = shifts(self.master, self.picture, self.seen, np.array(new)[:, 1:], reach)
            rows = np.column_stack([found.moves, found.likeness, found.variance])
            self._known.update(zip(new, rows, strict=True))
        rows = np.reshape([self._known[each] for each in wanted], (-1, 5))
        return Shifts(rows[:, :2], rows[:, 2], rows[:, 3:])


def register(
    picture: Bytes, page: pymupdf.Page, layout: PageShape, matrix: Floats
) -> Registered | None:
    """Start from a matrix that is right to half an em. None if the picture shows something else."""
    if (part := _part_in_view(picture, layout, matrix)) is None:
        return None
    across, down = abs(layout.words.end - layout.words.start)[layout.gaps].sum(axis=0)
    scale = _scale(layout, part)
    # A few lines have little evidence to spare, so they get more care.
    few_lines = not layout.few_gaps and scale * np.ptp(part, axis=0).min() < _FEW_LINES
    passes = _PASSES if few_lines else 1
    master, to_pixels = render_master(page, layout.box, scale, part, down > across, passes)
    if min(master.shape) < _TILE:
        return None
    onward = matrix @ np.linalg.inv(to_pixels)
    middle = np.array(master.shape[::-1]) / 2
    fineness = scale_at(onward, middle)
    if not 0.1 < fineness < 20:
        return None
    master = blurred(master, float(np.hypot(0.7, 0.45 / min(fineness, 1.3))))
    levels, shrink = resized(picture.astype(np.float32), min(1, 1.3 / fineness))
    # A viewer's dark mode turns the page into its negative.
    for shown in (levels, 255 - levels):
        if fitted := _fitted(master, shown, shrink @ onward, layout.few_gaps, few_lines):
            laid, seen, flat = fitted
            return Registered(
                master, laid, seen, to_pixels, np.linalg.inv(shrink) @ flat @ to_pixels
            )
    return None


def _part_in_view(picture: Bytes, layout: PageShape, matrix: Floats) -> Floats | None:
    """The low and the high corner of what the picture can show of the page, with some to spare."""
    height, width = picture.shape
    box, back = np.reshape(layout.box, (2, 2)), np.linalg.inv(matrix)
    corners = np.array([[0, 0], [width, 0], [0, height], [width, height]], float)
    depths = corners @ back[2, :2] + back[2, 2]
    if depths.min() * depths.max() <= 0:
        return box  # the horizon is in view
    landed = transformed(back, corners)
    spare = _SPARE * np.ptp(landed, axis=0).max()
    part: Floats = np.clip([landed.min(axis=0) - spare, landed.max(axis=0) + spare], *box)
    return part if (part[0] < part[1]).all() else None


def _scale(layout: PageShape, part: Floats) -> float:
    left, bottom, right, top = layout.box
    least = (_FEWEST_PIXELS / (right - left) / (top - bottom)) ** 0.5
    most = (_MOST_PIXELS / (part[1] - part[0]).prod()) ** 0.5
    wanted = _EM / float(np.median(layout.words.em[layout.gaps])) if len(layout.gaps) else 0
    return float(np.clip(wanted, least, most))


def _fitted(
    master: Floats, levels: Floats, onward: Floats, few_gaps: bool, few_lines: bool
) -> tuple[Floats, Bools, Floats] | None:
    """Match tiles, bend the picture to suit, and again while that brings more tiles in reach."""
    height, width = master.shape
    columns, rows = (
        np.arange(-(-side // _MESH)) * _MESH + (_MESH - 1) / 2 for side in (width, height)
    )
    mesh = np.stack(np.meshgrid(columns, rows), axis=-1)
    laid, seen = _laid(levels, onward, np.zeros_like(mesh), master.shape)
    tiles = _tiles(master, seen)
    if few_gaps and len(tiles) < _NEARLY_BLANK:
        # A nearly blank page has nothing to be laid by, and its grid needs no great exactness.
        return (laid, seen, onward) if seen.any() else None
    centres = (tiles[:, :2] + tiles[:, 2:] - 1) / 2
    bends, agreed = np.zeros_like(centres), 0
    for _ in range(_MOST_ROUNDS):
        found = shifts(master, laid, seen, tiles, _TILE_REACH)
        good = found.likeness > _ALIKE_TILES
        if good.sum() < _FEWEST_TILES:
            return None
        places, moves = centres[good], (bends + found.moves)[good]
        loads, agreeing = _bend_loads(places, moves, found.likeness[good])
        bends = _kernel(centres, places) @ loads
        bend = (_kernel(mesh.reshape(-1, 2), places) @ loads).reshape(mesh.shape)
        laid, seen = _laid(levels, onward, bend, master.shape)
        if agreeing.sum() <= agreed or (agreed := int(agreeing.sum())) > 0.9 * len(tiles):
            break
    if agreeing.sum() < max(_FEWEST_TILES, 0.2 * len(tiles)):
        return None
    places, targets = places[agreeing], transformed(onward, (places + moves)[agreeing])
    if few_lines and (flat := _flat_view(places, targets)) is not None:
        return *_laid(levels, flat, np.zeros_like(mesh), master.shape), flat
    return laid, seen, refitted(onward, places, targets, perspective=True)


def _flat_view(places: Floats, targets: Floats) -> Floats | None:
    """A matrix with no perspective that takes the (n, 2) places to their targets, if there is one.

    With few lines to go by, a bend would follow the moves of their words, and so hide them.
    """
    if np.ptp(places, axis=0).min() < _TILE / _STEPS:
        return None
    terms = np.column_stack([places, np.ones(len(places))])
    flat = np.vstack([np.linalg.lstsq(terms, targets)[0].T, [0, 0, 1]])
    misses = np.linalg.norm(transformed(np.linalg.inv(flat), targets) - places, axis=1)
    return flat if np.quantile(misses, 0.9) < _FLAT else None


def _tiles(master: Floats, seen: Bools) -> Ints:
    """Boxes that are in view and have edges both ways, from all over the page.

    They overlap only where there is too little room without, as in a picture of a few lines.
    """
    step = _TILE // _STEPS
    rows, columns = (side // step for side in master.shape)

    def by_tile(values: Floats) -> Floats:
        whole = values[: rows * step, : columns * step]
        means = cv2.resize(whole, (columns, rows), interpolation=cv2.INTER_AREA)
        windows = np.lib.stride_tricks.sliding_window_view(means, (_STEPS, _STEPS))
        return np.asarray(windows.mean(axis=(2, 3)), np.float32)

    down, across = (by_tile(abs(np.gradient(master, axis=axis))) for axis in (0, 1))
    usable = (np.minimum(down, across) > 0.6) & (by_tile(seen.astype(np.float32)) > LEAST_SEEN)
    corners = np.argwhere(usable)[:, ::-1]
    apart = corners[(corners % _STEPS == 0).all(axis=1)]
    if len(apart) < _ROOMY:
        apart = corners[corners[:, 0] % (_STEPS // 2) == 0]
    chosen = np.random.default_rng(0).permutation(apart)[:_MOST_TILES] * step
    return np.hstack([chosen, chosen + _TILE])


def _kernel(points: Floats, places: Floats) -> Floats:
    """How alike two points move: by a shared shift and stretch, and a smooth bend."""
    centre = places.mean(axis=0)
    ours, theirs = ((each - centre) / _BEND for each in (points, places))
    products = ours @ theirs.T
    apart = (ours**2).sum(axis=1)[:, None] + (theirs**2).sum(axis=1) - 2 * products
    alike: Floats = 50 + 4 * products + 2 * np.exp(-apart / 8) + 0.3 * np.exp(-apart / 2)
    return alike


def _bend_loads(places: Floats, moves: Floats, likeness: Floats) -> tuple[Floats, Bools]:
    """Gaussian-process regression that sheds outliers, and which tiles agree with it."""
    kernel = _kernel(places, places)
    misses = np.linalg.norm(moves - np.median(moves, axis=0), axis=1)
    for slack in (6, 3, 2, 1.5, 1.5):
        noise = 0.5 * (1 + (misses / slack) ** 2) ** 2 / likeness**4
        loads = np.linalg.solve(kernel + np.diag(noise), moves)
        misses = np.linalg.norm(kernel @ loads - moves, axis=1)
    return loads, misses < 2.5


def _laid(
    levels: Floats, onward: Floats, bend: Floats, shape: tuple[int, ...]
) -> tuple[Floats, Bools]:
    """The picture in the master's pixels, each of which is first moved by the bend."""
    height, width = shape
    fine = cv2.resize(bend.astype(np.float32), None, fx=_MESH, fy=_MESH)
    moves = np.asarray(fine, np.float32)[:height, :width]
    moves[..., 0] += np.arange(width, dtype=np.float32)
    moves[..., 1] += np.arange(height, dtype=np.float32)[:, None]
    sources = cv2.perspectiveTransform(moves, onward)
    laid = cv2.remap(levels, sources, None, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)
    inside = cv2.inRange(sources, np.full(2, -0.5), np.array(levels.shape[::-1]) - 0.5)
    return blurred(np.asarray(laid, np.float32), 0.7), inside > 0


@dataclass(frozen=True, eq=False)
class Shifts:
    """How far patches of a master's page are shifted in a picture, to a fraction of a pixel."""

    moves: Floats  # (n, 2), in pixels
    likeness: Floats  # the correlation there; 0 where there is no clear best place
    variance: Floats  # (n, 2), up to a common factor


def shifts(master: Floats, picture: Floats, seen: Bools, boxes: Ints, reach: int) -> Shifts:
    """Look for each of the (n, 4) boxes (left, top, right, bottom) within `reach` pixels.

    `master`, `picture` and the mask `seen` are (height, width), and already roughly aligned.
    Normalised cross-correlation finds the best whole pixel. A quadratic through the 3 by 3 scores
    around it gives the fraction, and its curvature gives the variance.
    """
    moves, likeness = np.zeros((len(boxes), 2)), np.zeros(len(boxes))
    variance = np.full((len(boxes), 2), np.inf)
    height, width = master.shape
    padded = np.pad(picture, reach, mode="edge")
    # Where several places fit equally, as in the rows of a table, prefer the nearest.
    squares = np.linspace(-1, 1, 2 * reach + 1) ** 2
    distance_penalty = 0.06 * np.add.outer(squares, squares) if reach > _SHORT_REACH else 0
    for at, (left, top, right, bottom) in enumerate(boxes.tolist()):
        if not (0 <= left < right - 2 < width - 1 and 0 <= top < bottom - 2 < height - 1):
            continue
        patch = master[top:bottom, left:right]
        if (
            np.count_nonzero(seen[top:bottom, left:right]) < LEAST_SEEN * patch.size
            or np.ptp(patch) < 8
        ):
            continue
        around = padded[top : bottom + 2 * reach, left : right + 2 * reach]
        # Correlation in single precision needs values about zero.
        fits = cv2.matchTemplate(around - around.mean(), patch, cv2.TM_CCOEFF_NORMED)
        *_, (x, y) = cv2.minMaxLoc(fits - distance_penalty)
        best = float(fits[y, x])
        if not (0 < x < 2 * reach and 0 < y < 2 * reach and best > 0):
            continue
        (a, up, b), (back, _, on), (c, down, d) = fits[y - 1 : y + 2, x - 1 : x + 2].tolist()
        curve_x, curve_y, curve_xy = 2 * best - back - on, 2 * best - up - down, (b + c - a - d) / 4
        if (determinant := curve_x * curve_y - curve_xy**2) < 1e-7 or curve_x < 0:
            continue
        slope_x, slope_y = (on - back) / 2, (down - up) / 2
        step = (curve_y * slope_x - curve_xy * slope_y, curve_x * slope_y - curve_xy * slope_x)
        moves[at] = np.clip(np.array(step) / determinant, -1, 1) + np.array([x, y]) - reach
        likeness[at] = best
        misfit = (1.02 - min(best, 1) ** 2) / best / patch.size
        variance[at] = misfit * curve_y / determinant, misfit * curve_x / determinant
    return Shifts(moves, likeness, variance)
