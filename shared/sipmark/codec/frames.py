"""Keyed codes: how a copy's number becomes short self-inverting permutations, called frames.

A frame is known by its **rank** among those of its length, from 0 in lexicographic order. For
length 3 that is (1,2,3), (1,3,2), (2,1,3), (3,2,1).

Everything here is part of the mark format, which docs/mark-format.md describes.
"""

import hmac
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cache, cached_property, lru_cache
from typing import cast

import numpy as np

from sipmark.arrays import Bools, Bytes, Ints
from sipmark.codec.key import Key
from sipmark.codec.sip import CodecError, Permutation, require_self_inverting

NUMBER_BITS = 53  # so that JavaScript reads any number exactly from JSON
# The tagged number: nine frames of length 11, each one of the first 2**15 involutions.
TAG_FRAMES, TAG_LENGTH, _FRAME_BITS = 9, 11, 15
TAG_BITS = TAG_FRAMES * _FRAME_BITS - NUMBER_BITS
# Word gaps: as many frames of length 3 as it takes. There are four, so each says two bits.
GAP_LENGTH = 3
# A short title spreads its gaps thinly over this many, as a frame's first cells say the most.
_FEWEST_GAP_FRAMES = 256
# Frames are shuffled by the block, so scoring a page costs the same however long its title is.
_BLOCK_FRAMES = 1024
PIECE_FRAMES = 64  # in 16 bytes of a copy's stream
# A title's image cells are counted round and round through so many. It is a prime, so that pages
# of one size do not fall in step.
IMAGE_CELLS = 65521
# The squares modulo 11. Any two shifts of them share two, so all shifts are equally far apart.
_STEPS = [1, 3, 4, 5, 9]
_SPOTS = TAG_LENGTH**2
# Frames in a page's own tint. They are as easy to measure as the 99 marks of a tagged number.
_TINT_FRAMES = 128


@cache
def count(length: int) -> int:
    """How many permutations of this length are their own inverse: 1, 1, 2, 4, 10, 26, 76, …"""
    if length < 0:
        raise CodecError(f"no permutation has length {length}")
    previous, current = 0, 1
    for others in range(length):
        previous, current = current, current + others * previous
    return current


# Format 2 gives each gap a whole frame, whose rank is the gap's level.
LEVELS = count(GAP_LENGTH)


def unrank(length: int, rank: int) -> Permutation:
    """The involution at `rank`, which lies in `range(count(length))`.

    The lowest open label either stays fixed, which comes first, or swaps with another open label,
    in rising order. Each choice spans as many ranks as the labels left open have involutions.
    """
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


def _keyed_bits(key: Key, purpose: str, value: int, bits: int) -> int:
    return int.from_bytes(key.draw(purpose, value, 16)) >> 128 - bits


def keyed_order(key: Key, purpose: str, count: int) -> Ints:
    """A shuffle of range(count) that does not depend on any library's random generator."""
    return _order(key.draw(purpose, count, 8 * count))


def _order(drawn: bytes) -> Ints:
    return np.frombuffer(drawn, "<u8").argsort(kind="stable")


def _two_bit_ranks(streams: bytes, count: int, places: Ints) -> Ints:
    """(count, places): the pairs of bits at these places of `count` equally long streams."""
    packed = np.frombuffer(streams, np.uint8).reshape(count, -1).take(places >> 2, axis=1)
    return packed >> (2 * (places & 3)).astype(np.uint8) & 3


def _tagged_ranks(key: Key, number: int) -> list[int]:
    """The number and its keyed tag, cut into one involution rank for each frame."""
    # The tag also masks the number, so the whole is random to anyone without the key.
    tag = _keyed_bits(key, "tag", number, TAG_BITS)
    word = tag << NUMBER_BITS | number ^ _keyed_bits(key, "mask", tag, NUMBER_BITS)
    return [word >> _FRAME_BITS * frame & (1 << _FRAME_BITS) - 1 for frame in range(TAG_FRAMES)]


@lru_cache(maxsize=1)  # several methods of one copy ask
def tagged_frames(key: Key, number: int) -> tuple[Permutation, ...]:
    if not 0 < number < 1 << NUMBER_BITS:
        raise CodecError(f"a copy's number lies between 1 and 2**{NUMBER_BITS} - 1")
    return tuple(unrank(TAG_LENGTH, rank) for rank in _tagged_ranks(key, number))


def tagged_number(key: Key, frames: Sequence[Sequence[int]]) -> int | None:
    """The number that these frames carry, if this key tagged it."""
    if [len(frame) for frame in frames] != [TAG_LENGTH] * TAG_FRAMES:
        return None
    try:
        ranks = [rank(frame) for frame in frames]
    except CodecError:
        return None
    word = sum(rank << _FRAME_BITS * frame for frame, rank in enumerate(ranks))
    tag, masked = divmod(word, 1 << NUMBER_BITS)
    number = masked ^ _keyed_bits(key, "mask", tag, NUMBER_BITS)
    genuine = hmac.compare_digest(str(ranks), str(_tagged_ranks(key, number)))
    return number if genuine and number else None


@cache
def _matrices(length: int, count: int) -> Bools:
    """(count, length²): the permutation matrices of the first involutions, each flattened."""
    sips = np.array([unrank(length, rank) for rank in range(count)])
    marked: Bools = sips[:, :, None] == np.arange(1, length + 1)
    return marked.reshape(count, length * length)


class Code(ABC):
    """How a copy's number decides which cells (word gaps, or grid squares) are marked.

    Each cell is one spot of one frame. For each frame, the key and the number pick one of
    `patterns()`, all equally likely, and the pattern says which spots are marked.
    """

    frame: Ints  # by cell
    spot: Ints  # by cell: its place in its frame's pattern

    @abstractmethod
    def patterns(self) -> Bools:
        """(patterns, spots): which spots each pattern marks."""

    @abstractmethod
    def drawn(self, numbers: Sequence[int], frames: Ints) -> Ints:
        """(numbers, frames): the index of the pattern that each number has in each frame."""

    def marks(self, number: int) -> Bools:
        """(cells,): which cells this copy marks."""
        drawn = self.drawn([number], np.arange(self.frame.max(initial=0) + 1))[0]
        marks: Bools = self.patterns()[drawn.take(self.frame), self.spot]
        return marks


class GapCode(Code):
    """A title's word gaps, scattered over the frames by the key."""

    def __init__(self, key: Key, gap_count: int) -> None:
        self._key = key
        spots = GAP_LENGTH**2
        frames = max(-(-gap_count // spots), _FEWEST_GAP_FRAMES)
        self.frame, self.spot = np.divmod(
            keyed_order(key, "gaps", frames * spots)[:gap_count], spots
        )

    def patterns(self) -> Bools:
        return _matrices(GAP_LENGTH, count(GAP_LENGTH))

    def drawn(self, numbers: Sequence[int], frames: Ints) -> Ints:
        """Each frame takes two bits from the number's keyed byte stream."""
        length = int(frames.max()) // 4 + 1
        stream = b"".join(self._key.draw("frames", number, length) for number in numbers)
        return _two_bit_ranks(stream, len(numbers), frames)


class SeededCode(Code):
    """Frames of length 3 from a stream that only the master's key and the copy's seed decide."""

    purpose: str  # each has a stream of its own

    def __init__(self, key: Key, master: str) -> None:
        self._key, self._master_key = key, key.of_master(master)

    def drawn(self, numbers: Sequence[int], frames: Ints) -> Ints:
        piece, place = np.divmod(frames, PIECE_FRAMES)
        needed = np.bincount(piece).nonzero()[0]
        streams = self.pieces(numbers, needed).swapaxes(0, 1).tobytes()
        places = needed.searchsorted(piece) * PIECE_FRAMES + place
        return _two_bit_ranks(streams, len(numbers), places)

    def pieces(self, numbers: Sequence[int], indexes: Ints) -> Bytes:
        """(indexes, numbers, 16): pieces of each copy's stream, which has four frames to a byte.

        With the halves a and b of the copy's seed, piece i is H(a ^ i) ^ H(b ^ i), where
        H(x) = AES(x) ^ x. AES has the master's key, so one call serves all copies, and the
        feed-forward keeps whoever knows that key from working back to a seed.
        """
        halves = np.frombuffer(self._key.seeds(numbers), "<u8").reshape(-1, 2, 2).swapaxes(0, 1)
        inputs = np.ascontiguousarray(halves)[:, None].repeat(len(indexes), axis=1)
        inputs[..., 0] ^= indexes.astype("<u8")[:, None]
        outputs = self._master_key.enciphered(self.purpose, inputs.data.cast("B"))
        first, second = np.frombuffer(outputs, "<u8").reshape(inputs.shape)
        pieces = first ^ second
        pieces ^= halves[0] ^ halves[1]
        return cast(Bytes, pieces.view(np.uint8))


class LevelCode(SeededCode):
    """A title's word gaps, each with a frame of its own. The frame's rank is the gap's level.

    A gap has three cells: cell 3g + k is marked if gap g is above level k. So three weights can
    give each of the four levels any score.
    """

    purpose = "frames"

    def __init__(self, key: Key, master: str, gap_count: int) -> None:
        super().__init__(key, master)
        self._gap_frames = _gap_frames(self._master_key, gap_count)

    @cached_property
    def frame(self) -> Ints:  # type: ignore[override]
        return self._gap_frames.repeat(LEVELS - 1)

    @cached_property
    def spot(self) -> Ints:  # type: ignore[override]
        return np.tile(np.arange(LEVELS - 1), len(self._gap_frames))

    def patterns(self) -> Bools:
        return np.tri(LEVELS, LEVELS - 1, -1, bool)

    def levels(self, number: int) -> Ints:
        """(gaps,): each gap's level in this copy."""
        every = np.arange(int(self._gap_frames.max(initial=0)) // PIECE_FRAMES + 1)
        stream = self.pieces([number], every).tobytes()
        levels: Ints = _two_bit_ranks(stream, 1, self._gap_frames)[0]
        return levels


@lru_cache(maxsize=8)
def _gap_frames(master_key: Key, gap_count: int) -> Ints:
    """Each gap's frame: the gaps of a block take its frames in a keyed order."""
    orders = [
        block * _BLOCK_FRAMES + _order(master_key.draw("gaps", block, 8 * _BLOCK_FRAMES))
        for block in range(gap_count // _BLOCK_FRAMES + 1)
    ]
    return np.concatenate(orders)[:gap_count]


class GridCode(Code):
    """The tagged number's frames as a square of three by three, its rows and columns shuffled."""

    SIDE = 3 * TAG_LENGTH

    def __init__(self, key: Key) -> None:
        self._key = key
        band, row = np.divmod(keyed_order(key, "rows", self.SIDE)[:, None], TAG_LENGTH)
        stack, column = np.divmod(keyed_order(key, "columns", self.SIDE), TAG_LENGTH)
        self.frame, self.spot = (3 * band + stack).ravel(), (TAG_LENGTH * row + column).ravel()
        self._cell = np.empty((TAG_FRAMES, TAG_LENGTH, TAG_LENGTH), int)
        self._cell.reshape(TAG_FRAMES, -1)[self.frame, self.spot] = np.arange(self.SIDE**2)
        # A self-inverting permutation's matrix is symmetric, so each mark has its mirror.
        self.mirror = np.empty(self.SIDE**2, int)
        self.mirror[self._cell] = self._cell.transpose(0, 2, 1)

    def patterns(self) -> Bools:
        return _matrices(TAG_LENGTH, 1 << _FRAME_BITS)

    def drawn(self, numbers: Sequence[int], frames: Ints) -> Ints:
        return np.array([_tagged_ranks(self._key, number) for number in numbers])[:, frames]

    def cells(self, number: int) -> Ints:
        """The marked cells, as row * SIDE + column."""
        columns = np.array(tagged_frames(self._key, number))[:, :, None] - 1
        return np.sort(np.take_along_axis(self._cell, columns, 2), axis=None)

    def number(self, cells: Ints) -> int | None:
        """The number in these marks. A lost mark is known by its mirror, or is a fixed point."""
        cells = np.append(cells, self.mirror[cells])
        frames = np.tile(np.arange(1, TAG_LENGTH + 1), (TAG_FRAMES, 1))
        row, column = np.divmod(self.spot[cells], TAG_LENGTH)
        frames[self.frame[cells], row] = column + 1
        return tagged_number(self._key, frames.tolist())


TILE_CELLS = GridCode.SIDE**2


class CellCode(Code):
    """The cells of a title's tints and of its page images."""

    @staticmethod
    @abstractmethod
    def tint_cells(tint: int, cells: Ints) -> Ints:
        """The code's cells for these of the tile, in the tint of this page."""

    @staticmethod
    @abstractmethod
    def image_cells(cells: Ints) -> Ints:
        """The code's cells for these of the title's images."""

    @staticmethod
    @abstractmethod
    def in_tile(cells: Ints) -> Ints:
        """Where the code's cells lie in the tile, or -1 for those of images."""

    @abstractmethod
    def tinted(self, number: int, tints: Ints) -> Ints:
        """(tints, marks): the tile's cells that this copy darkens, in rising order."""

    @abstractmethod
    def dark(self, number: int, cells: Ints) -> Bools:
        """Which of these image cells are darker in this copy."""


def _spread(marks: Bools) -> Bools:
    """From rows with one mark each to rows with five, as the last axis."""
    spread: Bools = np.logical_or.reduce([np.roll(marks, step, axis=-1) for step in _STEPS])
    return spread


class SpreadCode(CellCode):
    """Format 2: the tile's cells as in `GridCode`, for every tint, and then the image cells.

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

    @staticmethod
    def tint_cells(tint: int, cells: Ints) -> Ints:
        return cells

    @staticmethod
    def image_cells(cells: Ints) -> Ints:
        return TILE_CELLS + cells % IMAGE_CELLS

    @staticmethod
    def in_tile(cells: Ints) -> Ints:
        return np.where(cells < TILE_CELLS, cells, -1)

    def tinted(self, number: int, tints: Ints) -> Ints:
        return np.tile(self._tile.cells(number), (len(tints), 1))

    def dark(self, number: int, cells: Ints) -> Bools:
        dark: Bools = self.marks(number)[self.image_cells(cells)]
        return dark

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


class PageCode(SeededCode, CellCode):
    """Format 3: each page's tint and each image cell has frames that no other has.

    So neither the tag nor one page's marks tell anything of another page's. A tint's frame darkens
    one of four cells, which the master's key chooses. The two bits of an image's frame are two
    cells. The code's even cells are the tints', and its odd ones the images'.
    """

    purpose = "cells"
    _IMAGE_SPOT, _PLAIN_SPOT = LEVELS, LEVELS + 2

    def __init__(self, key: Key, master: str, pages: int, image_cell_count: int = 0) -> None:
        """Only scoring needs the count."""
        super().__init__(key, master)
        self._pages, self._image_cell_count = pages, image_cell_count
        order = keyed_order(self._master_key, "tint", TILE_CELLS)
        self._choices = order[: _TINT_FRAMES * LEVELS].reshape(_TINT_FRAMES, LEVELS)

    @cached_property
    def frame(self) -> Ints:  # type: ignore[override]
        tile = np.zeros(TILE_CELLS, int)
        tile[self._choices] = np.arange(_TINT_FRAMES)[:, None]
        tints = np.add.outer(np.arange(self._pages) * _TINT_FRAMES, tile).ravel()
        return self._in_turn(tints, self._image_frames(np.arange(self._image_cell_count)), np.int32)

    @cached_property
    def spot(self) -> Ints:  # type: ignore[override]
        tile = np.full(TILE_CELLS, self._PLAIN_SPOT)
        tile[self._choices] = np.arange(LEVELS)
        images = self._IMAGE_SPOT + np.arange(self._image_cell_count) % 2
        return self._in_turn(np.tile(tile, self._pages), images, np.int8)

    @staticmethod
    def _in_turn(tints: Ints, images: Ints, kind: type) -> Ints:
        both: Ints = np.zeros((max(len(tints), len(images)), 2), kind)
        both[: len(tints), 0], both[: len(images), 1] = tints, images
        return both.ravel()

    def _image_frames(self, cells: Ints) -> Ints:
        return self._pages * _TINT_FRAMES + cells // 2

    def patterns(self) -> Bools:
        ranks = np.arange(LEVELS)
        return np.column_stack((np.eye(LEVELS), ranks & 1, ranks >> 1, 0 * ranks)).astype(bool)

    @staticmethod
    def tint_cells(tint: int, cells: Ints) -> Ints:
        return 2 * (tint * TILE_CELLS + cells)

    @staticmethod
    def image_cells(cells: Ints) -> Ints:
        return 2 * cells + 1

    @staticmethod
    def in_tile(cells: Ints) -> Ints:
        return np.where(cells % 2, -1, cells // 2 % TILE_CELLS)

    def tinted(self, number: int, tints: Ints) -> Ints:
        own = np.arange(_TINT_FRAMES)
        frames = np.add.outer(tints * _TINT_FRAMES, own)
        return np.sort(
            self._choices[own, self.drawn([number], frames.ravel()).reshape(frames.shape)]
        )

    def dark(self, number: int, cells: Ints) -> Bools:
        dark: Bools = (self.drawn([number], self._image_frames(cells))[0] >> cells % 2) % 2 == 1
        return dark
