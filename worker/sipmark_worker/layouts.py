"""Stored layouts, checked before a copy is made from one or is read by one."""

from functools import lru_cache

from sipmark.app.sealing import seal_layout
from sipmark.app.system import System
from sipmark.errors import SipmarkError
from sipmark.evidence.layouts import layout_digest
from sipmark.formats import Format
from sipmark.ledger import masters
from sipmark.storage import disk, places
from sipmark.storage.places import FileVersion, current_version
from sipmark.survey.layout import Layout
from sipmark.survey.stored import sound_layout

_KEPT = 4  # as many as stencils are kept open


class DamagedLayoutError(SipmarkError):
    def __init__(self, place: str) -> None:
        super().__init__(
            f"The layout {place} is missing or damaged, and copies are traced by it",
            "Run `sipmark audit --repair`, then `sipmark retry`.",
        )


class Layouts:
    def __init__(self, system: System) -> None:
        self._system = system
        # The store is asked once in a bundle, and a file is read again only if it has changed.
        self.get = lru_cache(_KEPT)(self.check)
        self._read = lru_cache(_KEPT)(self._read_version)
        self.seal = lru_cache(_KEPT)(self._seal)

    def refresh(self) -> None:
        self.get.cache_clear()

    def check(self, master: str, format: Format) -> Layout:
        place = self._system.store.layout(master, format)
        try:
            return self._read(current_version(place), master, format)
        except (FileNotFoundError, NotADirectoryError):
            raise DamagedLayoutError(place) from None
        except OSError as error:
            cause = f"Cannot read the layout {place}: {error.strerror}"
            raise SipmarkError(cause, "Check the store, then run `sipmark retry`.") from error

    def is_sound(self, master: str, format: Format) -> bool:
        """By its bytes as they are now, since a failing disk changes no file's date."""
        self._read.cache_clear()
        try:
            self.check(master, format)
        except DamagedLayoutError:
            return False
        return True

    def add(self, master: str, format: Format, layout: Layout) -> Layout:
        """Store a master's first layout. Gives the one that counts: another may have come first."""
        self._system.store.write(self._system.store.layout(master, format), layout.to_bytes())
        try:
            return self.check(master, format)
        except DamagedLayoutError:
            self.restore(master, format, layout)
            return layout

    def restore(self, master: str, format: Format, layout: Layout) -> None:
        """Replace a damaged one, but never by one that numbers the gaps otherwise."""
        if self._digest(master, format) not in (None, layout.digest):
            raise SipmarkError(
                "This release finds other gaps in the master than its copies have",
                "Restore the store's layouts from a backup.",
            )
        store = self._system.store
        store.write(place := store.layout(master, format), layout.to_bytes(), replace=True)
        disk.discard(store.cache / places.name(place))
        self.refresh()
        self._seal(master, format)  # another platform may have rounded the words' places otherwise

    def _seal(self, master: str, format: Format) -> None:
        digest = layout_digest(master, format.version, self.get(master, format))
        seal_layout(self._system.ledger, self._system.keyring, digest)

    def _read_version(self, version: FileVersion, master: str, format: Format) -> Layout:
        layout = sound_layout(b"".join(version.read()), self._digest(master, format))
        if layout is None:
            raise DamagedLayoutError(version.place)
        return layout

    def _digest(self, master: str, format: Format) -> bytes | None:
        with self._system.ledger.read() as db:
            return masters.layout_digest(db, master, format)
