"""From a picture to readings: sight a page, register the picture on it, measure its marks."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np

from sipmark.arrays import Bytes
from sipmark.formats import Format
from sipmark.imaging.cleaning import with_fainter_hairlines
from sipmark.imaging.registration import register
from sipmark.imaging.transforms import transformed
from sipmark.methods.method import Measurement
from sipmark.tracing.catalogue import Catalogue, newest_layout
from sipmark.tracing.pictures.by_features import picture_features, place_features, place_one_by_one
from sipmark.tracing.pictures.by_outline import sight_strips
from sipmark.tracing.pictures.by_words import Sighting, sight_words
from sipmark.tracing.pictures.masters import MasterPages
from sipmark.tracing.verdict import Placement, Reading

_SMALLEST_SIDE = 32
_MOST_PAGES = 12  # in one picture, editions and repeats included
_MOST_ATTEMPTS = 4
_NEARBY = 0.03  # of a page


@dataclass(frozen=True, eq=False)
class PicturePlacement(Placement):
    """A placement in the pixels of `load_pictures` or `render_page`, rather than in live text."""


def read_picture(
    picture: Bytes,
    catalogue: Catalogue,
    *,
    file: Path,
    found_page: int,
    masters: Collection[str] | None = None,
    passwords: Sequence[str] = (),
) -> list[Reading]:
    """What the picture says of each master's page in it. No key or number plays any part."""
    if min(picture.shape) < _SMALLEST_SIDE:
        return []
    with MasterPages(catalogue, passwords) as master_pages:
        for sightings in _attempts(picture, master_pages, masters):
            readings: list[Reading] = []
            for sighting in sightings[:_MOST_PAGES]:
                if not any(_coincide(sighting.placement, r.placement, catalogue) for r in readings):
                    measured = _measured(picture, sighting, master_pages)
                    readings += [Reading(*each, file, found_page) for each in measured]
            if readings:
                return readings
    return []


def _coincide(one: Placement, other: Placement, catalogue: Catalogue) -> bool:
    """Bent paper is sighted part by part, but one registration follows all its bends."""
    if one.master_page != other.master_page:
        return False
    corners = newest_layout(catalogue, one.master).boxes[one.page].reshape(2, 2)
    landed = transformed(np.linalg.inv(other.matrix) @ one.matrix, corners.mean(axis=0))
    return bool((abs(landed - corners.mean(axis=0)) < _NEARBY * np.ptp(corners, axis=0)).all())


def _attempts(
    picture: Bytes, master_pages: MasterPages, masters: Collection[str] | None
) -> Iterator[list[Sighting]]:
    """What each way of looking finds, which may be nothing. The likeliest and cheapest is first."""
    by_words = sight_words(picture, master_pages.catalogue, masters)
    first = next(by_words, [])
    # The same scan may be in another master, in which it has no words.
    waiting = first if any(_is_tinted(each.placement, master_pages) for each in first) else []
    if not waiting:
        yield first
    features = picture_features(picture)
    yield [*waiting, *map(Sighting, place_features(features, master_pages, masters))]
    if (fainter := with_fainter_hairlines(picture)) is not None:
        placements = place_features(picture_features(fainter), master_pages, masters)
        yield [Sighting(placement) for placement in placements]
    yield from by_words
    yield from islice(sight_strips(picture, master_pages, masters), _MOST_ATTEMPTS)
    if masters:
        yield [Sighting(p) for p in place_one_by_one(features, master_pages, masters)]


def _is_tinted(placement: Placement, master_pages: MasterPages) -> bool:
    return bool(newest_layout(master_pages.catalogue, placement.master).few_gaps[placement.page])


def _measured(
    picture: Bytes, sighting: Sighting, master_pages: MasterPages
) -> Iterator[tuple[Format, str, Placement, Measurement]]:
    """Ask every method of every format in which the sighted master was prepared."""
    master, index, matrix = vars(sighting.placement).values()
    page, view = master_pages.page(master, index), None
    for format, whole in master_pages.catalogue.layouts(master).items():
        layout = whole.page(index)
        if page is not None:
            view = view or register(picture, page, layout, matrix)
        placement = PicturePlacement(master, index, view.to_picture if view else matrix)
        for name, method in format.methods.items():
            measured = method.measure_picture(layout, view) if view else []
            if page is None and sighting.words is not None:
                boxes = method.measure_word_boxes(layout, sighting.words, matrix)
                measured = [boxes] if boxes else []
            yield from ((format, name, placement, each) for each in measured)
