"""Finding the masters' pages in a picture by their words."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from sipmark.arrays import Bytes, Floats
from sipmark.imaging.cleaning import darkness_of_detail, ink_of, ink_under_dirt
from sipmark.imaging.levelling import Orientation, levelled, orientations
from sipmark.imaging.transforms import transformed
from sipmark.imaging.words import CUTS, Text
from sipmark.pdf.layout import Words
from sipmark.tracing.catalogue import Catalogue
from sipmark.tracing.locating import locate
from sipmark.tracing.verdict import Placement

_DOUBTFUL_DARKNESS = 0.3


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
    """Ink, and how its text may lie. A guess that was already tried on that ink is left out."""
    darkness = darkness_of_detail(picture)
    positive = picture if darkness > 0 else 255 - picture
    ink = ink_of(positive)
    guesses = _distinct(orientations(ink))
    yield from ((ink, guess) for guess in islice(guesses, 1))
    clean = ink_under_dirt(positive)
    yield from ((clean, guess) for guess in _distinct(orientations(clean)))
    yield from ((ink, guess) for guess in guesses)
    if abs(darkness) < _DOUBTFUL_DARKNESS:
        ink = ink_of(255 - positive)
        yield from ((ink, guess) for guess in islice(orientations(ink), 1))


def _distinct(guesses: Iterator[Orientation]) -> Iterator[Orientation]:
    tried: list[Orientation] = []
    for guess in guesses:
        if not any(guess.is_like(other) for other in tried):
            tried.append(guess)
            yield guess


def _upside_down(words: Words) -> Words:
    """Lines look the same after a half turn, but then the baseline is on their other side."""
    turned = words[::-1]
    lift = np.outer(turned.em, [0, 0.5])
    return Words(turned.end - lift, turned.start - lift, turned.em, -turned.line)
