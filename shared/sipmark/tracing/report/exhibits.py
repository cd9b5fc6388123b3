"""A found page beside its master, with what was measured drawn on both."""

import base64
import io
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from PIL import Image

from sipmark.arrays import Bools, Floats
from sipmark.errors import UnavailableError
from sipmark.imaging.filters import resized, warped
from sipmark.imaging.rendering import render_master
from sipmark.imaging.transforms import scaling, transformed
from sipmark.methods.method import Overlay
from sipmark.survey.layout import PageLayout
from sipmark.survey.page_limits import pages_over_limit
from sipmark.tracing.pages import FoundPage, picture_of
from sipmark.tracing.recognition import MasterPages
from sipmark.tracing.unpacking import FoundFile
from sipmark.tracing.verdict import Match, PicturePlacement, Reading

_MOST_EXHIBITS = 3  # for each match; each adds two pictures to the file
_EXHIBIT_SIDE, _PREVIEW_SIDE = 1500, 640  # pixels: enough to see a gap, and to know a page
_UNSEEN_GREY = 225  # where the found picture does not show the page


@dataclass(frozen=True)
class Exhibit:
    reading: Reading
    overlay: Overlay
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
    def __init__(self, master_pages: MasterPages, passwords: Sequence[str]) -> None:
        self._master_pages, self._passwords = master_pages, passwords

    def preview(self, file: Path) -> str | None:
        """The file's first page as it was found."""
        if (found := self._found(file, 0)) is None:
            return None
        return _data_url(resized(found[0], min(1, _PREVIEW_SIDE / max(found[0].shape)))[0])

    def of(self, match: Match) -> list[Exhibit]:
        """The pages that say most for this copy."""
        if not match.ranking:
            return []
        marks = self._marks(match, match.ranking.readings[0])

        def support(reading: Reading) -> float:
            cells, weights = reading.measurement
            return float(weights @ (marks[cells] - marks.mean()))

        readings = sorted(match.ranking.readings, key=support, reverse=True)
        return [self._exhibit(reading, marks) for reading in readings[:_MOST_EXHIBITS]]

    def _marks(self, match: Match, reading: Reading) -> Bools:
        catalogue = self._master_pages.catalogue
        copy = catalogue.copy(match.number)
        key = next(key for key in catalogue.keys() if copy and key.id == copy.key_id)  # noqa: SIM118
        layout = catalogue.layouts(match.master)[reading.format]
        code = reading.format.methods[reading.method].code(key, match.master, layout)
        return code.marks(match.number)

    def _exhibit(self, reading: Reading, marks: Bools) -> Exhibit:
        placement = reading.placement
        layout = self._master_pages.catalogue.layouts(placement.master)[reading.format].page(
            placement.page
        )
        master, to_pixels, size = self._master(placement.master, placement.page, layout)
        laid = None
        if found := self._found(reading.file, reading.found_page):
            picture, from_text = found
            onward = np.eye(3) if isinstance(placement, PicturePlacement) else from_text
            back = to_pixels @ np.linalg.inv(onward @ placement.matrix)
            laid = _data_url(warped(picture, back, size, _UNSEEN_GREY))

        overlay = reading.format.methods[reading.method].overlay(layout, reading.measurement)
        corners = transformed(to_pixels, overlay.corners) + 0.5
        looks_marked, marked = overlay.looks_marked, marks[reading.measurement.cells]
        share = marks.mean()
        return Exhibit(
            reading,
            overlay,
            shown_name(reading.file),
            size,
            _view_box(corners, size),
            laid,
            master,
            _path(corners[looks_marked]),
            _path(corners[~looks_marked]) if overlay.shows_plain else "",
            _path(corners[marked]),
            len(marked),
            int((looks_marked == marked).sum()),
            round(float(np.where(looks_marked, share, 1 - share).sum())),
        )

    def _master(
        self, master: str, index: int, layout: PageLayout
    ) -> tuple[str | None, Floats, tuple[int, int]]:
        left, bottom, right, top = layout.box
        scale = _EXHIBIT_SIDE / max(right - left, top - bottom)
        page = None
        with suppress(UnavailableError):  # the store has lost the master
            page = self._master_pages.page(master, index)
        if page is None:
            size = max(1, round(scale * (right - left))), max(1, round(scale * (top - bottom)))
            return None, scaling(scale, -scale * left, scale * top) @ np.diag([1, -1, 1]), size
        levels, to_pixels = render_master(page, layout.box, scale)
        return _data_url(levels), to_pixels, (levels.shape[1], levels.shape[0])

    def _found(self, file: Path, index: int) -> tuple[Floats, Floats] | None:
        """The page as the trace saw it, and the matrix there from the coordinates of its text."""
        with FoundFile(file, self._passwords) as found:
            part = found.part_with(index)
            page = FoundPage(found, part, index - part.first_page)
            if part.refusal or not (part.is_picture or self._is_within_limits(page)):
                return None
            if (picture := picture_of(page)) is None:
                return None
            if part.is_picture:
                return picture.astype(np.float32), np.eye(3)
            scale = (picture.size / abs(found.document(part.path)[page.index].rect)) ** 0.5
            return picture.astype(np.float32), scaling(scale, -0.5, -0.5)

    def _is_within_limits(self, page: FoundPage) -> bool:
        return not pages_over_limit(page.part.path, [page.index], self._passwords)


def shown_name(file: Path) -> str:
    """Without its folder, and without bytes that could not be written as UTF-8."""
    return file.name.encode(errors="replace").decode()


def _view_box(corners: Floats, size: tuple[int, int]) -> str:
    points, margin = corners.reshape(-1, 2), _EXHIBIT_SIDE / 16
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
