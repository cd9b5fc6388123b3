"""The ledger, keyring and store, as tracing wants to see them."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from pathlib import Path

from sipmark.codec.key import Key
from sipmark.formats import FORMATS, Format
from sipmark.ledger import inheritance, keys, masters, page_index, seals, titles
from sipmark.ledger.database import Ledger
from sipmark.storage.keyring import Keyring
from sipmark.storage.store import Store
from sipmark.survey.layout import Layout
from sipmark.tracing.catalogue import History, IssuedCopy, MasterPage, Posting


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


class LedgerHistory(History):
    """The ledger as the memory of traces: what they have found out about the masters."""

    def __init__(self, catalogue: LedgerCatalogue) -> None:
        self._catalogue, self._ledger = catalogue, catalogue.ledger

    def first_edition(self, master: str) -> str:
        with self._ledger.read() as db:
            return titles.first_edition(db, master)

    def may_carry(self, master: str, number: int) -> bool:
        with self._ledger.read() as db:
            return inheritance.came_later(db, master, number)

    def unsearched(self, number: int) -> Sequence[str]:
        with self._ledger.read() as db:
            return inheritance.unsearched(db, number)

    def next_page(self, master: str) -> int | None:
        with self._ledger.read() as db:
            return inheritance.next_page(db, master)

    def keep_search(
        self, master: str, next_page: int | None, found: Iterable[tuple[int, MasterPage]]
    ) -> None:
        with self._ledger.write(alone="searches") as db:
            inheritance.record_search(db, master, next_page, found)

    def reproductions(self, master: str) -> Mapping[int, Collection[MasterPage]]:
        by_page = defaultdict(list)
        with self._ledger.read() as db:
            for shown, other, page in inheritance.reproductions(db, master):
                by_page[shown].append(MasterPage(other, page))
        return by_page

    def scores(self, number: int) -> Mapping[MasterPage, float]:
        """A score that was changed in the ledger is left out, and so is measured again."""
        with self._ledger.read() as db:
            rows = inheritance.scores(db, number)
        return {
            MasterPage(master, page): score
            for master, page, score, seal in rows
            if seal == self._seal(number, MasterPage(master, page), score)
        }

    def keep_scores(self, number: int, scores: Mapping[MasterPage, float]) -> None:
        sealed = {page: (score, self._seal(number, page, score)) for page, score in scores.items()}
        if sealed:
            with self._ledger.write(alone="searches") as db:
                inheritance.record_scores(db, number, sealed)

    def _seal(self, number: int, page: MasterPage, score: float) -> bytes:
        oldest = self._catalogue.keys()[-1]
        return oldest.draw(f"score {page.master} {page.page} {score!r}", number, 16)
