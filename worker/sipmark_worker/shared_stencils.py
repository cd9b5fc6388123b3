"""Stencils in the store, so that a master is prepared once for all machines.

Each is encrypted and authenticated under a marking key. So whoever can read the store learns
nothing of a locked master, and whoever can write to it cannot put other content into copies.
The file is the key's id and a line feed, a nonce, the stencil in AES-GCM, and the tag.
"""

import logging
import os
import time
from contextlib import suppress
from pathlib import Path

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

from sipmark.app.system import System
from sipmark.errors import UnavailableError
from sipmark.ledger import keys
from sipmark.storage import disk, places

log = logging.getLogger(__name__)

_NONCE, _TAG = 12, 16  # bytes, as is usual for AES-GCM
_BLOCK = 4 << 20  # so that a large stencil is never in memory whole
_TRIM_SECONDS = 60  # trimming lists the whole folder, so it is not done for each stencil


class SharedStencils:
    """Each method takes the stencil's path in the local cache. If sharing fails, work goes on."""

    def __init__(self, system: System) -> None:
        self._system, self._folder = system, system.store.place("stencils")
        self._most_bytes = system.settings.cache_mb << 20
        # Workers that share a store in the home share its cache too.
        self._wanted = self._most_bytes and not Path(self._folder).is_relative_to(
            system.settings.home
        )
        self._trim_at = 0.0

    def fetch(self, stencil: Path) -> bool:
        """Bring it into the cache. False if the store has none that is sound."""
        if not self._wanted:
            return False
        try:
            with (
                places.local_file(self._place(stencil)) as shared,
                disk.draft_in(stencil.parent) as draft,
            ):
                self._decrypt(shared, draft, stencil.name)
                draft.replace(stencil)
        except (OSError, UnavailableError, InvalidTag, ValueError) as error:
            if not isinstance(error, FileNotFoundError):
                log.warning("The store's stencil cannot be used: %r", error)
            return False
        return True

    def publish(self, stencil: Path) -> None:
        if not self._wanted:
            return
        try:
            if stencil.stat().st_size < self._most_bytes:
                with disk.draft_in(stencil.parent) as draft:
                    self._encrypt(stencil, draft)
                    places.put(draft, self._place(stencil), replace=True)
                self._trim()
        except (OSError, UnavailableError) as error:
            log.warning("A stencil cannot be shared through the store: %s", error)

    def discard(self, stencil: Path) -> None:
        if self._wanted:
            with suppress(OSError, UnavailableError):
                places.remove(self._place(stencil))

    def _place(self, stencil: Path) -> str:
        return places.join(self._folder, stencil.name)

    def _trim(self) -> None:
        """Remove the oldest. A machine that still wants one prepares it again."""
        if time.monotonic() >= self._trim_at:
            self._trim_at = time.monotonic() + _TRIM_SECONDS
            room = self._most_bytes
            for _, size, place in sorted(places.dated_files(self._folder), reverse=True):
                if (room := room - size) < 0:
                    places.remove(place)

    def _cipher(self, key_id: str, name: str, mode: modes.GCM) -> Cipher[modes.GCM]:
        """With a secret for this name alone, so that no stencil can stand in for another."""
        secret = self._system.keyring.get(key_id).draw(f"shared stencil {name}", 0, 32)
        return Cipher(algorithms.AES(secret), mode)

    def _encrypt(self, stencil: Path, target: Path) -> None:
        with self._system.ledger.read() as db:
            key_id, nonce = str(keys.current(db)), os.urandom(_NONCE)
        encryptor = self._cipher(key_id, stencil.name, modes.GCM(nonce)).encryptor()
        with stencil.open("rb") as plain, target.open("wb") as file:
            file.write(f"{key_id}\n".encode() + nonce)
            while block := plain.read(_BLOCK):
                file.write(encryptor.update(block))
            file.write(encryptor.finalize() + encryptor.tag)

    def _decrypt(self, shared: Path, target: Path, name: str) -> None:
        with shared.open("rb") as file, target.open("wb") as plain:
            key_id, nonce = file.readline(80).strip().decode(), file.read(_NONCE)
            if key_id not in self._system.keyring.ids():
                raise ValueError("its key is not in this home")
            decryptor = self._cipher(key_id, name, modes.GCM(nonce)).decryptor()
            end = os.fstat(file.fileno()).st_size - _TAG
            for offset in range(file.tell(), end, _BLOCK):
                plain.write(decryptor.update(file.read(min(_BLOCK, end - offset))))
            plain.write(decryptor.finalize_with_tag(file.read()))
