"""Two versions of a picture as JPEG, cut at restart markers so that they can be mixed freely.

Nothing in a run of blocks between two markers depends on the runs before it. So a file that takes
each run from either version is valid, and making one costs no more than copying it.

Decoding and encoding with the same tables gives a JPEG's own coefficients back, but for two losses,
which are both undone here. A decoder clips at black and white, so both steps use smaller tables,
which lowers the contrast in between. And a decoder smooths coarse colour as it enlarges it.
"""

import io
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
from PIL import Image
from PIL.JpegImagePlugin import JpegImageFile

from sipmark.arrays import Bools, Bytes, Ints, changes
from sipmark.pdf.images.samples import of_picture
from sipmark.pdf.write.template import Arrays

_RESTART = re.compile(rb"\xff[\xd0-\xd7]")
_MARKER = re.compile(rb"\xff[\xc0-\xfe]")
_FRAME, _SCAN, _TABLES, _COMMENT = (0xC0, 0xC1), 0xDA, 0xDB, 0xFE
_APPLICATION = range(0xE0, 0xF0)
_LEAST_COMMENT, _MOST_COMMENT = 4, 0xFFFF  # bytes, of one comment segment
_SUBSAMPLING = {(8, 8): "4:4:4", (16, 8): "4:2:2", (16, 16): "4:2:0"}
# A table is stored by its diagonals, which run up and down in turn.
_ZIGZAG = [
    8 * row + diagonal - row
    for diagonal in range(15)
    for row in range(8)[:: 1 if diagonal % 2 else -1]
    if 0 <= diagonal - row < 8
]
_AS_CODED = b"\xff\xee\0\x0eAdobe\0\x64\0\0\0\0\0"  # a segment that forbids converting colours
_LOW_CONTRAST = 2 / 3  # the share of the contrast that is kept in between, so that nothing clips
_LEAST_STEP = 3  # smaller ones cannot be lowered in proportion, and leave little to clip


@dataclass(frozen=True)
class Jpeg:
    """How a picture is coded: in which channels, how finely, and with which metadata."""

    mode: str  # "L", "RGB", "YCbCr", or "CMYK" for any four channels
    block: tuple[int, int]  # width and height
    tables: list[list[int]]  # of quantisation, by channel
    metadata: bytes | None  # the application segments, which say what the channels mean
    contrast: float = 1  # of the pixels that `channels_of` gives and `both` takes

    @classmethod
    def like(cls, picture: JpegImageFile) -> Self:
        transform = picture.info.get("adobe_transform")
        names, across, down, tables = zip(*picture.layer, strict=True)
        mode, block = picture.mode, (8, 8)
        if mode == "RGB" and ("jfif" in picture.info or (transform != 0 and names[0] != ord("R"))):
            mode = "YCbCr"
            if (across[0], down[0]) != (across[1], down[1]):
                block = 16, 16 if down[0] > down[1] else 8
        metadata = b"".join(
            bytes([0xFF, _APPLICATION[int(name[3:])]]) + (len(body) + 2).to_bytes(2) + body
            for name, body in picture.applist
            if name.startswith("APP")
        )
        steps = [picture.quantization[table] for table in tables]
        is_coarse = _LEAST_STEP <= np.min(steps) <= np.max(steps) <= 255
        return cls(mode, block, steps, metadata, _LOW_CONTRAST if is_coarse else 1)

    @classmethod
    def even(cls, channels: int, block: tuple[int, int], step: int) -> Self:
        """One step for all frequencies gives the least error for the bytes."""
        return cls("L" if channels == 1 else "YCbCr", block, [[8] + [step] * 63] * channels, None)

    @property
    def working_tables(self) -> list[list[int]]:
        return [[round(step * self.contrast) for step in table] for table in self.tables]

    def channels_of(self, coded: bytes) -> Bytes:
        """(height, width, channels): the pixels that give the coefficients of this JPEG again."""
        _, across, down, slots = zip(*JpegImageFile(io.BytesIO(coded)).layer, strict=True)
        added = _tables_segment(slots, self.working_tables) if self.contrast < 1 else b""
        added += _AS_CODED * (self.mode == "CMYK")
        # The last segments before the scan are the ones that count.
        *_, (scan, _) = _spans(coded)
        picture = JpegImageFile(io.BytesIO(coded[:scan] + added + coded[scan:]))
        if self.mode != "YCbCr":
            return of_picture(picture)
        picture.draft("YCbCr", None)
        pixels = np.array(picture.convert("YCbCr"))
        if (8 * across[0] / across[1], 8 * down[0] / down[1]) == self.block != (8, 8):
            for channel in (1, 2):
                pixels[..., channel] = _unsmoothed(pixels[..., channel], self.block[1] // 8)
        return pixels

    def both(self, first: Bytes, second: Bytes, run: int) -> Arrays:
        """What `mixed` needs. The two are coded as one tall picture, to share Huffman tables."""
        height, width, count = first.shape
        across, down = -(-width // self.block[0]), -(-height // self.block[1])
        runs = -(-across * down // run)
        # The second must begin with a run of its own.
        spare_rows = (-down % (run // int(np.gcd(run, across))) + down) * self.block[1] - height
        tall = np.concatenate((first, first[-1:].repeat(spare_rows, axis=0), second))
        mode, coded = self.mode, io.BytesIO()
        # Pillow inverts four channels as it writes them, too.
        Image.frombytes(mode, (width, len(tall)), (~tall if count == 4 else tall).data).save(
            coded, "JPEG", qtables=self.working_tables, subsampling=_SUBSAMPLING[self.block],
            optimize=True, restart_marker_blocks=run, keep_rgb=mode == "RGB",
        )  # fmt: skip
        segments = _segments(whole := coded.getvalue())
        parts = _RESTART.split(whole[2 + sum(map(len, segments)) : -2])
        endings = [bytes([0xFF, 0xD0 + at % 8]) for at in range(runs - 1)] + [b"\xff\xd9"]
        # The first's last run may hold blocks of the spare rows, so the second's serves both.
        pieces = list(
            map(bytes.__add__, [*parts[: runs - 1], parts[-1], *parts[-runs:]], endings * 2)
        )
        lengths = np.array([len(piece) for piece in pieces], np.int32).reshape(2, runs)
        head = b"".join(self._head(segments, height))
        return {
            "head": np.frombuffer(head, np.uint8),
            "runs": np.frombuffer(b"".join(pieces), np.uint8),
            "lengths": lengths,
        }

    def _head(self, segments: list[bytes], height: int) -> Iterator[bytes]:
        yield b"\xff\xd8" + (self.metadata or b"")
        for segment in segments:
            if segment[1] == _TABLES and self.contrast < 1:
                continue
            if segment[1] in _FRAME:
                if self.contrast < 1:
                    yield _tables_segment(range(len(self.tables)), self.tables)
                yield segment[:5] + height.to_bytes(2) + segment[7:]
            elif segment[1] not in _APPLICATION or self.metadata is None:
                yield segment


def room_for(both: Arrays) -> int:
    """The length of the longest mixture."""
    return len(both["head"]) + _LEAST_COMMENT + int(both["lengths"].max(axis=0).sum())


def mixed(both: Arrays, from_second: Bools) -> bytes:
    """A JPEG with these runs from the second version. Blank comments bring it to `room_for`."""
    lengths, runs = both["lengths"], both["runs"].tobytes()
    ends = lengths.cumsum().reshape(lengths.shape)
    first = changes(from_second).nonzero()[0]
    version, last = from_second[first].astype(int), np.append(first[1:], len(from_second)) - 1
    spans = zip(
        (ends - lengths)[version, first].tolist(), ends[version, last].tolist(), strict=True
    )
    body, head = b"".join([runs[begin:end] for begin, end in spans]), both["head"].tobytes()
    missing, comments = room_for(both) - len(head) - len(body), b""
    while missing:
        size = missing if missing <= _MOST_COMMENT else _MOST_COMMENT - _LEAST_COMMENT
        comments += bytes([0xFF, _COMMENT]) + (size - 2).to_bytes(2) + b" " * (size - 4)
        missing -= size
    scan = len(head) - len(_segments(head)[-1])
    return b"".join((head[:scan], comments, head[scan:], body))


def _unsmoothed(colour: Bytes, rows: int) -> Bytes:
    """Each coded sample, repeated over its two columns and its one or two `rows`.

    A decoder gives a pixel three parts of its own sample and one of the nearest other. So four
    pixels in a row give the sample of the middle two.
    """

    def halved(levels: Ints) -> Ints:
        wide = np.pad(levels, ((1, 1 + len(levels) % 2), (0, 0)), "edge")
        fourfold: Ints = 3 * (wide[1:-1:2] + wide[2::2]) - wide[:-2:2] - wide[3::2]
        return fourfold

    levels = colour.astype(np.int16)
    sixteenfold = halved((halved(levels) if rows == 2 else 4 * levels).T).T
    coded = ((sixteenfold + 8) >> 4).clip(0, 255).astype(np.uint8)
    return coded.repeat(2, axis=1).repeat(rows, axis=0)[: len(colour), : colour.shape[1]]


def _tables_segment(slots: Iterable[int], tables: list[list[int]]) -> bytes:
    listed = zip(slots, tables, strict=True)
    body = b"".join(bytes([slot, *(table[at] for at in _ZIGZAG)]) for slot, table in listed)
    return bytes([0xFF, _TABLES]) + (len(body) + 2).to_bytes(2) + body


def _spans(jpeg: bytes) -> Iterator[tuple[int, int]]:
    """Of the header's segments, up to the one that starts the scan."""
    end = 2
    while found := _MARKER.search(jpeg, end):
        end = found.end() + int.from_bytes(jpeg[found.end() : found.end() + 2])
        yield found.start(), end
        if found[0][1] == _SCAN:
            return


def _segments(jpeg: bytes) -> list[bytes]:
    return [jpeg[begin:end] for begin, end in _spans(jpeg)]
