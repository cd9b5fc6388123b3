"""The ledger as the memory of traces: what they have found out about the masters."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence

from sipmark.installation.catalogue import LedgerCatalogue
from sipmark.ledger.provenance import inheritance
from sipmark.tracing.catalogue import MasterPage
from sipmark.tracing.history import History


class LedgerHistory(History):
    def __init__(self, catalogue: LedgerCatalogue) -> None:
        self._catalogue, self._ledger = catalogue, catalogue.ledger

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
