"""The backup file: a ZIP archive that later releases must go on reading.

ledger.sqlite3    the ledger, whatever database it came from; migrations bring it up to date
keys/…, store/…   every file of the two folders
backup.json       {"format": 1, "created_at": …, "sha256": {each member above: its hash}}
"""

import hashlib
import json
import os
import shutil
import time
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO
from zipfile import ZIP_DEFLATED, ZIP_STORED, BadZipFile, ZipFile, ZipInfo

from sipmark.errors import RefusedError

FORMAT = 1
LEDGER, KEYS, STORE = "ledger.sqlite3", "keys/", "store/"
_MANIFEST = "backup.json"
_BLOCK = 1 << 20
_UNREADABLE = (BadZipFile, zlib.error, EOFError, KeyError, TypeError, ValueError, RuntimeError)


def is_member_name(name: str) -> bool:
    """Whether the name leads to a place inside the keys or the store, and is not a way out."""
    parts = name.split("/")
    inside = name.startswith((KEYS, STORE)) and not {"", ".", ".."}.intersection(parts)
    plain = "\0" not in name and name == name.encode(errors="replace").decode()
    return name == LEDGER or (inside and plain)


def create_private(path: Path) -> IO[bytes]:
    return os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb")


class Writer:
    def __init__(self, archive: ZipFile) -> None:
        self._archive = archive
        self.hashes: dict[str, str] = {}

    def add(self, name: str, content: IO[bytes]) -> None:
        member, digest = _member(name), hashlib.sha256()
        with self._archive.open(member, "w", force_zip64=True) as target:
            while block := content.read(_BLOCK):
                digest.update(block)
                target.write(block)
        self.hashes[name] = digest.hexdigest()


@contextmanager
def writing(path: Path, created_at: str) -> Iterator[Writer]:
    with create_private(path) as file, ZipFile(file, "w") as archive:
        yield (writer := Writer(archive))
        manifest = {"format": FORMAT, "created_at": created_at, "sha256": writer.hashes}
        archive.writestr(_member(_MANIFEST), json.dumps(manifest, indent=1))


def _member(name: str) -> ZipInfo:
    member = ZipInfo(name, time.localtime()[:6])
    member.external_attr = 0o100600 << 16  # private too if another program unpacks it
    member.compress_type = ZIP_STORED if name.endswith((".pdf", ".npz")) else ZIP_DEFLATED
    return member


class Reader:
    def __init__(self, archive: ZipFile) -> None:
        self._archive = archive
        manifest = json.loads(archive.read(_MANIFEST))
        if manifest["format"] > FORMAT:
            raise RefusedError("A later release of sipmark made this backup", "Upgrade sipmark.")
        self.created_at: str = manifest["created_at"]
        self.hashes: dict[str, str] = dict(manifest["sha256"])

    def verify(self) -> None:
        for name in dict.fromkeys([LEDGER, *self.hashes]):
            if not is_member_name(name):
                raise ValueError(f"it names {name!r}, which is outside the keys and the store")
            with self._archive.open(name) as content:
                digest = hashlib.file_digest(content, "sha256")  # type: ignore[call-overload]
            if digest.hexdigest() != self.hashes[name]:
                raise ValueError(f"{name} has changed")

    def below(self, folder: str) -> dict[str, str]:
        """The members' names, by their paths within the keys or the store."""
        return {name.removeprefix(folder): name for name in self.hashes if name.startswith(folder)}

    def unpack(self, name: str, file: Path) -> None:
        with self._archive.open(name) as content, create_private(file) as target:
            shutil.copyfileobj(content, target, _BLOCK)


@contextmanager
def verified(path: Path) -> Iterator[Reader]:
    """A backup whose every name and byte has been checked."""
    with path.open("rb") as file:
        try:
            (reader := Reader(ZipFile(file))).verify()
        except _UNREADABLE as error:
            cause = f"{path} is damaged, or is not a backup of sipmark: {error}"
            raise RefusedError(cause, "Use another backup.") from error
        yield reader
