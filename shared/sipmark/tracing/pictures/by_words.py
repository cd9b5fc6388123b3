"""Finding the masters' pages in a picture by their words."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from sipmark.arrays import Bytes, Floats
from sipmark.imaging.filters import blurred, ink_of, resized
from sipmark.imaging.levelling import Orientation, levelled, orientations
from sipmark.imaging.transforms import transformed
from sipmark.imaging.words import CUTS, Text
from sipmark.pdf.layout import Words
from sipmark.tracing.catalogue import Catalogue
from sipmark.tracing.locating import locate
from sipmark.tracing.verdict import Placement

_DETAIL_PIXELS = 2_000_000


@dataclass(frozen=True, eq=False)
class Sighting:
    """Roughly where a page lies in a picture, and the picture's words if they showed it."""

    placement: Placement
    words: Words | None = None


def sight_words(
    picture: Bytes, catalogue: Catalogue, masters: Collection[str] | None
) -> Iterator[list[Sighting]]:
    """What each way of looking at the picture finds, if anything. The usual ways come first."""
    for ink, orientation in _looks(picture):
        yield _sightings(*levelled(ink, orientation), catalogue, masters)


def _sightings(
    level: Floats, matrix: Floats, catalogue: Catalogue, masters: Collection[str] | None
) -> list[Sighting]:
    """The pages in levelled ink, to which the matrix leads from the picture."""
    text, back = Text(level), np.linalg.inv(matrix)
    for cut in CUTS:
        upright = text.words(cut)
        for words in (upright, _upside_down(upright)):
            if placements := locate(words, catalogue, masters, pictured=True):
                start, end = (transformed(back, ends) for ends in (words.start, words.end))
                found = replace(words, start=start, end=end)
                return [Sighting(replace(p, matrix=back @ p.matrix), found) for p in placements]
    return []


def _looks(picture: Bytes) -> Iterator[tuple[Floats, Orientation]]:
    stroke = max(15, picture.size**0.5 / 60)
    # Letters are thinner than what lies between them, so they skew the fine detail their way.
    small, _ = resized(picture.astype(np.float32), min(1, (_DETAIL_PIXELS / picture.size) ** 0.5))
    detail = small - blurred(small, 4)
    negative = (detail * detail * detail).sum() > 0
    ink = ink_of(255 - picture if negative else picture, stroke)
    for orientation in orientations(ink):
        yield ink, orientation
    ink = ink_of(picture if negative else 255 - picture, stroke)
    for orientation in islice(orientations(ink), 1):
        yield ink, orientation


def _upside_down(words: Words) -> Words:
    """Lines look the same after a half turn, but then the baseline is on their other side."""
    turned = words[::-1]
    lift = np.outer(turned.em, [0, 0.5])
    return Words(turned.end - lift, turned.start - lift, turned.em, -turned.line)
