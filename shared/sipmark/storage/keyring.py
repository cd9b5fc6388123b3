"""The marking keys, one to a file that only its owner may read. The ledger says which is in use."""

import hashlib
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from sipmark.codec.key import Key
from sipmark.errors import UnavailableError
from sipmark.storage import disk


class Keyring:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._read: dict[str, Key] = {}

    def ids(self) -> list[str]:
        return sorted(file.stem for file in self.folder.glob("*.key"))

    def path(self, key_id: str) -> Path:
        return self.folder / f"{key_id}.key"

    def sealed_note(self, key_id: str) -> Path:
        """An empty file, there once no record of this key may be sealed late unasked."""
        return self.folder / f"{key_id}.sealed"

    def discard_sealed_notes(self) -> None:
        for key_id in self.ids():
            disk.discard(self.sealed_note(key_id))

    def log_note(self, ledger: str) -> Path:
        """The latest checkpoint that this home made of the ledger with this name, or an empty file.

        It is out of the reach of whoever can only write to the ledger.
        """
        name = hashlib.sha256(ledger.encode(errors="replace")).hexdigest()[:16]
        return self.folder.with_name(f"checkpoint-{name}.txt")

    def readable(self) -> Iterator[Key]:
        for key_id in self.ids():
            with suppress(UnavailableError):
                yield self.get(key_id)

    def create(self) -> Key:
        """Make a new key. It is on disk before anything can be marked with it."""
        key = Key.generate()
        try:
            self.folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            disk.write(self.path(key.id), f"{key.secret.hex()}\n".encode(), mode=0o600)
        except OSError as error:
            raise UnavailableError(
                f"Cannot write a key in {self.folder}: {error.strerror}",
                "Set SIPMARK_HOME to a folder that you can write to.",
            ) from error
        return key

    def get(self, key_id: str) -> Key:
        if key_id not in self._read:
            self._read[key_id] = self._load(key_id)
        return self._read[key_id]

    def _load(self, key_id: str) -> Key:
        path = self.path(key_id)
        remedy = "Restore that file from a backup, or set SIPMARK_HOME to the home that holds it."
        try:
            key = Key(bytes.fromhex(path.read_text(encoding="ascii")))
        except OSError as error:
            cause = f"Cannot read the ledger's key {path}: {error.strerror}"
            raise UnavailableError(cause, remedy) from error
        except ValueError:
            raise UnavailableError(f"The key file {path} is damaged", remedy) from None
        if key.id != key_id:
            raise UnavailableError(f"{path} is not the key that the ledger expects", remedy)
        return key
