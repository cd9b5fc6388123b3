"""The ledger, keyring and store, as tracing wants to see them."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from pathlib import Path

from cachetools import LRUCache

from sipmark.codec.key import Key
from sipmark.errors import UnavailableError
from sipmark.formats import FORMATS, Format
from sipmark.ledger import inheritance, keys, masters, omissions, page_index, seals, titles
from sipmark.ledger.database import Ledger
from sipmark.storage import disk
from sipmark.storage.keyring import Keyring
from sipmark.storage.store import Store
from sipmark.survey.layout import Layout
from sipmark.tracing.catalogue import History, IssuedCopy, LostFileError, MasterPage, Posting

# Of layouts in memory: a book of 500 pages has about 6 MB, and a page may be in many editions.
_KEPT_BYTES = 256 << 20
_FEWEST_KEPT = 4  # masters, however large
_LOST_LAYOUT = (
    "The layout of {title} (master {master:.12}) is lost or damaged, so its copies cannot be "
    "traced. Run `sipmark audit --repair`, and trace again."
)
_LOST_KEY = "Copies that were marked with key {key} cannot be traced. {error}"

_Layouts = Mapping[Format, Layout]


class LedgerCatalogue:
    """A copy counts from the moment it is ordered: its worker may die just after writing it."""

    def __init__(self, ledger: Ledger, keyring: Keyring, store: Store) -> None:
        self.ledger = ledger
        self._keyring = keyring
        self._store = store
        self._keys: list[Key] | None = None
        self._lost_keys: dict[str, str] = {}  # why, by id
        self._layouts: LRUCache[tuple[str, tuple[Format, ...]], _Layouts]
        self._layouts = LRUCache(_KEPT_BYTES, _size)
        self.lost_layouts: set[str] = set()  # the masters, as far as they were asked for
        self._formats = lru_cache(maxsize=1024)(self._prepared_formats)

    def keys(self) -> Sequence[Key]:
        if self._keys is None:
            with self.ledger.read() as db:
                wanted = keys.all_ids(db)
            self._keys, self._lost_keys = [], {}
            for key_id in wanted:
                try:
                    self._keys.append(self._keyring.get(key_id))
                except UnavailableError as error:
                    self._lost_keys[key_id] = _LOST_KEY.format(key=key_id, error=error)
        return self._keys

    def lost_keys(self) -> Mapping[str, str]:
        """By id: the cause and the remedy."""
        self.keys()
        return self._lost_keys

    def refresh(self) -> None:
        """Notice keys and layouts that were added or restored since the last look."""
        self._keys = None
        self._formats.cache_clear()
        self.lost_layouts.clear()

    def formats(self) -> Sequence[Format]:
        return list(FORMATS.values())

    def postings(self, fingerprints: Sequence[int]) -> Iterable[Posting]:
        with self.ledger.read() as db:
            return [Posting(*row) for row in page_index.postings(db, fingerprints)]

    def layouts(self, master: str) -> _Layouts:
        formats = self._formats(master)
        if master in self.lost_layouts or not formats:
            return {}
        if (master, formats) not in self._layouts:
            try:
                self._layouts[master, formats] = {f: self._load_layout(master, f) for f in formats}
            except LostFileError:
                self.lost_layouts.add(master)
                return {}
        return self._layouts[master, formats]

    def _prepared_formats(self, master: str) -> tuple[Format, ...]:
        with self.ledger.read() as db:
            return masters.prepared_formats(db, master)

    def _load_layout(self, master: str, format: Format) -> Layout:
        file = self._file(self._store.layout(master, format))
        try:
            return Layout.from_bytes(file.read_bytes())
        except MemoryError:
            raise
        except Exception as error:  # NumPy and zipfile raise many kinds on a damaged file.
            if file.parent == self._store.cache:
                disk.discard(file)  # or it would outlive the repair of the one in the bucket
            raise LostFileError(f"{file} is damaged") from error

    def master_file(self, master: str) -> Path:
        return self._file(self._store.master(master))

    def _file(self, place: str) -> Path:
        """An outage stays an outage, so that the job is tried again."""
        try:
            return self._store.file(place)
        except UnavailableError as error:
            if isinstance(error.__cause__, FileNotFoundError):
                raise LostFileError(error.cause, error.remedy) from error
            raise

    def numbers(self, master: str, format: Format) -> Mapping[str, Sequence[int]]:
        with self.ledger.read() as db:
            return masters.copy_numbers(db, master, format)

    def copy(self, number: int) -> IssuedCopy | None:
        with self.ledger.read() as db:
            copy = masters.issued_copy(db, int(number)) if 0 < number < 2**63 else None
            if copy is None or copy.fault:  # its title was purged
                return copy
            lost = self.lost_keys().get(copy.key_id)
            if fault := lost or seals.fault(db, self._keyring, copy.number):
                return replace(copy, fault=fault)
            return copy.without(omissions.of_copy(db, self._keyring, copy.number))


def _size(layouts: _Layouts) -> int:
    size = sum(array.nbytes for each in layouts.values() for array in each.to_arrays().values())
    return min(size, _KEPT_BYTES // _FEWEST_KEPT)


class LedgerHistory(History):
    """The ledger as the memory of traces: what they have found out about the masters."""

    def __init__(self, catalogue: LedgerCatalogue) -> None:
        self._catalogue, self._ledger = catalogue, catalogue.ledger

    def first_edition(self, master: str) -> str:
        with self._ledger.read() as db:
            return titles.first_edition(db, master)

    def lost_layouts(self, masters: Collection[str]) -> Sequence[str]:
        lost = sorted(self._catalogue.lost_layouts.intersection(masters))
        with self._ledger.read() as db:
            return [_LOST_LAYOUT.format(title=titles.name_of(db, m).title, master=m) for m in lost]

    def lost_keys(self) -> Sequence[str]:
        return list(self._catalogue.lost_keys().values())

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
