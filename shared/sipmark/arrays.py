"""Names for NumPy arrays, and the few operations on runs of them that NumPy lacks."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Bools = NDArray[np.bool_]
Bytes = NDArray[np.uint8]


def ranges(starts: Ints, lengths: Ints) -> Ints:
    """All of `range(start, start + length)`, one after another."""
    ends = lengths.cumsum()
    spread: Ints = (starts - ends + lengths).repeat(lengths)
    return spread + np.arange(len(spread))


def changes(labels: NDArray[Any]) -> Bools:
    """Where each run of equal labels begins."""
    begins = np.ones(len(labels), bool)
    begins[1:] = labels[1:] != labels[:-1]
    return begins


def after(first: float, values: NDArray[Any]) -> NDArray[Any]:
    """`values` with `first` in front. It is called for every page, and np.append is slow."""
    return np.concatenate(((first,), values))


def sums_before(values: Floats, begins: Bools) -> Floats:
    """For each value, the sum of those before it in its run. `begins` is from `changes`."""
    before = values.cumsum() - values
    within: Floats = before - before[begins][begins.cumsum() - 1]
    return within
