"""What all finders share: the pages that the index suggests, and the loop that checks them."""

import math
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np

from sipmark.arrays import Ints
from sipmark.tracing.catalogue import Catalogue, MasterPage, Posting
from sipmark.tracing.verdict import Placement

# On one found page. It bounds the work on a sheet of many small pages, in many editions.
MOST_PLACEMENTS = 64

Hit = TypeVar("Hit")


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
    holders: dict[int, int] = defaultdict(int)
    for fingerprint, master, page in dict.fromkeys([*wanted, *more]):
        shared[master, page].append(fingerprint)
        holders[fingerprint] += 1
    weights = {page: sum(holders[each] ** -0.5 for each in sorted(shared[page])) for page in shared}
    ranked = sorted(shared, key=lambda page: (-weights[page], page))
    return [Candidate(*page, shared[page]) for page in ranked]


def check_each(
    candidates: Iterable[Candidate],
    check: Callable[[Candidate], Sequence[Hit] | None],
    *,
    most_checked: float = math.inf,
    most_misses: float = math.inf,
    most_hits: float = math.inf,
) -> list[Hit]:
    """What `check` finds for each candidate in turn, until one of the limits is reached.

    It gives None for a candidate that is not worth checking, which counts towards no limit.
    """
    hits: list[Hit] = []
    checked = misses = 0
    for candidate in candidates:
        if (found := check(candidate)) is None:
            continue
        hits += found
        checked, misses = checked + 1, misses + (not found)
        if checked >= most_checked or misses >= most_misses or len(hits) >= most_hits:
            break
    return hits


def best_placements(hits: list[PageHit], count: int, share: float) -> list[Placement]:
    """Drop the pages that explain less than `share` of what a rival does. The best come first.

    `count` is how many words or features were found.
    """
    most = np.zeros(count)
    placements = []
    for hit in sorted(hits, key=lambda hit: -len(hit.explained)):
        if len(hit.explained) >= share * np.median(most[hit.explained]):
            placements.append(hit.placement)
            most[hit.explained] = np.maximum(most[hit.explained], len(hit.explained))
    return placements[:MOST_PLACEMENTS]
