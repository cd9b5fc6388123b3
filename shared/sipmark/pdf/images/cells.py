"""An image cut into cells that follow its JPEG blocks. A master's layout keeps them."""

from dataclasses import astuple, dataclass
from typing import Self

import numpy as np

from sipmark.arrays import Floats, Ints

Matrix = tuple[float, ...]  # a, b, c, d, e, f, as PDF gives them


def from_pixels(matrix: Matrix, width: int, height: int) -> Floats:
    """From the corners of an image's pixels, with row 0 on top, to the page's user space."""
    a, b, c, d, e, f = matrix
    to_unit = np.array([[1 / width, 0, 0], [0, -1 / height, 1], [0, 0, 1]])
    to_page: Floats = np.array([[a, c, e], [b, d, f], [0, 0, 1]]) @ to_unit
    return to_page


@dataclass(frozen=True)
class ImageCells:
    """Blocks are counted row after row, and taken `run` at a time, as JPEG's restart markers do.

    A run belongs to the cell in which it begins, so its tail may reach into the next row.
    """

    width: int  # of the image, in pixels
    height: int
    block_width: int
    block_height: int
    run: int  # blocks across a cell
    rows: int  # blocks down a cell
    first: int  # the title-wide index of its first cell
    matrix: Matrix  # that draws the image on the page

    @property
    def blocks(self) -> tuple[int, int]:
        """How many there are, down and across."""
        return -(-self.height // self.block_height), -(-self.width // self.block_width)

    @property
    def shape(self) -> tuple[int, int]:
        """How many cells there are, down and across."""
        down, across = self.blocks
        return -(-down // self.rows), -(-across // self.run)

    @property
    def count(self) -> int:
        return self.shape[0] * self.shape[1]

    @property
    def numbers(self) -> Ints:
        """The title-wide index of each cell."""
        return self.first + np.arange(self.count)

    def of_runs(self) -> Ints:
        """The cell of each run, counted from the image's first."""
        down, across = self.blocks
        row, column = np.divmod(np.arange(0, down * across, self.run), across)
        cells: Ints = row // self.rows * self.shape[1] + column // self.run
        return cells

    def of_blocks(self) -> Ints:
        """(down, across): the cell of each block."""
        down, across = self.blocks
        return self.of_runs().repeat(self.run)[: down * across].reshape(down, across)

    def from_blocks(self) -> Floats:
        """From the corners of blocks to the page's user space."""
        size = np.diag([self.block_width, self.block_height, 1])
        return from_pixels(self.matrix, self.width, self.height) @ size

    def to_row(self) -> list[float]:
        return [*astuple(self)[:-1], *self.matrix]

    @classmethod
    def from_row(cls, row: Floats) -> Self:
        width, height, block_width, block_height, run, rows, first = map(int, row[:7])
        matrix = tuple(row[7:].tolist())
        return cls(width, height, block_width, block_height, run, rows, first, matrix)
