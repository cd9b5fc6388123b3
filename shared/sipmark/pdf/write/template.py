"""A saved PDF with holes of fixed length, so that a copy is the same bytes with the holes filled.

No offset ever changes, so the cross-reference table and a linearized file's hints stay true.
Holes may be as large as images, so what they are made from is spooled and never held in memory.
"""

import hashlib
import io
import json
import mmap
import os
import re
import shutil
import struct
import weakref
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property, lru_cache
from pathlib import Path
from tempfile import TemporaryDirectory, TemporaryFile
from typing import IO

import deflate
import numpy as np
from pikepdf import Dictionary, Name, Pdf, Stream

from sipmark.arrays import Ints
from sipmark.pdf.open.cipher import StreamCipher
from sipmark.pdf.write.saving import save_alike

Arrays = dict[str, np.ndarray]

_HIGHER_LEVELS = (6, 12)  # for a content that does not fit; the last is very slow
_SHORT_CONTENT = 16 << 10  # bytes; a shorter content is deflated at the quickest level
# A stream that its producer packed to under this fraction mostly repeats itself, as when each
# glyph is placed. Prose packs to about a quarter, and such a page to a twenty-fifth.
_REPETITIVE = 12
_ZLIB_OVERHEAD = 2 + 5 + 4  # zlib's header, the padding block's header, the checksum
_MOST_PADDING = 0xFFFF  # the longest stored block of deflate
_CHUNK = 8 << 20  # bytes that are copied at once, which bounds a copy's memory
_MOST_KEPT_BYTES = 16 << 20  # of content, whose writers may take several times as much

Filling = tuple[int, bytes]  # a hole, and what goes into it
Writer = Callable[..., bytes]  # gives a stream's content for one copy


class HoleOverflowError(Exception):
    """The content does not fit its hole."""


@dataclass(frozen=True)
class Holes:
    """By hole: its offset in the file, its length before encryption, and its PDF object."""

    offset: Ints
    room: Ints
    object_number: Ints
    kept_offset: Ints  # of the arrays that an image hole keeps, behind the PDF
    kept_length: Ints


def _deflated(content: bytes | bytearray) -> bytearray:
    # On short contents, the quickest level costs only a few bytes.
    packed: bytearray = deflate.deflate_compress(content, 1 if len(content) < _SHORT_CONTENT else 3)
    return packed


def packed_in_place_of(stream: Stream, content: bytes | bytearray) -> bytearray:
    """Deflated quickly, unless the stream repeats itself so much that this would double it."""
    if len(content) > _REPETITIVE * (stream.get_int("/Length", 0) or len(content)):
        packed: bytearray = deflate.deflate_compress(content, _HIGHER_LEVELS[0])
        return packed
    return _deflated(content)


def _padded(content: bytes | bytearray, packed: bytes | bytearray, room: int) -> bytes:
    """A valid zlib stream of exactly `room` bytes: a stored block of blanks, then the content."""
    blanks = room - _ZLIB_OVERHEAD - len(packed)
    if blanks < 0:
        raise HoleOverflowError
    padding, checksum = _padding(blanks)
    return b"".join((padding, packed, deflate.adler32(content, checksum).to_bytes(4)))


@lru_cache(maxsize=256)
def _padding(blanks: int) -> tuple[bytes, int]:
    """The start of such a stream, and its checksum."""
    blocks, checksum = [b"\x78\x9c"], 1
    while blanks >= 0:
        # A further block needs room for its own header.
        size = blanks if blanks <= _MOST_PADDING else _MOST_PADDING - 5
        blocks.append(struct.pack("<BHH", 0, size, size ^ 0xFFFF) + b" " * size)
        checksum = deflate.adler32(b" " * size, checksum) if size else checksum
        blanks -= size + 5
    return b"".join(blocks), checksum


class TemplateBuilder:
    def __init__(self, pdf: Pdf, salt: str, scratch: Path | None = None) -> None:
        """`salt` is any text that the document does not hold, such as its own hash."""
        self.pdf = pdf
        self.least_version = ""  # of PDF, for what has been added
        # It sorts before every ordinary key, so it follows the object's number in the saved file.
        self._marker = f"/!{salt[:12]}"
        self._rooms: list[int] = []  # 0 for an object that is not a stream
        self._images: list[tuple[Stream, int]] = []
        self._spool = _Spool(pdf, scratch)

    def take_over(self, template: "Template") -> None:
        """First of all, if the PDF is a saved template: its holes stay, under their numbers."""
        for hole, number in enumerate(template.object_number):
            holder = self.pdf.get_object(number, 0)
            assert isinstance(holder, Stream | Dictionary)
            self._add(holder, template.room(hole) if isinstance(holder, Stream) else 0)
            if sealed := template.sealed(hole):
                self._spool.add_sealed(hole, sealed)

    def stream_hole(self, stream: Stream, sample: bytes | bytearray, slack: int) -> int:
        """Make room for contents that deflate to `slack` bytes more than `sample` does."""
        packed = packed_in_place_of(stream, sample)
        room = len(packed) + _ZLIB_OVERHEAD + slack
        stream.write(_padded(sample, packed, room), filter=Name.FlateDecode, type_check=False)
        for outdated in ("/DecodeParms", "/DL"):
            if outdated in stream:
                del stream[outdated]
        return self._add(stream, room)

    def image_hole(self, stream: Stream, room: int, kept: Arrays) -> int:
        """Make room for `room` coded bytes, and keep the arrays from which to make them."""
        hole = self._add(stream, room)
        self._images.append((stream, room))
        self._spool.add(hole, kept)
        return hole

    def object_hole(self, dictionary: Dictionary, room: int) -> int:
        """Make an indirect dictionary at least `room` bytes long."""
        if (missing := room - len(self._marker) - 20) > 0:
            dictionary["/" + "x" * missing] = 0
        return self._add(dictionary, 0)

    def _add(self, holder: Stream | Dictionary, room: int) -> int:
        holder[self._marker] = len(self._rooms)
        self._rooms.append(room)
        return len(self._rooms) - 1

    def save(self, target: Path, linearize: bool = False) -> Holes:
        """Save the PDF, and find each hole in the saved bytes by its marker."""
        with _zero_filled(self.pdf, self._images):
            save_alike(self.pdf, target, self.least_version, linearize)
        holes = np.zeros((3, len(self._rooms)), np.int64)
        marker = re.compile(b" 0 obj\n<< (%b (\\d+))" % self._marker.encode())
        with target.open("r+b") as file, mmap.mmap(file.fileno(), 0) as saved:
            places = [
                (found.start(), found.span(1), int(found[2])) for found in marker.finditer(saved)
            ]
            for at, (begin, end), hole in places:
                number = int(saved[saved.rfind(b"\n", 0, at) + 1 : at])
                if room := self._rooms[hole]:
                    saved[begin:end] = b" " * (end - begin)
                    offset = saved.find(b">>\nstream\n", end) + len(b">>\nstream\n")
                else:
                    offset = begin - len(b"<< ")
                    room = saved.find(b"\nendobj", end) - offset
                holes[:, hole] = offset, room, number
        if len(places) != len(self._rooms):
            raise AssertionError("a hole was lost in saving")
        return Holes(*holes, *self._spool.append_to(target, len(self._rooms)))


class Template:
    """The first `length` bytes of an open file."""

    def __init__(self, descriptor: int, length: int, holes: Holes, cipher: StreamCipher) -> None:
        self._descriptor, self._cipher, self._holes = descriptor, cipher, holes
        self._length = int(holes.kept_offset[holes.kept_length > 0].min(initial=length))
        self._offset: list[int] = holes.offset.tolist()
        self._room: list[int] = holes.room.tolist()
        self.object_number: list[int] = holes.object_number.tolist()
        self._writers: dict[int, Writer] = {}
        self.overflowed: list[int] = []  # image holes, in the file that was written last
        self._spare_memory = _MOST_KEPT_BYTES

    def stream_writer(self, hole: int, length: int, make: Callable[[bytearray], Writer]) -> Writer:
        """What `make` gives for the `length` bytes with which the hole was made. It is kept."""
        if hole in self._writers:
            return self._writers[hole]
        sealed = os.pread(
            self._descriptor, self._cipher.sealed_length(self._room[hole]), self._offset[hole]
        )
        packed = self._cipher.unseal(self.object_number[hole], sealed)
        content: bytearray = deflate.zlib_decompress(packed, length + len(packed))
        del content[:-length]
        writer = make(content)
        if length <= self._spare_memory:
            self._spare_memory -= length
            self._writers[hole] = writer
        return writer

    def stream_filling(self, hole: int, content: bytes | bytearray) -> Filling:
        room, packed = self._room[hole], _deflated(content)
        for level in _HIGHER_LEVELS:
            if len(packed) + _ZLIB_OVERHEAD > room:
                packed = deflate.deflate_compress(content, level)
        return hole, self._cipher.seal(self.object_number[hole], _padded(content, packed, room))

    def kept(self, hole: int) -> Arrays:
        """What was kept for an image hole, read from the disk each time."""
        return _unspooled(self.sealed(hole), self._cipher)

    def sealed(self, hole: int) -> bytes:
        """The same, as it lies on the disk. It is empty for other holes."""
        length, offset = int(self._holes.kept_length[hole]), int(self._holes.kept_offset[hole])
        return os.pread(self._descriptor, length, offset) if length else b""

    def room(self, hole: int) -> int:
        return self._room[hole]

    def image_filling(
        self, hole: int, coded: bytes, otherwise: Callable[[], bytes] | None = None
    ) -> Filling:
        """If `coded` is too long, the hole gets the other stream, and counts as `overflowed`."""
        if otherwise and len(coded) > self._room[hole]:
            self.overflowed.append(hole)
            coded = otherwise()
        if len(coded) != self._room[hole]:
            raise HoleOverflowError
        return hole, self._cipher.seal(self.object_number[hole], coded)

    def object_filling(self, hole: int, body: bytes) -> Filling:
        if len(body) > self._room[hole]:
            raise HoleOverflowError
        return hole, body.ljust(self._room[hole])

    @contextmanager
    def written(self, target: Path, fillings: Iterable[Filling]) -> Iterator[None]:
        """Write a whole file. It can be read in the block, and is on the disk at its end."""
        self.overflowed.clear()
        # Most files are no longer than one chunk, and so are put together in memory.
        head = bytearray(self._chunk(0))
        with target.open("wb") as file:
            file.seek(len(head))
            for offset in range(_CHUNK, self._length, _CHUNK):
                file.write(self._chunk(offset))
            for hole, filling in fillings:
                offset = self._offset[hole]
                within = max(0, min(len(filling), len(head) - offset))
                head[offset : offset + within] = filling[:within]
                if within < len(filling):
                    file.seek(offset + within)
                    file.write(filling[within:])
            file.seek(0)
            file.write(head)
            file.flush()
            with ThreadPoolExecutor(1) as disk:
                synced = disk.submit(os.fsync, file.fileno())
                yield
                synced.result()

    def _chunk(self, offset: int) -> bytes:
        return os.pread(self._descriptor, min(_CHUNK, self._length - offset), offset)


class _Spool:
    """Arrays from which copies' images are made, by hole. They end up behind the saved PDF."""

    def __init__(self, pdf: Pdf, folder: Path | None) -> None:
        self._pdf, self._folder = pdf, folder
        self._spans: dict[int, tuple[int, int]] = {}

    @cached_property
    def _file(self) -> IO[bytes]:
        file = TemporaryFile(dir=self._folder)  # noqa: SIM115
        weakref.finalize(self, file.close)
        return file

    def add(self, hole: int, arrays: Mapping[str, np.ndarray]) -> None:
        # NumPy's own format takes as long to read as a JPEG page takes to make.
        heading = json.dumps({name: (own.dtype.str, own.shape) for name, own in arrays.items()})
        plain = b"".join((heading.encode(), b"\n", *(own.tobytes() for own in arrays.values())))
        self.add_sealed(hole, _own_cipher(StreamCipher.of(self._pdf)).seal(0, plain))

    def add_sealed(self, hole: int, sealed: bytes) -> None:
        self._spans[hole] = self._file.tell(), self._file.write(sealed)

    def append_to(self, target: Path, holes: int) -> Ints:
        """(2, holes): where each hole's arrays then lie in the file, and their length or 0."""
        spans = np.zeros((2, holes), np.int64)
        if self._spans:
            with target.open("r+b") as file, self._file:
                file.seek(-64, io.SEEK_END)
                ending = b"\nstartxref" + file.read().rpartition(b"startxref")[2]
                for hole, (offset, length) in self._spans.items():
                    spans[:, hole] = file.tell() + offset, length
                self._file.seek(0)
                shutil.copyfileobj(self._file, file)
                file.write(ending)
        return spans


def _unspooled(sealed: bytes, cipher: StreamCipher) -> Arrays:
    plain, arrays = _own_cipher(cipher).unseal(0, sealed), {}
    at = plain.index(b"\n") + 1
    for name, (kind, shape) in json.loads(plain[:at]).items():
        arrays[name] = np.ndarray(shape, kind, plain, at)
        at += arrays[name].nbytes
    return arrays


def _own_cipher(cipher: StreamCipher) -> StreamCipher:
    """What a password hides stays hidden on the disk, whichever cipher the copy is saved with."""
    if not cipher.file_key:
        return cipher
    return StreamCipher("aesv3", hashlib.sha256(b"spool" + cipher.file_key).digest())


@contextmanager
def _zero_filled(pdf: Pdf, streams: list[tuple[Stream, int]]) -> Iterator[None]:
    """Give each stream so many zero bytes, which qpdf reads from sparse files as it saves."""
    if not streams:
        yield
        return
    with TemporaryDirectory() as folder:
        entries = [dict(stream.stream_dict.items()) for stream, _ in streams]
        objects = {}
        for stream, length in streams:
            with (zeros := Path(folder, str(length))).open("wb") as file:
                file.truncate(length)
            number, generation = stream.objgen
            objects[f"obj:{number} {generation} R"] = {
                "stream": {"datafile": str(zeros), "dict": {}}
            }
        update = json.dumps({"qpdf": [{"jsonversion": 2}, objects]})
        pdf.update_from_qpdf_json(io.BytesIO(update.encode()))
        for (stream, _), own in zip(streams, entries, strict=True):
            for name, value in own.items():
                if name not in ("/Length", "/DL") and value is not None:
                    stream.stream_dict[name] = value
        yield
