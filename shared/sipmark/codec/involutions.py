"""All self-inverting permutations of a length, numbered from 0 in lexicographic order.

For length 3 the order is (1,2,3), (1,3,2), (2,1,3), (3,2,1). It is part of the mark format:
changing it would make every issued copy unreadable.

The lowest open label either stays fixed, which comes first, or swaps with one of the other open
labels, in rising order. Each choice spans as many ranks as the labels left open have involutions.
"""

from collections.abc import Sequence
from functools import cache

from sipmark.codec.sip import CodecError, Permutation, require_self_inverting


@cache
def count(length: int) -> int:
    """How many permutations of this length are their own inverse: 1, 1, 2, 4, 10, 26, 76, …"""
    if length < 0:
        raise CodecError(f"no permutation has length {length}")
    previous, current = 0, 1
    for others in range(length):
        previous, current = current, current + others * previous
    return current


def unrank(length: int, rank: int) -> Permutation:
    """The involution at `rank`, which lies in `range(count(length))`."""
    if not 0 <= rank < count(length):
        raise CodecError(f"length {length} has no involution of rank {rank}")
    sip = list(range(1, length + 1))
    open_labels = sip.copy()
    while open_labels:
        label = open_labels.pop(0)
        if rank >= (fixed := count(len(open_labels))):
            choice, rank = divmod(rank - fixed, count(len(open_labels) - 1))
            partner = open_labels.pop(choice)
            sip[label - 1], sip[partner - 1] = partner, label
    return tuple(sip)


def rank(sip: Sequence[int]) -> int:
    """The inverse of `unrank`."""
    require_self_inverting(sip)
    earlier = 0
    open_labels = list(range(1, len(sip) + 1))
    while open_labels:
        label = open_labels.pop(0)
        if (partner := sip[label - 1]) != label:
            choice = open_labels.index(partner)
            earlier += count(len(open_labels)) + choice * count(len(open_labels) - 1)
            del open_labels[choice]
    return earlier
