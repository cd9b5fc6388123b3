"""A place is an absolute local path or an s3:// URL, as text. These functions take either.

A missing or forbidden file is an OSError. A bucket out of reach is an UnavailableError.
"""

import errno
import hashlib
import os
import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import lru_cache
from pathlib import Path
from typing import BinaryIO
from urllib.parse import unquote, urlsplit

from sipmark.errors import UsageError
from sipmark.scratch import scratch_folder
from sipmark.storage import bucket, disk

# What a download holds in memory, and asks of a bucket, at once. A round number, not measured.
_PIECE_BYTES = 4 << 20
# Each stalled download holds one. A bucket's are larger, as each takes a request. By judgement.
_SMALL_PIECE_BYTES, _SMALL_REMOTE_PIECE_BYTES = 64 << 10, 512 << 10


def is_remote(place: str) -> bool:
    return place.startswith(bucket.SCHEME)


def locate(given: str | Path) -> str:
    """The place that a user means. Links are left as they are."""
    text = str(given)
    if not text or "\0" in text:
        raise UsageError(f"{text!r} is not a path", "Give a local path or an s3:// URL.")
    if is_remote(text):
        return text.rstrip("/")
    if text.startswith("file://"):
        text = unquote(urlsplit(text).path)
    elif scheme := re.match(r"[A-Za-z][\w+]+://", text):
        raise UsageError(f"{scheme[0]} is not supported", "Give a local path or an s3:// URL.")
    path = Path(text).absolute()
    # Only the file system knows where ".." leads after a link.
    return os.path.realpath(path) if ".." in path.parts else str(path)


def join(place: str, *parts: str) -> str:
    return "/".join([place.rstrip("/"), *parts])


def name(place: str) -> str:
    return place.rpartition("/")[2]


def exists(place: str) -> bool:
    return bucket.kind(place) is not None if is_remote(place) else os.path.lexists(place)


def is_folder(place: str) -> bool:
    if is_remote(place):
        return bucket.kind(place) == "directory"
    return os.path.isdir(place)  # noqa: PTH112 (Path's raises on a name that is too long)


def children(folder: str) -> list[tuple[str, bool]]:
    """The names in a folder, in order, each with whether it is a folder itself."""
    if is_remote(folder):
        return sorted(bucket.children(folder))
    with os.scandir(folder) as entries:
        return sorted((entry.name, is_folder(entry.path)) for entry in entries)


def dated_files(folder: str) -> list[tuple[float, int, str]]:
    """The time of writing, the size and the place of each file in a folder, if there is one."""
    if is_remote(folder):
        return bucket.dated_objects(folder)
    files = []
    with suppress(OSError), os.scandir(folder) as entries:
        for entry in entries:
            with suppress(FileNotFoundError):
                files.append((entry.stat().st_mtime, entry.stat().st_size, entry.path))
    return files


@contextmanager
def local_file(place: str) -> Iterator[Path]:
    """The file itself, or a download of it that lasts for the block."""
    if not is_remote(place):
        disk.open_regular(Path(place)).close()
    # PDF libraries take only paths that are UTF-8, so any other is reached through a link.
    plain = place.encode(errors="replace").decode()
    if plain == place and not is_remote(place):
        yield Path(place)
        return
    with scratch_folder() as folder:
        file = Path(folder, name(plain)[-60:].lstrip(".") or "object")
        if is_remote(place):
            bucket.download(place, file)
        else:
            file.symlink_to(place)
        yield file


def sha256(place: str | Path) -> str:
    with local_file(str(place)) as path, path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def move_in(draft: Path, place: str, *, replace: bool) -> bool:
    """Give a finished file its place, all at once. False if that is taken.

    Syncing a local file and its folder is left to the caller, as is any draft that remains.
    """
    if is_remote(place):
        return bucket.upload(draft, place, replace=replace)
    if not replace:
        return disk.rename_if_free(draft, Path(place))
    draft.replace(place)
    return True


def put(file: Path, place: str, *, replace: bool = False, private: bool = False) -> bool:
    """Copy a local file to a place, whole and durably. False if the place is taken.

    A private file on a disk is never readable by anyone but its owner.
    """
    if is_remote(place):
        return bucket.upload(file, place, replace=replace)
    target = Path(place)
    changed = disk.make_folder(target.parent)
    with disk.draft_in(target.parent) as draft:
        draft.touch(0o600 if private else 0o666)
        shutil.copyfile(file, draft)
        disk.sync([draft])
        if not move_in(draft, place, replace=replace):
            return False
    disk.sync(changed)
    return True


def remove(place: str) -> None:
    if is_remote(place):
        bucket.remove(place)
    else:
        Path(place).unlink(missing_ok=True)


def draft_of(output: str, job: int, claim: int, cache: Path) -> Path:
    """Where a copy is written before it gets its name, so that others can clear up after a crash.

    Each claim has its own draft, so a worker that wakes late spoils nothing.
    """
    folder = cache if is_remote(output) else Path(output).parent
    stem = hashlib.sha256(output.encode()).hexdigest()[:12]
    return folder / f".{stem}-{job}-{claim}.part"


def discard_drafts(output: str | None, job: int, claims: int, cache: Path) -> None:
    if output:
        for claim in range(1, claims + 1):
            disk.discard(draft_of(output, job, claim, cache))


@dataclass(frozen=True)
class FileVersion:
    """A file as it was at one moment, of which a resumed download reads a part.

    Reading raises OSError once the file is another.
    """

    place: str
    size: int
    modified: datetime
    tag: str  # changes whenever the content may have

    def read(
        self, start: int = 0, stop: int | None = None, *, slowly: bool = False
    ) -> Iterator[bytes]:
        """The bytes from `start` to before `stop`, in pieces. No others are fetched.

        `slowly` is for a reader that may hold each piece for long, and gives small ones.
        """
        small = _SMALL_REMOTE_PIECE_BYTES if is_remote(self.place) else _SMALL_PIECE_BYTES
        step = small if slowly else _PIECE_BYTES
        stop = self.size if stop is None else min(stop, self.size)
        for offset in range(start, stop, step):
            if not (piece := self._piece(offset, min(offset + step, stop))):
                raise OSError(errno.ESTALE, "It has changed while it was read", self.place)
            yield piece

    def sha256(self) -> str:
        """The whole file is read for this once, and not for each range."""
        return _version_sha256(self)

    def _piece(self, start: int, stop: int) -> bytes | None:
        if is_remote(self.place):
            return bucket.read(self.place, self.tag, start, stop)
        with disk.open_regular(Path(self.place)) as file:
            file.seek(start)
            piece = file.read(stop - start)
            return piece if _local_version(self.place, file) == self else None


def current_version(place: str) -> FileVersion:
    if is_remote(place):
        return FileVersion(place, *bucket.state(place))
    with disk.open_regular(Path(place)) as file:
        return _local_version(place, file)


def _local_version(place: str, file: BinaryIO) -> FileVersion:
    state = os.fstat(file.fileno())
    modified = datetime.fromtimestamp(state.st_mtime, UTC)
    return FileVersion(place, state.st_size, modified, f"{state.st_ino}-{state.st_ctime_ns}")


@lru_cache(maxsize=1024)
def _version_sha256(version: FileVersion) -> str:
    digest = hashlib.sha256()
    for piece in version.read():
        digest.update(piece)
    return digest.hexdigest()
