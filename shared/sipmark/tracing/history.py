"""What a catalogue remembers of its masters between traces, for finding inherited marks."""

from collections.abc import Collection, Iterable, Mapping, Sequence

from sipmark.tracing.catalogue import MasterPage


class History:
    """This one knows of no later masters and keeps nothing. The ledger's does both."""

    def may_carry(self, master: str, number: int) -> bool:
        """False if the master was taken in before that copy could exist."""
        return True

    def unsearched(self, number: int) -> Sequence[str]:
        """The masters that may carry that copy's mark, and have pages that were never searched."""
        return ()

    def next_page(self, master: str) -> int | None:
        """Where the search of a master goes on. None once it is complete."""
        return 0

    def keep_search(
        self, master: str, next_page: int | None, found: Iterable[tuple[int, MasterPage]]
    ) -> None:
        """`found` has the master's own pages, each with another master's page that it shows."""

    def reproductions(self, master: str) -> Mapping[int, Collection[MasterPage]]:
        """By page of this master: the pages of other masters in which a search has found it."""
        return {}

    def scores(self, number: int) -> Mapping[MasterPage, float]:
        """How strongly each master's page that was read for this copy's mark showed it."""
        return {}

    def keep_scores(self, number: int, scores: Mapping[MasterPage, float]) -> None:
        """Neither masters nor marks change, so a score holds for good."""
