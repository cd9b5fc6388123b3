"""From a picture to readings: sight a page, register the picture on it, measure its marks."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path

from sipmark.arrays import Bytes, Floats, Ints
from sipmark.imaging.registration import register
from sipmark.methods.grid.picture_reading import read_tints
from sipmark.methods.spacing.picture_reading import read_gaps, read_gaps_unseen
from sipmark.tracing.catalogue import Catalogue
from sipmark.tracing.pictures.by_features import sight_features
from sipmark.tracing.pictures.by_outline import sight_strips
from sipmark.tracing.pictures.by_words import Sighting, sight_words
from sipmark.tracing.pictures.masters import Masters
from sipmark.tracing.verdict import Placement, Reading

_SMALLEST_SIDE = 32
_MOST_PAGES = 12  # in one picture, editions and repeats included
_MOST_ATTEMPTS = 4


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
    with Masters(catalogue, passwords) as shelf:
        attempts = chain(
            islice(sight_words(picture, catalogue, masters), _MOST_ATTEMPTS),
            islice(sight_strips(picture, shelf, masters), _MOST_ATTEMPTS),
            sight_features(picture, shelf, masters),
        )
        for sightings in attempts:
            readings = [
                Reading(method, placement, cells, weights, file, found_page)
                for sighting in sightings[:_MOST_PAGES]
                for method, placement, (cells, weights) in _measured(picture, sighting, shelf)
            ]
            if readings:
                return readings
    return []


def _measured(
    picture: Bytes, sighting: Sighting, shelf: Masters
) -> Iterator[tuple[str, Placement, tuple[Ints, Floats]]]:
    master, index, matrix = (
        sighting.placement.master,
        sighting.placement.page,
        sighting.placement.matrix,
    )
    layout = shelf.catalogue.layout(master).page(index)
    if (page := shelf.page(master, index)) is None:
        if sighting.words is not None:
            gaps = read_gaps_unseen(sighting.words, matrix, layout)
            yield "spacing", PicturePlacement(master, index, matrix), gaps
    elif view := register(picture, page, layout, matrix):
        placement = PicturePlacement(master, index, view.to_picture)
        yield "spacing", placement, read_gaps(view, layout)
        if layout.tinted:
            yield "grid", placement, read_tints(view, layout.box)
