"""The ledger, keyring and store, as tracing wants to see them."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from pathlib import Path

from sipmark.codec.key import Key
from sipmark.ledger.database import Ledger
from sipmark.ledger.provenance import keys, masters, page_index, seals
from sipmark.methods.formats import FORMATS, Format
from sipmark.pdf.layout import Layout
from sipmark.runtime.keyring import Keyring
from sipmark.storage.store import Store
from sipmark.tracing.catalogue import IssuedCopy, Posting


class LedgerCatalogue:
    """A copy counts from the moment it is ordered: its worker may die just after writing it."""

    def __init__(self, ledger: Ledger, keyring: Keyring, store: Store) -> None:
        self.ledger = ledger
        self._keyring = keyring
        self._store = store
        self._keys: list[Key] | None = None
        self._layout = lru_cache(maxsize=4)(self._load_layout)
        self._formats = lru_cache(maxsize=1024)(self._prepared_formats)

    def keys(self) -> Sequence[Key]:
        if self._keys is None:
            with self.ledger.read() as db:
                self._keys = [self._keyring.get(key_id) for key_id in keys.all_ids(db)]
        return self._keys

    def refresh(self) -> None:
        """Notice keys and layouts that were added since the last look."""
        self._keys = None
        self._formats.cache_clear()

    def formats(self) -> Sequence[Format]:
        return list(FORMATS.values())

    def postings(self, fingerprints: Sequence[int]) -> Iterable[Posting]:
        with self.ledger.read() as db:
            return [Posting(*row) for row in page_index.postings(db, fingerprints)]

    def layouts(self, master: str) -> Mapping[Format, Layout]:
        return {format: self._layout(master, format) for format in self._formats(master)}

    def _prepared_formats(self, master: str) -> Sequence[Format]:
        with self.ledger.read() as db:
            return masters.prepared_formats(db, master)

    def _load_layout(self, master: str, format: Format) -> Layout:
        return Layout.from_bytes(self._store.file(self._store.layout(master, format)).read_bytes())

    def master_file(self, master: str) -> Path:
        return self._store.file(self._store.master(master))

    def numbers(self, master: str, format: Format) -> Mapping[str, Sequence[int]]:
        with self.ledger.read() as db:
            return masters.copy_numbers(db, master, format)

    def copy(self, number: int) -> IssuedCopy | None:
        with self.ledger.read() as db:
            copy = masters.issued_copy(db, int(number)) if 0 < number < 2**63 else None
            return copy and replace(copy, fault=seals.fault(db, self._keyring, copy.number))
