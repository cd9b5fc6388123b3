"""From a picture to readings: sight a page, register the picture on it, measure its marks."""

import pickle
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain, islice, repeat

import numpy as np

from sipmark.arrays import Bytes, Floats
from sipmark.formats import Format
from sipmark.imaging.cleaning import (
    darkness_of_detail,
    ink_of,
    ink_over_stamp,
    ink_under_dirt,
    with_fainter_hairlines,
)
from sipmark.imaging.registration import Registered, register
from sipmark.imaging.transforms import transformed
from sipmark.imaging.words import CUTS, Orientation, Text, levelled, orientations
from sipmark.methods.method import Measurement, Method
from sipmark.pdf.words import Words
from sipmark.survey.layout import PageLayout
from sipmark.tracing.catalogue import Catalogue, newest_layout
from sipmark.tracing.editions import look_the_same
from sipmark.tracing.locate.by_features import picture_features, place_features, place_one_by_one
from sipmark.tracing.locate.by_outline import place_strips
from sipmark.tracing.locate.by_phrases import locate
from sipmark.tracing.recognition import MasterPages, is_alike, words_in_place, words_suffice
from sipmark.tracing.verdict import PagePlace, PicturePlacement, Placement, Reading

_SMALLEST_SIDE = 32  # pixels; a smaller picture cannot hold a few legible lines
# Pairs of edges between which something was found. It bounds the time, as each is registered.
_MOST_OUTLINES = 4
_KEPT_VIEWS = 4  # of up to 80 MB each; enough for the pages of one sheet to take turns
_NEARBY = 0.03  # of a page: sightings that are closer than this are one

# Ways to clean and turn a picture that are tried for its words: if its text is legible, and if not.
_FEWEST_LOOKS, _MOST_LOOKS = 2, 5
# Below this `darkness_of_detail`, the picture may be a negative, and is tried as one too.
_DOUBTFUL_DARKNESS = 0.3
# Text was read well if it has this many words, with this share in lines of at least this length.
_LEGIBLE_WORDS, _LEGIBLE_SHARE, _WORDS_A_LINE = 100, 0.75, 5


@dataclass(frozen=True, eq=False)
class _Sighting:
    """Roughly where a page lies in a picture, and the picture's words if they showed it."""

    placement: Placement
    words: Words | None = None


class _View:
    """A picture laid over a master's page. Editions with the same layout share what is measured."""

    def __init__(self, registered: Registered, layout: PageLayout) -> None:
        self._registered, self._measured = registered, dict[object, list[Measurement]]()
        self.matrix, self.is_alike = registered.to_picture, is_alike(registered, layout)

    def measure(self, method: Method, layout: PageLayout) -> list[Measurement]:
        if (asked := (method, pickle.dumps(layout))) not in self._measured:
            self._measured[asked] = method.measure_picture(layout, self._registered)
        return self._measured[asked]


class _Views:
    """A picture laid over masters' pages: once for all editions in which a page looks the same."""

    def __init__(self, picture: Bytes, master_pages: MasterPages) -> None:
        self._picture, self._master_pages = picture, master_pages
        self._made: list[tuple[Placement, _View | None]] = []

    def of(self, placement: Placement) -> _View | None:
        """None if the picture shows something else, or if the master does not open."""
        master_pages, shown = self._master_pages, placement.master_page
        for earlier, view in self._made:
            there = replace(placement, master=earlier.master, page=earlier.page)
            # A failure says nothing of a start that is even a little different.
            applies = view or np.array_equal(placement.matrix, earlier.matrix)
            is_there = applies and _coincide(there, earlier, master_pages.catalogue)
            if is_there and look_the_same(master_pages, earlier.master_page, shown):
                return view
        if (page := master_pages.page(*shown)) is None:
            return None
        layout = newest_layout(master_pages.catalogue, shown.master).page(shown.page)
        registered = register(self._picture, page, layout, placement.matrix)
        view = _View(registered, layout) if registered else None
        self._made = [(placement, view), *self._made][:_KEPT_VIEWS]
        return view


def read_picture(
    picture: Bytes,
    place: PagePlace,
    catalogue: Catalogue,
    masters: Collection[str] | None,
    passwords: Sequence[str],
) -> list[Reading]:
    """What the picture says of each master's page in it. No key or number plays any part.

    So the turns and mirror images that fit no page are no chances of a false match. Each one that
    is measured gives a reading, and the bound is charged for every reading.
    """
    if min(picture.shape) < _SMALLEST_SIDE:
        return []
    with MasterPages(catalogue, passwords) as master_pages:
        for sightings in _attempts(picture, master_pages, masters):
            readings: list[Reading] = []
            views = _Views(picture, master_pages)
            for sighting in sightings:
                if not any(_coincide(sighting.placement, r.placement, catalogue) for r in readings):
                    measured = _measured(views, sighting, master_pages)
                    readings += [Reading(*each, *place) for each in measured]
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
) -> Iterator[list[_Sighting]]:
    """What each way of looking finds, which may be nothing. The likeliest and cheapest is first."""
    by_words = _sight_words(picture, master_pages.catalogue, masters)
    first = next(by_words, [])
    # The same scan may be in another master, in which it has no words.
    waiting = first if any(_is_tinted(each.placement, master_pages) for each in first) else []
    if not waiting:
        yield first
    features = picture_features(picture)
    yield [*waiting, *map(_Sighting, place_features(features, master_pages, masters))]
    if (fainter := with_fainter_hairlines(picture)) is not None:
        placements = place_features(picture_features(fainter), master_pages, masters)
        yield [_Sighting(placement) for placement in placements]
    yield from by_words
    # A front camera mirrors a page, and a PDF may store its image so. Turning does the rest.
    mirror = np.array([[-1, 0, picture.shape[1] - 1], [0, 1, 0], [0, 0, 1]])
    placements = place_features(picture_features(picture[:, ::-1]), master_pages, masters)
    yield [_Sighting(replace(p, matrix=mirror @ p.matrix)) for p in placements]
    for placements in islice(place_strips(picture, master_pages, masters), _MOST_OUTLINES):
        yield [_Sighting(placement) for placement in placements]
    if masters:
        yield [_Sighting(p) for p in place_one_by_one(features, master_pages, masters)]


def _is_tinted(placement: Placement, master_pages: MasterPages) -> bool:
    return bool(newest_layout(master_pages.catalogue, placement.master).few_gaps[placement.page])


def _measured(
    views: _Views, sighting: _Sighting, master_pages: MasterPages
) -> Iterator[tuple[Format, str, Placement, Measurement]]:
    """Ask every method of every format in which the sighted master was prepared."""
    (master, index), matrix = sighting.placement.master_page, sighting.placement.matrix
    view, words = views.of(sighting.placement), sighting.words
    for format, whole in master_pages.catalogue.layouts(master).items():
        layout, methods = whole.page(index), format.methods.items()
        if view:
            placement = PicturePlacement(master, index, view.matrix, view.is_alike)
            for name, method in methods:
                yield from (
                    (format, name, placement, each) for each in view.measure(method, layout)
                )
        elif words is not None and master_pages.page(master, index) is None:
            alike = words_suffice(words_in_place(layout.words, words, matrix).sum(), len(words))
            placement = PicturePlacement(master, index, matrix, alike)
            for name, method in methods:
                if boxes := method.measure_word_boxes(layout, words, matrix):
                    yield format, name, placement, boxes


def _sight_words(
    picture: Bytes, catalogue: Catalogue, masters: Collection[str] | None
) -> Iterator[list[_Sighting]]:
    """What each look at the picture finds, which may be nothing. The likeliest look is first.

    Text that was read well and is still not found is not ours, so further looks are spared. But
    slanted text may be only a stamp. Last, the first looks are tried as a mirror image.
    """
    legible = False
    seen: list[tuple[Words, Floats]] = []
    for count, (ink, orientation) in enumerate(islice(_looks(picture), _MOST_LOOKS), 1):
        level, matrix = levelled(ink, orientation)
        text, sightings, back = Text(level), [], np.linalg.inv(matrix)
        for cut in CUTS:
            words = text.words(cut)
            read_well = _is_legible(words)
            legible |= read_well and not orientation.is_slanted
            sightings = _sightings(words, back, catalogue, masters)
            if count <= _FEWEST_LOOKS and (read_well or cut == CUTS[0]):
                seen.append((words, back))
            if sightings or legible or read_well:
                break
        yield sightings
        if legible and count >= _FEWEST_LOOKS:
            break
    for words, back in seen:
        yield _sightings(_mirrored(words), back, catalogue, masters)


def _sightings(
    level: Words, back: Floats, catalogue: Catalogue, masters: Collection[str] | None
) -> list[_Sighting]:
    """The pages in a levelled picture's words, from which `back` leads to the picture itself."""
    for words in (level, _upside_down(level)):
        if placements := locate(words, catalogue, masters, pictured=True):
            start, end = (transformed(back, ends) for ends in (words.start, words.end))
            found = replace(words, start=start, end=end)
            return [_Sighting(replace(p, matrix=back @ p.matrix), found) for p in placements]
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


def _mirrored(words: Words) -> Words:
    """Each line read from its other end."""
    turned = words[np.lexsort((-np.arange(len(words)), words.line))]
    return Words(turned.end, turned.start, turned.em, turned.line)


def _upside_down(words: Words) -> Words:
    """Lines look the same after a half turn, but then the baseline is on their other side."""
    turned = words[::-1]
    lift = np.outer(turned.em, [0, 0.5])
    return Words(turned.end - lift, turned.start - lift, turned.em, -turned.line)
