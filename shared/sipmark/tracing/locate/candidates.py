"""What all finders share: the pages that the index suggests, and the loop that checks them."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sipmark.arrays import Ints
from sipmark.tracing.catalogue import Catalogue, LostFileError, MasterPage, Posting
from sipmark.tracing.editions import have_same_words
from sipmark.tracing.verdict import Placement

# On one found page. It bounds the work on a sheet of many small pages.
MOST_PLACEMENTS = 64
MOST_IN_A_PICTURE = 12  # fewer, as each is then registered
# A page that explains this share of what its rival does fits as well, so no limit drops it.
_TIED = 0.97

IsSame = Callable[[MasterPage, MasterPage], bool]


class Candidate(NamedTuple):
    """A master's page that has fingerprints in common with a found one."""

    master: str
    page: int  # from 0
    shared: list[int]

    @property
    def master_page(self) -> MasterPage:
        return MasterPage(self.master, self.page)


@dataclass(frozen=True, eq=False)
class PageHit:
    """A candidate that a finder has confirmed."""

    placement: Placement
    explained: Ints  # the found words, or features, that have a counterpart in the page
    likeness: float = 0  # for a finder that compares pixels instead

    def on(self, page: MasterPage) -> "PageHit":
        return replace(self, placement=Placement(*page, self.placement.matrix))


def look_up(
    probes: Ints,
    catalogue: Catalogue,
    masters: Collection[str] | None,
    more: Iterable[Posting] = (),
) -> list[Candidate]:
    """The pages with any of these fingerprints, the likeliest first. A rare one weighs more.

    `more` has rows that count as if they were in the index.
    """
    rows = catalogue.postings(np.unique(probes).tolist()) if len(probes) else ()
    wanted = (row for row in rows if masters is None or row.master in masters)
    shared: dict[tuple[str, int], list[int]] = defaultdict(list)
    for fingerprint, master, page in dict.fromkeys([*wanted, *more]):
        shared[master, page].append(fingerprint)
    # One page in many editions counts once, or its fingerprints would seem common.
    distinct = {(page, frozenset(own)) for (_, page), own in shared.items()}
    holders = Counter(fingerprint for _, own in distinct for fingerprint in own)
    weights = {page: sum(holders[each] ** -0.5 for each in sorted(shared[page])) for page in shared}
    ranked = sorted(shared, key=lambda page: (-weights[page], page))
    return [Candidate(*page, shared[page]) for page in ranked]


def check_each(
    candidates: Iterable[Candidate],
    check: Callable[[Candidate], Sequence[PageHit] | None],
    catalogue: Catalogue,
    is_same: IsSame = lambda one, other: True,
    *,
    most_checked: float = math.inf,
    most_misses: float = math.inf,
    most_hits: float = math.inf,
) -> list[PageHit]:
    """What `check` finds for each candidate in turn, until one of the limits is reached.

    It gives None for a candidate that is not worth checking, which counts towards no limit. Nor do
    further editions of a page that was found. They take over its result if `is_same` says that
    checking them would give the same. A master whose layout is lost is passed over.
    """
    hits: list[PageHit] = []
    checked: dict[MasterPage, tuple[set[int], Sequence[PageHit]]] = {}
    misses = counted = 0

    def earlier_edition(candidate: Candidate, *, of_misses: bool) -> MasterPage | None:
        own = {*candidate.shared}
        for page, (shared, found) in checked.items():
            # The fingerprints come first, as comparing the words may load a layout.
            alike = (
                2 * len(own & shared) >= len(own | shared) if found else of_misses and own == shared
            )
            is_other = alike and page.master != candidate.master
            if is_other and have_same_words(catalogue, page, candidate.master_page):
                return page
        return None

    for candidate in candidates:
        page = candidate.master_page
        goes_on = len(checked) < most_checked and misses < most_misses and counted < most_hits
        with suppress(LostFileError):
            earlier = earlier_edition(candidate, of_misses=goes_on)
            if earlier and is_same(earlier, page):
                hits += (hit.on(page) for hit in checked[earlier][1])
            elif earlier and checked[earlier][1]:
                hits += check(candidate) or ()
            elif goes_on and (found := check(candidate)) is not None:
                checked[page] = {*candidate.shared}, found
                hits += found
                counted, misses = counted + len(found), misses + (not found)
    return hits


def best_placements(
    hits: list[PageHit], count: int, share: float, most: int = MOST_PLACEMENTS
) -> list[Placement]:
    """Drop the pages that explain less than `share` of what a rival does. The best come first.

    `count` is how many words or features were found. Ties do not count towards `most`.
    """
    best = np.zeros(count)
    placements = []
    for hit in sorted(hits, key=lambda hit: -len(hit.explained)):
        rival = np.median(best[hit.explained])
        is_tied = len(hit.explained) >= _TIED * rival > 0
        if is_tied or (most and len(hit.explained) >= share * rival):
            placements.append(hit.placement)
            best[hit.explained] = np.maximum(best[hit.explained], len(hit.explained))
            most -= not is_tied
    return placements
