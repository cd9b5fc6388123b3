"""A found page beside its master, with what was measured drawn on both."""

import base64
import io
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np
from PIL import Image

from sipmark.arrays import Bools, Floats, Ints
from sipmark.errors import RefusedError
from sipmark.imaging.filters import resized, warped
from sipmark.imaging.loading import is_picture, load_pictures, render_page
from sipmark.imaging.rendering import render_master
from sipmark.imaging.transforms import scaling, transformed
from sipmark.methods.grid.geometry import REPEATS, SIDE, cell_matrix, grid_code
from sipmark.methods.spacing.embedding import gap_code
from sipmark.pdf.layout import PageLayout
from sipmark.pdf.page_limits import check_page_limits
from sipmark.pdf.viewing import view_pdf
from sipmark.tracing.pictures.masters import Masters
from sipmark.tracing.pictures.reading import PicturePlacement
from sipmark.tracing.verdict import Match, Reading

_MOST_EXHIBITS = 3
_PAGE_SIDE, _PREVIEW_SIDE = 1500, 640  # pixels
_UNSEEN_GREY = 225


@dataclass(frozen=True)
class Exhibit:
    reading: Reading
    name: str
    size: tuple[int, int]
    view: str  # the part that was measured, as an SVG viewBox
    found: str | None  # data URLs
    master: str | None
    # SVG paths over the cells that look marked, that look plain, and that the named copy marks.
    looks_marked: str
    looks_plain: str
    marked: str
    measured: int
    agreeing: int
    by_chance: int  # how many would agree with an unrelated copy, on average


class Exhibits:
    def __init__(self, shelf: Masters, passwords: Sequence[str]) -> None:
        self._shelf, self._passwords = shelf, passwords

    def preview(self, file: Path) -> str | None:
        """The file's first page as it was found."""
        if (found := self._found(file, 0)) is None:
            return None
        return _data_url(resized(found[0], min(1, _PREVIEW_SIDE / max(found[0].shape)))[0])

    def of(self, match: Match) -> list[Exhibit]:
        """The pages that say most for this copy."""
        if not match.ranking:
            return []
        marks = self._marks(match, match.ranking.readings[0].method)
        readings = sorted(
            match.ranking.readings,
            key=lambda reading: -float(reading.weights @ (marks[reading.cells] - marks.mean())),
        )
        return [self._exhibit(reading, marks) for reading in readings[:_MOST_EXHIBITS]]

    def _marks(self, match: Match, method: str) -> Bools:
        catalogue = self._shelf.catalogue
        copy = catalogue.copy(match.number)
        key = next(key for key in catalogue.keys() if copy and key.id == copy.key_id)  # noqa: SIM118
        if method == "grid":
            return np.isin(np.arange(SIDE * SIDE), grid_code(key).cells(match.number))
        return gap_code(key, catalogue.layout(match.master).gap_count).marks(match.number)

    def _exhibit(self, reading: Reading, marks: Bools) -> Exhibit:
        placement = reading.placement
        layout = self._shelf.catalogue.layout(placement.master).page(placement.page)
        master, to_pixels, size = self._master(placement.master, placement.page, layout)
        laid = None
        if found := self._found(reading.file, reading.found_page):
            picture, from_text = found
            onward = np.eye(3) if isinstance(placement, PicturePlacement) else from_text
            back = to_pixels @ np.linalg.inv(onward @ placement.matrix)
            laid = _data_url(warped(picture, back, size, _UNSEEN_GREY))

        outline = _cell_corners if reading.method == "grid" else _gap_corners
        corners = transformed(to_pixels, outline(layout, reading.cells)) + 0.5
        looks_marked, marked = _looks_marked(reading), marks[reading.cells]
        share = marks.mean()
        return Exhibit(
            reading,
            shown_name(reading.file),
            size,
            _view_box(corners, size),
            laid,
            master,
            _path(corners[looks_marked]),
            _path(corners[~looks_marked]) if reading.method == "spacing" else "",
            _path(corners[marked]),
            len(marked),
            int((looks_marked == marked).sum()),
            round(float(np.where(looks_marked, share, 1 - share).sum())),
        )

    def _master(
        self, master: str, index: int, layout: PageLayout
    ) -> tuple[str | None, Floats, tuple[int, int]]:
        left, bottom, right, top = layout.box
        scale = _PAGE_SIDE / max(right - left, top - bottom)
        if (page := self._shelf.page(master, index)) is None:
            size = max(1, round(scale * (right - left))), max(1, round(scale * (top - bottom)))
            return None, scaling(scale, -scale * left, scale * top) @ np.diag([1, -1, 1]), size
        levels, to_pixels = render_master(page, layout.box, scale)
        return _data_url(levels), to_pixels, (levels.shape[1], levels.shape[0])

    def _found(self, file: Path, index: int) -> tuple[Floats, Floats] | None:
        """The page as the trace saw it, and the matrix there from the coordinates of its text."""
        try:
            if is_picture(file):
                return next(islice(load_pictures(file), index, None)).astype(np.float32), np.eye(3)
            check_page_limits(file, [index], self._passwords)
            with view_pdf(file, self._passwords) as document:
                picture = render_page(page := document[index])
                scale = (picture.size / abs(page.rect)) ** 0.5
                return picture.astype(np.float32), scaling(scale, -0.5, -0.5)
        except RefusedError:
            return None


def shown_name(file: Path) -> str:
    """Without its folder, and without bytes that could not be written as UTF-8."""
    return file.name.encode(errors="replace").decode()


def _looks_marked(reading: Reading) -> Bools:
    """A cell is tinted or not, so one that is only faintly darker is plain."""
    if reading.method == "grid":
        return reading.weights > max(float(np.quantile(reading.weights, 0.95)) / 3, 0)
    return reading.weights > 0


def _gap_corners(layout: PageLayout, cells: Ints) -> Floats:
    before = layout.gaps[cells - layout.first_gap]
    left, right = layout.words.end[before], layout.words.start[before + 1]
    along = (right - left) / (np.linalg.norm(right - left, axis=1, keepdims=True) + 1e-9)
    up = along @ np.array([[0, 1], [-1, 0]]) * layout.words.em[before, None]
    return np.stack([left - up / 6, right - up / 6, right + up * 0.7, left + up * 0.7], axis=1)


def _cell_corners(layout: PageLayout, cells: Ints) -> Floats:
    """By cell: each of its repeats, with four corners."""
    places = np.stack([cells % SIDE, cells // SIDE], axis=1)[:, None, None]
    repeats = SIDE * np.array(list(np.ndindex(REPEATS, REPEATS)))[:, None]
    square = np.array([[0.0, 0], [1, 0], [1, 1], [0, 1]])
    return transformed(cell_matrix(layout.box), places + repeats + square)


def _view_box(corners: Floats, size: tuple[int, int]) -> str:
    points, margin = corners.reshape(-1, 2), _PAGE_SIDE / 16
    low = np.maximum(points.min(axis=0) - margin, 0)
    high = np.minimum(points.max(axis=0) + margin, size)
    return " ".join(f"{value:.0f}" for value in (*low, *(high - low)))


def _path(corners: Floats) -> str:
    shapes = corners.reshape(-1, 8).tolist()
    return "".join("M" + " ".join(f"{value:.1f}" for value in shape) + "Z" for shape in shapes)


def _data_url(levels: Floats) -> str:
    buffer = io.BytesIO()
    Image.fromarray(levels.clip(0, 255).astype(np.uint8)).save(buffer, "JPEG", quality=80)
    return "data:image/jpeg;base64," + base64.b64encode(buffer.getvalue()).decode()
