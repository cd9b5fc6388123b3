"""The ledger as the memory of traces: what they have found out about the masters."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence

from sipmark.ledger.database import Ledger
from sipmark.ledger.provenance import inheritance
from sipmark.tracing.history import History
from sipmark.tracing.verdict import MasterPage


class LedgerHistory(History):
    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger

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
        with self._ledger.read() as db:
            rows = inheritance.scores(db, number)
        return {MasterPage(master, page): score for master, page, score in rows}

    def keep_scores(self, number: int, scores: Mapping[MasterPage, float]) -> None:
        if scores:
            with self._ledger.write() as db:
                inheritance.record_scores(db, number, scores.items())
