"""Finding the masters' pages in a picture by their words."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from itertools import chain, islice, repeat

import numpy as np

from sipmark.arrays import Bytes, Floats
from sipmark.imaging.cleaning import darkness_of_detail, ink_of, ink_over_stamp, ink_under_dirt
from sipmark.imaging.levelling import Orientation, levelled, orientations
from sipmark.imaging.transforms import transformed
from sipmark.imaging.words import CUTS, Text
from sipmark.pdf.words import Words
from sipmark.tracing.catalogue import Catalogue
from sipmark.tracing.locating import locate
from sipmark.tracing.verdict import Placement

_FEWEST_LOOKS, _MOST_LOOKS = 2, 5
_DOUBTFUL_DARKNESS = 0.3
_LEGIBLE_WORDS, _LEGIBLE_SHARE, _WORDS_A_LINE = 100, 0.75, 5


@dataclass(frozen=True, eq=False)
class Sighting:
    """Roughly where a page lies in a picture, and the picture's words if they showed it."""

    placement: Placement
    words: Words | None = None


def sight_words(
    picture: Bytes, catalogue: Catalogue, masters: Collection[str] | None
) -> Iterator[list[Sighting]]:
    """What each look at the picture finds, which may be nothing. The likeliest look is first.

    Text that was read well and is still not found is not ours, so further looks are spared. But
    slanted text may be only a stamp.
    """
    legible = False
    for count, (ink, orientation) in enumerate(islice(_looks(picture), _MOST_LOOKS), 1):
        level, matrix = levelled(ink, orientation)
        text, sightings = Text(level), []
        for cut in CUTS:
            words = text.words(cut)
            read_well = _is_legible(words)
            legible |= read_well and not orientation.is_slanted
            sightings = _sightings(words, np.linalg.inv(matrix), catalogue, masters)
            if sightings or legible or read_well:
                break
        yield sightings
        if legible and count >= _FEWEST_LOOKS:
            return


def _sightings(
    level: Words, back: Floats, catalogue: Catalogue, masters: Collection[str] | None
) -> list[Sighting]:
    """The pages in a levelled picture's words, from which `back` leads to the picture itself."""
    for words in (level, _upside_down(level)):
        if placements := locate(words, catalogue, masters, pictured=True):
            start, end = (transformed(back, ends) for ends in (words.start, words.end))
            found = replace(words, start=start, end=end)
            return [Sighting(replace(p, matrix=back @ p.matrix), found) for p in placements]
    return []


def _looks(picture: Bytes) -> Iterator[tuple[Floats, Orientation]]:
    """Ink without its dirt and then as it is, each with its likeliest orientation; then others."""
    darkness = darkness_of_detail(picture)
    positive = picture if darkness > 0 else 255 - picture
    tried, others = [], []
    for find_ink in (ink_under_dirt, ink_of):
        ink = find_ink(positive)
        looks = zip(repeat(ink), orientations(ink))
        others.append(looks)
        for look in islice(looks, 1):
            tried.append(look[1])
            yield look
    if (darkest := ink_over_stamp(ink)) is not None:
        yield from zip(repeat(darkest), islice(orientations(darkest), 1))
    if abs(darkness) < _DOUBTFUL_DARKNESS:
        ink = ink_of(255 - positive)
        yield from zip(repeat(ink), islice(orientations(ink), 1))
    for ink, guess in chain(*reversed(others)):
        if not any(map(guess.is_like, tried)):
            tried.append(guess)
            yield ink, guess


def _is_legible(words: Words) -> bool:
    """Whether the words are many, and most of them stand in lines as running text does."""
    in_lines = np.bincount(words.line)[words.line] >= _WORDS_A_LINE
    return bool(len(words) >= _LEGIBLE_WORDS and in_lines.mean() >= _LEGIBLE_SHARE)


def _upside_down(words: Words) -> Words:
    """Lines look the same after a half turn, but then the baseline is on their other side."""
    turned = words[::-1]
    lift = np.outer(turned.em, [0, 0.5])
    return Words(turned.end - lift, turned.start - lift, turned.em, -turned.line)
