"""Reading parts of one version of a file, local or in S3, as a resumed download does."""

import errno
import hashlib
import os
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import lru_cache
from pathlib import Path
from typing import BinaryIO

from sipmark.storage import bucket, disk, places

_PIECE = 4 << 20


@dataclass(frozen=True)
class FileVersion:
    """A file as it was at one moment. Reading raises OSError once the file is another."""

    place: str
    size: int
    modified: datetime
    tag: str  # changes whenever the content may have

    def read(self, start: int = 0, stop: int | None = None) -> Iterator[bytes]:
        """The bytes from `start` to before `stop`, in pieces. No others are fetched."""
        stop = self.size if stop is None else min(stop, self.size)
        for offset in range(start, stop, _PIECE):
            if not (piece := self._piece(offset, min(offset + _PIECE, stop))):
                raise OSError(errno.ESTALE, "It has changed while it was read", self.place)
            yield piece

    def sha256(self) -> str:
        """The whole file is read for this once, and not for each range."""
        return _sha256(self)

    def _piece(self, start: int, stop: int) -> bytes | None:
        if places.is_remote(self.place):
            return bucket.read(self.place, self.tag, start, stop)
        with disk.open_regular(Path(self.place)) as file:
            file.seek(start)
            piece = file.read(stop - start)
            return piece if _local_version(self.place, file) == self else None


def current_version(place: str) -> FileVersion:
    if places.is_remote(place):
        return FileVersion(place, *bucket.state(place))
    with disk.open_regular(Path(place)) as file:
        return _local_version(place, file)


def _local_version(place: str, file: BinaryIO) -> FileVersion:
    state = os.fstat(file.fileno())
    modified = datetime.fromtimestamp(state.st_mtime, UTC)
    return FileVersion(place, state.st_size, modified, f"{state.st_ino}-{state.st_ctime_ns}")


@lru_cache(maxsize=1024)
def _sha256(version: FileVersion) -> str:
    digest = hashlib.sha256()
    for piece in version.read():
        digest.update(piece)
    return digest.hexdigest()
