"""What a template needs for holes as large as images, without holding any of them in memory."""

import hashlib
import io
import json
import shutil
import weakref
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from tempfile import TemporaryDirectory, TemporaryFile
from typing import IO

import numpy as np
from pikepdf import Pdf, Stream

from sipmark.arrays import Ints
from sipmark.pdf.cipher import StreamCipher

Arrays = dict[str, np.ndarray]


class Spool:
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
        sealed = _own_cipher(StreamCipher.of(self._pdf)).seal(0, plain)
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


def unspooled(sealed: bytes, cipher: StreamCipher) -> Arrays:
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
def zero_filled(pdf: Pdf, streams: list[tuple[Stream, int]]) -> Iterator[None]:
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
