"""The ledger, keyring and store, as tracing wants to see them."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache
from pathlib import Path

from sqlalchemy import select

from sipmark.codec.key import Key
from sipmark.ledger.database import Ledger
from sipmark.ledger.models.provenance import Copy, Master
from sipmark.ledger.provenance import keys, masters
from sipmark.methods.formats import METHODS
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
        self._layouts = lru_cache(maxsize=4)(self._load_layout)

    def keys(self) -> Sequence[Key]:
        if self._keys is None:
            with self.ledger.read() as db:
                self._keys = [self._keyring.get(key_id) for key_id in keys.all_ids(db)]
        return self._keys

    def refresh(self) -> None:
        """Notice keys that were added since the last look."""
        self._keys = None

    def postings(self, fingerprints: Sequence[int]) -> Iterable[Posting]:
        with self.ledger.read() as db:
            return [Posting(*row) for row in masters.postings(db, fingerprints)]

    def layout(self, master: str) -> Layout:
        return self._layouts(master)

    def _load_layout(self, master: str) -> Layout:
        return Layout.from_bytes(self._store.file(self._store.layout(master)).read_bytes())

    def master_file(self, master: str) -> Path:
        return self._store.file(self._store.master(master))

    def numbers(self, master: str) -> Mapping[str, Sequence[int]]:
        query = select(Copy.key_id, Copy.number).join(Master).where(Master.sha256 == master)
        by_key = defaultdict(list)
        with self.ledger.read() as db:
            for key_id, number in db.execute(query.order_by(Copy.id)):
                if number is not None:
                    by_key[key_id].append(number)
        return dict(by_key)

    def copy(self, number: int) -> IssuedCopy | None:
        if not 0 < number < 2**63:
            return None
        query = select(Master.sha256, Copy.key_id, Copy.methods, Copy.asked_methods).join(Master)
        with self.ledger.read() as db:
            row = db.execute(query.where(Copy.number == int(number))).first()
        if row is None:
            return None
        methods = row.methods or row.asked_methods or METHODS
        return IssuedCopy(number, row.sha256, row.key_id, methods)
