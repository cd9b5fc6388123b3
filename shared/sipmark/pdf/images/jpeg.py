"""Two versions of a picture as JPEG, cut at restart markers so that they can be mixed freely.

Nothing in a run of blocks between two markers depends on the runs before it. So a file that takes
each run from either version is valid, and making one costs no more than copying it.

Decoding and encoding with the same tables gives a JPEG's own coefficients back, but for two losses,
which are both undone here. A decoder clips at black and white, so both steps use smaller tables,
which lowers the contrast in between. And a decoder smooths coarse colour as it enlarges it.

Pillow writes only the three usual ways of making colour coarser. Any other JPEG is written with a
scan for each channel, as baseline JPEG allows, and only one of those has two versions.
"""

import io
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from PIL import Image, ImageFile
from PIL.JpegImagePlugin import JpegImageFile

from sipmark.arrays import Bools, Bytes, Ints, changes
from sipmark.pdf.images.samples import of_picture
from sipmark.pdf.write.template import Arrays

_RESTART = re.compile(rb"\xff[\xd0-\xd7]")
_MARKER = re.compile(rb"\xff[\xc0-\xfe]")
_FRAME, _SCAN, _TABLES, _COMMENT = (0xC0, 0xC1), 0xDA, 0xDB, 0xFE
_HUFFMAN, _INTERVAL = 0xC4, 0xDD
_APPLICATION = range(0xE0, 0xF0)
_LEAST_COMMENT, _MOST_COMMENT = 4, 0xFFFF  # bytes, of one comment segment
_SUBSAMPLING = {(8, 8): "4:4:4", (16, 8): "4:2:2", (16, 16): "4:2:0"}
_SMOOTHED = ((2, 1), (1, 2), (2, 2))  # a decoder only repeats the samples of a coarser channel
_MOST_BYTES_A_SAMPLE = 2  # noise at the finest quality takes about 1.6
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


class _OtherScans(NamedTuple):
    """What stands around the scan of one channel."""

    before: bytes
    name: int  # of that channel
    after: bytes


@dataclass(frozen=True)
class Jpeg:
    """How a picture is coded: in which channels, how finely, and with which metadata."""

    mode: str  # "L", "RGB", "YCbCr", or "CMYK" for any four channels
    block: tuple[int, int]  # width and height
    tables: list[list[int]]  # of quantisation, by channel
    metadata: bytes | None  # the application segments, which say what the channels mean
    contrast: float = 1  # of the pixels that `channels_of` gives and `both` takes
    coarseness: tuple[tuple[int, int], ...] = ()  # by channel: pixels to a sample, across and down
    others: _OtherScans | None = None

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
            _segment(_APPLICATION[int(name[3:])], body)
            for name, body in picture.applist
            if name.startswith("APP")
        )
        steps = [picture.quantization[table] for table in tables]
        is_coarse = _LEAST_STEP <= np.min(steps) <= np.max(steps) <= 255
        shares = zip(across, down, strict=True)
        coarseness = tuple((max(across) // x, max(down) // y) for x, y in shares)
        return cls(mode, block, steps, metadata, _LOW_CONTRAST if is_coarse else 1, coarseness)

    @classmethod
    def even(cls, channels: int, block: tuple[int, int], step: int) -> Self:
        """One step for all frequencies gives the least error for the bytes."""
        return cls("L" if channels == 1 else "YCbCr", block, [[8] + [step] * 63] * channels, None)

    @property
    def working_tables(self) -> list[list[int]]:
        return [[round(step * self.contrast) for step in table] for table in self.tables]

    @property
    def _marked(self) -> int:
        """The channel that changes if only one does: black, or brightness."""
        return 3 if self.mode == "CMYK" else 0

    @property
    def channel_block(self) -> tuple[int, int] | None:
        """That channel's blocks in pixels, if this JPEG can only be kept `by_channel`."""
        colour = (self.block[0] // 8, self.block[1] // 8)
        usual = ((1, 1), *[colour] * (len(self.tables) - 1))
        if self.coarseness == usual or self.mode == "RGB" or np.max(self.tables) > 255:
            return None
        across, down = self.coarseness[self._marked]
        return 8 * across, 8 * down

    def channels_of(self, coded: bytes) -> Bytes:
        """(height, width, channels): the pixels that give the coefficients of this JPEG again."""
        pixels, (across, down) = self._decoded(coded), self.coarseness[-1]
        if (8 * across, 8 * down) == self.block != (8, 8):
            for channel in (1, 2):
                own = _samples(pixels[..., channel], across, down).repeat(down, 0).repeat(across, 1)
                pixels[..., channel] = own[: pixels.shape[0], : pixels.shape[1]]
        return pixels

    def _decoded(self, coded: bytes) -> Bytes:
        *_, slots = zip(*JpegImageFile(io.BytesIO(coded)).layer, strict=True)
        added = _tables_segment(slots, self.working_tables) if self.contrast < 1 else b""
        added += _AS_CODED * (self.mode == "CMYK")
        # The last segments before the scan are the ones that count.
        *_, (scan, _) = _spans(coded)
        picture = JpegImageFile(io.BytesIO(coded[:scan] + added + coded[scan:]))
        if self.mode != "YCbCr":
            return of_picture(picture)
        picture.draft("YCbCr", None)
        return np.array(picture.convert("YCbCr"))

    def by_channel(self, coded: bytes) -> tuple["Jpeg", Bytes]:
        """The coding of the channel that changes, with the others around it, and its samples."""
        pixels, layers = self._decoded(coded), JpegImageFile(io.BytesIO(coded)).layer
        height, width, count = pixels.shape
        planes = [_samples(pixels[..., at], *self.coarseness[at])[..., None] for at in range(count)]
        greys = [Jpeg("L", (8, 8), [table], None, self.contrast) for table in self.tables]
        frame, scans = b"\x08" + height.to_bytes(2) + width.to_bytes(2) + bytes([count]), []
        for at, (name, across, down, _) in enumerate(layers):
            frame += bytes([name, across << 4 | down, at])
            segments, body = greys[at]._coded(planes[at], 0)
            scans.append(_scan_head(segments, name, 0) + body)
        head = b"\xff\xd8" + (self.metadata or b"") + _tables_segment(range(count), self.tables)
        head += _segment(_FRAME[0], frame)
        own = self._marked
        others = _OtherScans(
            b"".join([head, *scans[:own]]), layers[own][0], b"".join(scans[own + 1 :])
        )
        return replace(greys[own], others=others), planes[own]

    def _coded(self, pixels: Bytes, run: int) -> tuple[list[bytes], bytes]:
        """The header's segments, and the scan's data with a restart after each `run` of blocks."""
        height, width, count = pixels.shape
        # Pillow inverts four channels as it writes them, too.
        picture = Image.frombytes(
            self.mode, (width, height), (~pixels if count == 4 else pixels).tobytes()
        )
        # To optimize, it needs one buffer for the whole file, and guesses too few bytes for grain.
        usual, ImageFile.MAXBLOCK = (
            ImageFile.MAXBLOCK,
            ImageFile.MAXBLOCK + _MOST_BYTES_A_SAMPLE * pixels.size,
        )
        try:
            picture.save(
                coded := io.BytesIO(), "JPEG", qtables=self.working_tables, optimize=True,
                subsampling=_SUBSAMPLING[self.block], restart_marker_blocks=run,
                keep_rgb=self.mode == "RGB",
            )  # fmt: skip
        finally:
            ImageFile.MAXBLOCK = usual
        segments = _segments(whole := coded.getvalue())
        return segments, whole[2 + sum(map(len, segments)) : -2]

    def both(self, first: Bytes, second: Bytes, run: int) -> Arrays:
        """What `mixed` needs. The two are coded as one tall picture, to share Huffman tables."""
        height, width, _ = first.shape
        across, down = -(-width // self.block[0]), -(-height // self.block[1])
        runs = -(-across * down // run)
        # The second must begin with a run of its own.
        spare_rows = (-down % (run // int(np.gcd(run, across))) + down) * self.block[1] - height
        tall = np.concatenate((first, first[-1:].repeat(spare_rows, axis=0), second))
        segments, body = self._coded(tall, run)
        parts = _RESTART.split(body)
        end = (self.others.after if self.others else b"") + b"\xff\xd9"
        endings = [bytes([0xFF, 0xD0 + at % 8]) for at in range(runs - 1)] + [end]
        # The first's last run may hold blocks of the spare rows, so the second's serves both.
        pieces = list(
            map(bytes.__add__, [*parts[: runs - 1], parts[-1], *parts[-runs:]], endings * 2)
        )
        lengths = np.array([len(piece) for piece in pieces], np.int32).reshape(2, runs)
        if self.others:
            head = self.others.before + _scan_head(segments, self.others.name, run)
        else:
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
        comments += _segment(_COMMENT, b" " * (size - 4))
        missing -= size
    *_, (scan, _) = _spans(head)
    return b"".join((head[:scan], comments, head[scan:], body))


def _samples(pixels: Bytes, across: int, down: int) -> Bytes:
    """The coded samples of a channel that has one for so many pixels.

    A decoder gives a pixel three parts of its own sample and one of the nearest other. So four
    pixels in a row give the sample of the middle two.
    """
    if (across, down) not in _SMOOTHED:
        return pixels[::down, ::across]

    def halved(levels: Ints, factor: int) -> Ints:
        if factor == 1:
            return 4 * levels
        wide = np.pad(levels, ((1, 1 + len(levels) % 2), (0, 0)), "edge")
        fourfold: Ints = 3 * (wide[1:-1:2] + wide[2::2]) - wide[:-2:2] - wide[3::2]
        return fourfold

    sixteenfold = halved(halved(pixels.astype(np.int16), down).T, across).T
    return ((sixteenfold + 8) >> 4).clip(0, 255).astype(np.uint8)


def _tables_segment(slots: Iterable[int], tables: list[list[int]]) -> bytes:
    listed = zip(slots, tables, strict=True)
    body = b"".join(bytes([slot, *(table[at] for at in _ZIGZAG)]) for slot, table in listed)
    return _segment(_TABLES, body)


def _scan_head(grey: list[bytes], name: int, run: int) -> bytes:
    """What starts the scan of one channel, from the segments of that channel as a grey JPEG."""
    huffman = b"".join(segment for segment in grey if segment[1] == _HUFFMAN)
    return (
        huffman + _segment(_INTERVAL, run.to_bytes(2)) + grey[-1][:5] + bytes([name]) + grey[-1][6:]
    )


def _segment(kind: int, body: bytes) -> bytes:
    return bytes([0xFF, kind]) + (len(body) + 2).to_bytes(2) + body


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
