"""Private folders for work in progress, which a later run removes if their process is killed.

They may hold keys, names and found files. Each has a lock file, which the system unlocks when the
process ends in any way, so a folder that is still in use is never swept.
"""

import fcntl
import os
import re
import secrets
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

_NAME = re.compile(r"\.sipmark-[0-9a-f]{16}\.scratch")
_LOCK = ".lock"


@contextmanager
def scratch_folder(parent: Path | None = None, *, noted_in: Path | None = None) -> Iterator[Path]:
    """A folder in `parent`, or else among the temporary files, for the length of the block.

    A sweep of `noted_in` finds it too, by a link there.
    """
    with ExitStack() as undo:
        while True:
            folder = (
                parent or _temporary()
            ).absolute() / f".sipmark-{secrets.token_hex(8)}.scratch"
            undo.callback(shutil.rmtree, folder, ignore_errors=True)
            folder.mkdir(mode=0o700)
            try:
                undo.enter_context(_locked(folder))
            except (BlockingIOError, FileNotFoundError):
                continue  # a sweep came between the making and the locking
            except OSError:
                pass  # a file system without locks, where nothing is swept either
            break
        if noted_in:
            with suppress(OSError):
                (note := noted_in / folder.name).symlink_to(folder)
                undo.callback(note.unlink, missing_ok=True)
        (work := folder / "work").mkdir()
        undo.callback(shutil.rmtree, work, ignore_errors=True)  # while it is locked and noted
        yield work


def sweep(parent: Path | None = None) -> None:
    """Remove this user's folders there, or among the temporary files, that no process is using."""
    with suppress(OSError), os.scandir(parent or _temporary()) as entries:
        for path in [Path(entry) for entry in entries if _NAME.fullmatch(entry.name)]:
            with suppress(OSError):  # it is in use, or another sweep was quicker
                _remove(path)


def _remove(path: Path) -> None:
    if path.lstat().st_uid != os.geteuid():
        return
    if path.is_symlink():
        if (folder := path.readlink()).name == path.name and not folder.is_symlink():
            with suppress(FileNotFoundError):
                _remove(folder)
            path.unlink()
    else:
        with _locked(path):
            shutil.rmtree(path, ignore_errors=True)
        shutil.rmtree(path, ignore_errors=True)  # NFS keeps a trace of the lock while it is open


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    lock = os.open(folder / _LOCK, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o600)
    try:
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        if not os.path.samestat(os.fstat(lock), (folder / _LOCK).stat()):
            raise BlockingIOError
        yield
    finally:
        os.close(lock)


def _temporary() -> Path:
    return Path(tempfile.gettempdir())
