"""Coding samples as Flate or as Group 4 fax, and bringing the result to a fixed length."""

import io

import deflate
import numpy as np
from PIL import Image, TiffImagePlugin

from sipmark.arrays import Bools, Bytes

FLATE = "/FlateDecode"
# PNG's numbers for predicting a sample from nothing, from the left, from above, or from the best.
_NONE, _LEFT, _ABOVE, _PAETH = 0, 1, 2, 4
_LEVELS = (7, 9, 12)  # all but the first are slow, and only for what would not fit its room
_BAND = 64  # rows
_EMPTY_BLOCK = b"\0\0\0\xff\xff"


def packed(array: np.ndarray) -> Bytes:
    """Quickly deflated, for keeping in a stencil."""
    return np.frombuffer(deflate.deflate_compress(array.tobytes(), 1), np.uint8)


def unpacked(kept: Bytes, shape: tuple[int, ...]) -> Bytes:
    plain = deflate.deflate_decompress(kept.tobytes(), int(np.prod(shape)))
    return np.frombuffer(plain, np.uint8).reshape(shape)


def best_predictor(samples: Bytes) -> int:
    """Judged on every fourth band of rows."""
    some = samples[np.arange(len(samples)) // _BAND % 4 == 1] if len(samples) > 512 else samples
    return min((_NONE, _LEFT, _ABOVE, _PAETH), key=lambda kind: len(flate(some, kind)))


def flate(samples: Bytes, predictor: int, room: int = 0) -> bytes:
    """(height, width, channels) as a stream for /Predictor 15."""
    height, width, channels = samples.shape
    framed = np.zeros((height + 1, (width + 1) * channels), np.uint8)
    framed[1:, channels:] = samples.reshape(height, -1)
    rows = np.full((height, width * channels + 1), predictor, np.uint8)
    # In bands, which stay in the processor's cache.
    for top in range(0, height, _BAND):
        band = framed[top : top + _BAND + 1]
        rows[top : top + _BAND, 1:] = band[1:, channels:] - _guess(band, channels, predictor)
    return deflated(rows, room)


def deflated(rows: Bytes, room: int = 0) -> bytes:
    """A stream of `room` bytes, unless it needs more."""
    for level in _LEVELS:
        stream = bytes(deflate.zlib_compress(rows.tobytes(), level))
        if not room or len(stream) <= room:
            break
    # Empty blocks go in front. Up to four bytes are left over, and follow as line ends.
    blocks = max(room - len(stream), 0) // len(_EMPTY_BLOCK)
    return (stream[:2] + _EMPTY_BLOCK * blocks + stream[2:]).ljust(room, b"\n")


def _guess(band: Bytes, channels: int, predictor: int) -> Bytes:
    left, above, corner = band[1:, :-channels], band[:-1, channels:], band[:-1, :-channels]
    if predictor != _PAETH:
        return {_NONE: np.zeros(1, np.uint8), _LEFT: left, _ABOVE: above}[predictor]
    rise, fall = above.astype(np.int16) - corner, left.astype(np.int16) - corner
    off_left, off_above, off_corner = abs(rise), abs(fall), abs(rise + fall)
    other = corner + (above - corner) * (off_above <= off_corner)
    guess: Bytes = other + (left - other) * (off_left <= np.minimum(off_above, off_corner))
    return guess


def group_4(black: Bools) -> bytes:
    """(height, width) as a stream for /K -1. It has an end mark, so zeros may follow."""
    height, width = black.shape
    tiff = io.BytesIO()
    picture = Image.frombytes("1", (width, height), black.data, "raw", "1;8")
    picture.save(tiff, "TIFF", compression="group4", strip_size=black.size)
    tags = TiffImagePlugin.TiffImageFile(io.BytesIO(tiff.getvalue())).tag_v2
    (begin,), (length,) = tags[TiffImagePlugin.STRIPOFFSETS], tags[TiffImagePlugin.STRIPBYTECOUNTS]
    return tiff.getvalue()[begin : begin + length]
