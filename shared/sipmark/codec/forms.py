"""A SiP of length m as marked cells: in an m × m matrix (2D), or its rows end to end (1D)."""

from collections.abc import Sequence
from math import isqrt

from sipmark.codec.sip import CodecError, Permutation, require_self_inverting

Cells = tuple[bool, ...]


def to_2d(sip: Sequence[int]) -> tuple[Cells, ...]:
    """The matrix whose row i is marked in column `sip[i]`."""
    require_self_inverting(sip)
    return tuple(tuple(column == label for column in range(1, len(sip) + 1)) for label in sip)


def from_2d(matrix: Sequence[Sequence[bool]]) -> Permutation:
    if any(len(row) != len(matrix) or sum(row) != 1 for row in matrix):
        raise CodecError("not a square matrix with one mark in each row")
    sip = tuple(row.index(True) + 1 for row in matrix)
    require_self_inverting(sip)
    return sip


def to_1d(sip: Sequence[int]) -> Cells:
    """The array of m² cells that is marked at (i − 1)·m + `sip[i]`, counting from 1."""
    return tuple(cell for row in to_2d(sip) for cell in row)


def from_1d(cells: Sequence[bool]) -> Permutation:
    length = isqrt(len(cells))
    if length * length != len(cells):
        raise CodecError(f"{len(cells)} cells do not make a square")
    return from_2d([cells[row * length : (row + 1) * length] for row in range(length)])
