"""What sipmark keeps for good: masters and their layouts, found files, reports, replaced copies."""

import hashlib
import os
import re
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from sipmark.errors import UnavailableError
from sipmark.formats import Format
from sipmark.storage import bucket, disk, places

# Folders of the store that may be emptied, and that a backup leaves out.
TRANSIENT = ("incoming", "stencils")
_COPY_NAME = re.compile(r"[0-9a-f]{2}/[0-9a-f]{32}\.pdf")


class Store:
    """Files below one root, local or in S3. `cache` is a local folder that may be emptied."""

    def __init__(self, root: str, cache: Path) -> None:
        self.root = root
        self.cache = cache

    def place(self, *parts: str) -> str:
        return places.join(self.root, *parts)

    def master(self, sha256: str) -> str:
        return self.place("masters", sha256[:2], f"{sha256}.pdf")

    def layout(self, sha256: str, format: Format) -> str:
        return self.place("layouts", sha256[:2], f"{sha256}-v{format.version}.npz")

    def new_copy_place(self) -> str:
        """Its name is random, and so says nothing of the recipient."""
        name = secrets.token_hex(16)
        return self.place("copies", name[:2], f"{name}.pdf")

    def is_copy_place(self, place: str) -> bool:
        return bool(_COPY_NAME.fullmatch(place.removeprefix(self.place("copies", ""))))

    def add_master(self, content: BinaryIO) -> tuple[str, int]:
        """Keep a master, and give its SHA-256 and size. An OSError comes from `content` alone."""
        with self._received(content) as (draft, sha256, size), self._reaching():
            if not self._holds(self.master(sha256), sha256):
                self._move_in(draft, self.master(sha256), replace=True)
        return sha256, size

    def add(self, folder: str, content: BinaryIO, suffix: str = "") -> str:
        """Keep any other file in a folder, such as "found", under its hash. Gives its place."""
        with self._received(content) as (draft, sha256, _), self._reaching():
            place = self.place(folder, sha256[:2], sha256 + suffix)
            self._move_in(draft, place, replace=False)
        return place

    def write(self, place: str, content: bytes, *, replace: bool = False) -> None:
        """Keep bytes at a place in the store. Unless told to replace, the first writer wins."""
        with self._reaching(), self._draft() as draft:
            draft.write_bytes(content)
            self._move_in(draft, place, replace=replace)

    def file(self, place: str) -> Path:
        """A local file with the bytes of a place that never changes, such as a master's."""
        with self._reaching():
            if not places.is_remote(place):
                Path(place).stat()
                return Path(place)
            cached = self.cache / places.name(place)
            with suppress(FileNotFoundError):
                os.utime(cached)
                return cached
            with self._draft() as draft:
                bucket.download(place, draft)
                disk.sync([draft])
                return draft.replace(cached)

    @staticmethod
    def _holds(place: str, sha256: str) -> bool:
        # A local file is cheap to check, so marking a title again repairs its stored master.
        return places.exists(place) and (places.is_remote(place) or places.sha256(place) == sha256)

    @contextmanager
    def _draft(self) -> Iterator[Path]:
        folder = self.cache if places.is_remote(self.root) else Path(self.root, "incoming")
        with self._reaching():
            folder.mkdir(parents=True, exist_ok=True)
        with disk.draft_in(folder) as draft:
            yield draft

    @contextmanager
    def _received(self, content: BinaryIO) -> Iterator[tuple[Path, str, int]]:
        # Hashing the very bytes that are kept holds even if the source changes meanwhile.
        digest, size = hashlib.sha256(), 0
        with self._draft() as draft:
            with self._reaching():
                draft.touch()
            while block := content.read(1 << 22):
                digest.update(block)
                with self._reaching(), draft.open("ab") as file:
                    size += file.write(block)
            yield draft, digest.hexdigest(), size

    @staticmethod
    def _move_in(draft: Path, place: str, *, replace: bool) -> None:
        if places.is_remote(place):
            bucket.upload(draft, place, replace=replace)
            return
        changed = disk.make_folder(Path(place).parent)
        disk.sync([draft])
        places.move_in(draft, place, replace=replace)
        disk.sync(changed)

    @contextmanager
    def _reaching(self) -> Iterator[None]:
        try:
            yield
        except FileNotFoundError as error:
            raise UnavailableError(
                f"The store lacks {error.filename}",
                "Check SIPMARK_HOME and SIPMARK_STORE, or run `sipmark audit --repair`.",
            ) from error
        except OSError as error:
            raise UnavailableError(
                f"Cannot use the store at {self.root}: {error.strerror or error}",
                "Free some space or mend its permissions, then try again.",
            ) from error
