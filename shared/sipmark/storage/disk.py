"""Local files that appear whole or not at all, and stay after a power cut."""

import errno
import os
import secrets
import stat
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

# What FAT, SMB and some FUSE mounts answer when asked for a hard link.
_NO_LINKS = {errno.EPERM, errno.EOPNOTSUPP, errno.ENOTSUP, errno.ENOSYS, errno.EMLINK}


def open_regular(path: Path) -> BinaryIO:
    """Open a file to read. A pipe or device, which may never end, is turned away."""
    descriptor = os.open(path, os.O_RDONLY | os.O_NONBLOCK)
    if not stat.S_ISREG(os.fstat(descriptor).st_mode):
        os.close(descriptor)
        raise OSError(errno.EINVAL, "Not a regular file", str(path))
    return os.fdopen(descriptor, "rb")


def make_folder(folder: Path) -> set[Path]:
    """Make a folder, and say which folders must be synced for a new file in it to last."""
    if folder.is_dir():
        return {folder}
    changed = make_folder(folder.parent)
    folder.mkdir(exist_ok=True)
    return changed | {folder}


def sync(paths: Iterable[Path]) -> None:
    for path in paths:
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        except OSError as error:
            if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # some mounts sync no folders
                raise
        finally:
            os.close(descriptor)


def rename_if_free(draft: Path, target: Path) -> bool:
    """Give a finished file its name, unless another file has it. The draft then stays."""
    try:
        os.link(draft, target)  # unlike a rename, this never replaces
    except FileExistsError:
        return False
    except OSError as error:
        if error.errno not in _NO_LINKS:
            raise
        if os.path.lexists(target):
            return False
        draft.rename(target)
    discard(draft)
    return True


def discard(path: Path) -> None:
    with suppress(OSError):
        path.unlink()


@contextmanager
def draft_in(folder: Path) -> Iterator[Path]:
    """A free name in the folder. Whatever still has that name at the end is removed."""
    draft = folder / f".{secrets.token_hex(8)}.part"
    try:
        yield draft
    finally:
        discard(draft)


def write(target: Path, content: bytes, *, mode: int = 0o666) -> None:
    """Write or replace a small file."""
    changed = make_folder(target.parent)
    with draft_in(target.parent) as draft:
        with os.fdopen(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "wb") as file:
            file.write(content)
        sync([draft])
        draft.replace(target)
    sync(changed)
