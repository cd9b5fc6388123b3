"""Lay a master's page over found words, starting from phrases that both have."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from sipmark.arrays import Bools, Floats, Ints, ranges
from sipmark.imaging.transforms import refitted, similarity, transformed
from sipmark.pdf.layout import Words

NEAR = 0.35  # ems by which a word's ends may miss those of its counterpart
_MOST_MISSES = 4
_MOST_PAIRS = 600
_MOST_ALIGNMENTS = 16
_MOST_SQUEEZE = 3
_LEAST_SHARE = 0.25  # of the master's words that lie where words were found


@dataclass(frozen=True, eq=False)
class Alignment:
    matrix: Floats  # from the master's page to the found words
    found: Ints  # the found words that it explains


def equal_pairs(left: Ints, right: Ints, most: int = 8) -> tuple[Ints, Ints]:
    """Indexes into both at which they are equal: at most `most` for each value of `left`."""
    order = right.argsort(kind="stable")
    first, beyond = (right[order].searchsorted(left, side) for side in ("left", "right"))
    counts = np.minimum(beyond - first, most)
    return np.arange(len(left)).repeat(counts), order[ranges(first, counts)]


def alignments(
    master: Words, found: Words, shared: tuple[Ints, Ints], *, perspective: bool
) -> Iterator[Alignment]:
    """Each place where the page lies. `shared` holds the words of equal phrases, a row each."""
    ours, theirs = shared
    length = ours.shape[1]
    own_ends, found_ends = word_ends(master), word_ends(found)
    misses = 0
    for _ in range(_MOST_ALIGNMENTS):
        if not len(ours) or misses == _MOST_MISSES:
            return
        lags = theirs[:, 0] - ours[:, 0]
        seed = _likeliest(lags)
        sample = slice(None, None, 1 + len(ours) // _MOST_PAIRS)
        # The seed's own words come first, and each phrase is stood for by its middle word.
        own = np.append(ours[seed], ours[sample, length // 2])
        other = np.append(theirs[seed], theirs[sample, length // 2])
        try:
            with np.errstate(all="ignore"):
                matrix = _grown(
                    own_ends[own], found_ends[other], master.em[own], length, perspective
                )
                alignment = _checked(matrix, master, found, length, perspective)
        except np.linalg.LinAlgError:
            alignment = None
        if alignment:
            yield alignment
            left = ~np.isin(theirs[:, length // 2], alignment.found)
        else:
            left = lags != lags[seed]
        misses += alignment is None
        left[seed] = False
        ours, theirs = ours[left], theirs[left]


def word_ends(words: Words) -> Floats:
    """By word, its start and its end."""
    return np.stack([words.start, words.end], axis=1).astype(float)


def _likeliest(lags: Ints) -> int:
    """True pairs come in runs, in which both sides count on together."""
    lags = lags - lags.min()
    run = np.flatnonzero(lags == np.bincount(lags).argmax())
    return int(run[len(run) // 2])


def _grown(own: Floats, other: Floats, em: Floats, length: int, perspective: bool) -> Floats:
    """Fit the first `length` pairs of words, then take in all other pairs that agree."""
    reach = np.linalg.norm(own[:, 0] - own[:length, 0].mean(axis=0), axis=1)

    def agreeing(matrix: Floats, slack: float) -> Bools:
        misses = abs(transformed(np.linalg.inv(matrix), other) - own).max(axis=(1, 2))
        agree: Bools = misses < NEAR * em + slack * reach
        agree[:length] = True
        return agree

    seeds = own[:length].reshape(-1, 2), other[:length].reshape(-1, 2)
    guesses = [similarity(*seeds, mirrored=mirrored) for mirrored in (True, False)]
    matrix = max(guesses, key=lambda guess: int(agreeing(guess, 0.25).sum()))
    for slack in (0.25, 0.1, 0.03, 0.01, 0):
        agree = agreeing(matrix, slack)
        pairs = own[agree].reshape(-1, 2), other[agree].reshape(-1, 2)
        matrix = refitted(matrix, *pairs, perspective=perspective and slack < 0.25)
        if agreeing(matrix, 0)[agree].all() and agree.mean() > 0.9:
            break
    return matrix


def _checked(
    matrix: Floats, master: Words, found: Words, length: int, perspective: bool
) -> Alignment | None:
    """Refit to all words that have a counterpart, and see whether those are enough."""
    own_ends, found_ends = word_ends(master), word_ends(found)
    for _ in range(3 if perspective else 1):
        landed = transformed(np.linalg.inv(matrix), found_ends)
        own, other = counterparts(own_ends, landed, master.em)
        if len(own) < min(length + 2, len(master)):
            return None
        pairs = own_ends[own].reshape(-1, 2), found_ends[other].reshape(-1, 2)
        matrix = refitted(matrix, *pairs, perspective=perspective)
    if not _is_a_view(matrix, own_ends[own, 0]):
        return None
    low, high = landed.min(axis=(0, 1)), landed.max(axis=(0, 1))
    in_view = ((own_ends >= low) & (own_ends <= high)).all(axis=(1, 2))
    return Alignment(matrix, np.unique(other)) if len(own) >= _LEAST_SHARE * in_view.sum() else None


def _is_a_view(matrix: Floats, points: Floats) -> bool:
    """A matrix that crushes the page can make any two sets of words agree."""
    depths = points @ matrix[2, :2] + matrix[2, 2]
    middle = points.mean(axis=0)
    slopes = matrix[:2, :2] - np.outer(transformed(matrix, middle), matrix[2, :2])
    even = (abs(depths / depths.mean() - 1) < 0.6).all()
    return bool(even and np.linalg.cond(slopes) < _MOST_SQUEEZE)


def counterparts(own: Floats, landed: Floats, em: Floats) -> tuple[Ints, Ints]:
    """Pairs of words with the same ends, looked up by the square in which each begins."""
    side = 2 * NEAR * float(np.median(em)) + 1e-6

    def squares(points: Floats) -> Ints:
        cells = np.floor(np.nan_to_num(points / side).clip(-1e6, 1e6)).astype(np.int64)
        numbers: Ints = cells @ np.array([1 << 24, 1])
        return numbers

    corners = side / 2 * np.array([[-1, -1], [-1, 1], [1, -1], [1, 1]])
    asked, other = equal_pairs(squares(own[:, :1] + corners).ravel(), squares(landed[:, 0]))
    ours = asked // len(corners)
    near = abs(own[ours] - landed[other]).max(axis=(1, 2)) < NEAR * em[ours]
    return ours[near], other[near]
