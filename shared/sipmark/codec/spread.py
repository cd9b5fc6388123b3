"""Format 2's grid, whose frames are also spread over the cells of page images."""

from collections.abc import Sequence
from functools import cache

import numpy as np

from sipmark.arrays import Bools, Ints
from sipmark.codec.frames import TAG_FRAMES, TAG_LENGTH, Code, GridCode, tagged_frames
from sipmark.codec.key import Key

TILE_CELLS = GridCode.SIDE**2
# A title's image cells are counted round and round through so many. It is a prime, so that pages
# of one size do not fall in step.
IMAGE_CELLS = 65521
# The squares modulo 11. Any two shifts of them share two, so all shifts are equally far apart.
_STEPS = [1, 3, 4, 5, 9]
_SPOTS = TAG_LENGTH**2


def image_cells(first: int, cells: Ints) -> Ints:
    """The code's cells for those of an image whose first cell is the title's `first`."""
    return TILE_CELLS + (first + cells) % IMAGE_CELLS


def _spread(marks: Bools) -> Bools:
    """From rows with one mark each to rows with five, as the last axis."""
    spread: Bools = np.logical_or.reduce([np.roll(marks, step, axis=-1) for step in _STEPS])
    return spread


class SpreadCode(Code):
    """The tile's cells as in `GridCode`, and then the image cells.

    A tint darkens one cell in eleven. In an image the other cells can be made lighter to match, so
    there each mark is spread over five of its row's eleven spots, which is easier to measure. The
    master's key gives each image cell one such spot.
    """

    def __init__(self, key: Key, master: str) -> None:
        self._key, self._tile = key, GridCode(key)
        drawn = np.frombuffer(key.of_master(master).draw("cells", 0, 4 * IMAGE_CELLS), "<u4")
        frame, spot = np.divmod(drawn % TILE_CELLS, _SPOTS)
        self.frame = np.append(self._tile.frame, frame)
        self.spot = np.append(self._tile.spot, _SPOTS + spot)

    def patterns(self) -> Bools:
        return _patterns()

    def drawn(self, numbers: Sequence[int], frames: Ints) -> Ints:
        return self._tile.drawn(numbers, frames)

    def marks(self, number: int) -> Bools:
        """As for any code, but without listing all patterns, which takes longer than a copy."""
        sips = np.array(tagged_frames(self._key, number)).reshape(TAG_FRAMES, TAG_LENGTH, 1)
        plain = sips == np.arange(1, TAG_LENGTH + 1)
        spots = np.hstack([each.reshape(TAG_FRAMES, -1) for each in (plain, _spread(plain))])
        marks: Bools = spots[self.frame, self.spot]
        return marks


@cache
def _patterns() -> Bools:
    plain = GridCode(Key(bytes(32))).patterns()
    return np.hstack((plain, _spread(plain.reshape(-1, TAG_LENGTH)).reshape(plain.shape)))
