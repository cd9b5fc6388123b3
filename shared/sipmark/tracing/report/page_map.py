"""A map of a found file's pages: what the trace made of each."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import groupby
from string import ascii_uppercase
from typing import NamedTuple

from sipmark.tracing.verdict import PageVerdict, Verdict

KINDS = {
    "counts": "counts for a named copy",
    "aside": "has a mark that was set aside",
    "known": "is in the catalogue, and names nobody",
    "unknown": "was not recognised",
    "left": "was not examined",
}


class Run(NamedTuple):
    """Neighbouring pages of one kind."""

    pages: list[int]  # from 1
    kind: str
    letters: str  # of the copies for which they count


def page_map(verdict: Verdict, letters: Mapping[int, str]) -> list[Run]:
    """`verdict` is one file's. `letters` has the letter by which the report calls each number."""
    named = defaultdict(list)
    for match in verdict.matches:
        for page in match.pages:
            named[page].append(letters[match.number])
    aside = {page for lead in verdict.leads for page in lead.pages}

    def kind(page: PageVerdict) -> tuple[str, str]:
        if (number := page.place.page + 1) in named:
            return "counts", " ".join(named[number])
        if number in aside:
            return "aside", ""
        return "left" if not page.examined else "known" if page.shows else "unknown", ""

    return [
        Run([page.place.page + 1 for page in pages], *alike)
        for alike, pages in groupby(verdict.pages, kind)
    ]


def letter_of(index: int) -> str:
    rounds, letter = divmod(index, len(ascii_uppercase))
    return ascii_uppercase[letter] * (rounds + 1)


def ranges(pages: Sequence[int]) -> str:
    """Rising page numbers, as in "1-3, 7"."""
    runs = groupby(enumerate(pages), lambda entry: entry[1] - entry[0])
    ends = ([page for _, page in run] for _, run in runs)
    return ", ".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in ends)


def page_list(pages: Sequence[int]) -> str:
    return f"page{'s' if len(pages) > 1 else ''} {ranges(pages)}"
