"""Lay a master's page over found words, starting from phrases that both have."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from sipmark.arrays import Bools, Floats, Ints, ranges
from sipmark.imaging.transforms import is_plausible_view, refitted, similarity, transformed
from sipmark.pdf.words import Words

# By how much a word's ends may miss its counterpart's: more than a mark moves them, less than a
# word.
_NEAR_EMS = 0.35
# Seeds that may fail. The likeliest come first, so later ones seldom succeed.
_MOST_FAILED_SEEDS = 4
# Pairs of phrases in one fit. More would only take longer.
_MOST_PAIRS = 600
# Places for one page, as on a sheet that repeats it, or on bent paper that fits part by part.
_MOST_ALIGNMENTS = 16
# Of the master's words in view, those that must be found. It is low, as a poor picture loses many.
_LEAST_WORD_SHARE = 0.25


@dataclass(frozen=True, eq=False)
class Alignment:
    matrix: Floats  # from the master's page to the found words
    found: Ints  # the found words that it explains


def equal_pairs(left: Ints, right: Ints, most: int = 8) -> tuple[Ints, Ints]:
    """Index pairs (i, j) with left[i] == right[j], as two arrays: at most `most` for each i."""
    order = right.argsort(kind="stable")
    first, beyond = (right[order].searchsorted(left, side) for side in ("left", "right"))
    counts = np.minimum(beyond - first, most)
    return np.arange(len(left)).repeat(counts), order[ranges(first, counts)]


def alignments(
    master: Words, found: Words, shared: tuple[Ints, Ints], *, perspective: bool
) -> Iterator[Alignment]:
    """Each place where the master's page lies among the found words.

    `shared` is two (pairs, phrase length) arrays of word indexes, the master's and the found, for
    phrases with equal fingerprints. Some pairs are false. So, much as in RANSAC, a fit grows from
    one pair and is verified on all words. The pairs that it used up are dropped before the next.
    """
    ours, theirs = shared
    length = ours.shape[1]
    master_ends, found_ends = word_ends(master), word_ends(found)
    misses = 0
    for _ in range(_MOST_ALIGNMENTS):
        if not len(ours) or misses == _MOST_FAILED_SEEDS:
            return
        lags = theirs[:, 0] - ours[:, 0]
        seed = _seed_pair(lags)
        sample = slice(None, None, 1 + len(ours) // _MOST_PAIRS)
        # The seed's own words come first, then the middle word of each phrase.
        own = np.append(ours[seed], ours[sample, length // 2])
        other = np.append(theirs[seed], theirs[sample, length // 2])
        try:
            with np.errstate(all="ignore"):
                matrix = _grow_fit(
                    master_ends[own], found_ends[other], master.em[own], length, perspective
                )
                alignment = _verify_fit(matrix, master, found, length, perspective)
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
    """(words, 2, 2): each word's start and end point."""
    return np.stack([words.start, words.end], axis=1).astype(float)


def _seed_pair(lags: Ints) -> int:
    """The pair most likely to be true: the middle one of those with the commonest lag.

    A lag is a found word's index less its master word's. Neighbouring true pairs share it.
    """
    lags = lags - lags.min()
    run = np.flatnonzero(lags == np.bincount(lags).argmax())
    return int(run[len(run) // 2])


def _grow_fit(own: Floats, other: Floats, em: Floats, length: int, perspective: bool) -> Floats:
    """Fit a matrix to the first `length` pairs of words, then take in all others that agree.

    `own` (the master's) and `other` (the found) are (pairs, 2, 2) word ends. The tolerance grows
    with the distance from the seed, and is tightened in each round.
    """
    reach = np.linalg.norm(own[:, 0] - own[:length, 0].mean(axis=0), axis=1)

    def agreeing(matrix: Floats, slack: float) -> Bools:
        misses = abs(transformed(np.linalg.inv(matrix), other) - own).max(axis=(1, 2))
        agree: Bools = misses < _NEAR_EMS * em + slack * reach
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


def _verify_fit(
    matrix: Floats, master: Words, found: Words, length: int, perspective: bool
) -> Alignment | None:
    """Refit to all words that have a counterpart, and see whether those are enough."""
    master_ends, found_ends = word_ends(master), word_ends(found)
    for _ in range(3 if perspective else 1):
        landed = transformed(np.linalg.inv(matrix), found_ends)
        own, other = counterparts(master_ends, landed, master.em)
        if len(own) < min(length + 2, len(master)):
            return None
        pairs = master_ends[own].reshape(-1, 2), found_ends[other].reshape(-1, 2)
        matrix = refitted(matrix, *pairs, perspective=perspective)
    if not is_plausible_view(matrix, master_ends[own, 0]):
        return None
    low, high = landed.min(axis=(0, 1)), landed.max(axis=(0, 1))
    in_view = ((master_ends >= low) & (master_ends <= high)).all(axis=(1, 2))
    return (
        Alignment(matrix, np.unique(other))
        if len(own) >= _LEAST_WORD_SHARE * in_view.sum()
        else None
    )


def counterparts(own: Floats, landed: Floats, em: Floats) -> tuple[Ints, Ints]:
    """Index pairs into `own` and `landed`, both (words, 2, 2), of words whose ends agree.

    Start points are hashed into grid squares, so each word is compared only with those near it.
    """
    side = 2 * _NEAR_EMS * float(np.median(em)) + 1e-6

    def squares(points: Floats) -> Ints:
        cells = np.floor(np.nan_to_num(points / side).clip(-1e6, 1e6)).astype(np.int64)
        numbers: Ints = cells @ np.array([1 << 24, 1])
        return numbers

    corners = side / 2 * np.array([[-1, -1], [-1, 1], [1, -1], [1, 1]])
    asked, other = equal_pairs(squares(own[:, :1] + corners).ravel(), squares(landed[:, 0]))
    ours = asked // len(corners)
    near = abs(own[ours] - landed[other]).max(axis=(1, 2)) < _NEAR_EMS * em[ours]
    return ours[near], other[near]
