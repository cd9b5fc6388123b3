"""The evidence behind a verdict, as one HTML file that can be handed to someone else."""

import hashlib
import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from importlib.metadata import version
from itertools import groupby
from pathlib import Path
from string import ascii_uppercase
from typing import NamedTuple

import jinja2
import numpy as np

from sipmark.records import TRANSFERABLE
from sipmark.tracing.catalogue import Catalogue
from sipmark.tracing.recognition import MasterPages
from sipmark.tracing.report.exhibits import Exhibits, shown_name
from sipmark.tracing.verdict import (
    CountedPage,
    PagePlace,
    PageVerdict,
    Ranking,
    Verdict,
    page_numbers,
)

# The chart of scores, as chosen for its looks.
_BINS = 90
_LOWEST = -5  # standard deviations; hardly any unrelated copy scores less
_LEAST_HEIGHT = 0.04  # of the tallest bar

_MOST_PREVIEWS = 12  # found files that are pictured, so that the report stays small
_POWERS = {9: "a billion", 12: "a trillion"}
_PAGE_KINDS = {
    "counts": "counts for a named copy",
    "aside": "has a mark that was set aside",
    "known": "is in the catalogue, and names nobody",
    "unknown": "was not recognised",
    "left": "was not examined",
}


def evidence_report(
    files: Sequence[Path],
    verdict: Verdict,
    catalogue: Catalogue,
    records: Mapping[int, Mapping[str, str]],
    passwords: Sequence[str] = (),
    options: Mapping[str, str] | None = None,
    names: Mapping[str, tuple[str, str | None]] | None = None,
    filed_as: tuple[int, str | None] | None = None,
) -> str:
    """`records` holds the ledger's labelled fields for each number that the verdict names.

    Its "Recipient" heads the report. `options` are those of the trace, labelled too.
    `names` has the name and the identifier of each master that the files show. `filed_as` is
    the case's number, and where the files were found.
    """
    carriers = {
        name: method.carrier
        for each in catalogue.formats()
        for name, method in each.methods.items()
    }
    letters = {match.number: _letter_of(at) for at, match in enumerate(verdict.matches)}
    with MasterPages(catalogue, passwords) as master_pages:
        exhibits = Exhibits(master_pages, passwords)
        previewed = files[:_MOST_PREVIEWS] if verdict.status != "error" else []
        found = [
            {
                "name": shown_name(file),
                "sha256": _sha256(file),
                "preview": exhibits.preview(file) if file in previewed else None,
                "verdict": verdict.files[file],
                "titles": [
                    (each, page_numbers(each.places)) for each in verdict.files[file].titles
                ],
                "map": _page_map(verdict.files[file], letters),
            }
            for file in files
        ]
        cases = [
            {
                "match": match,
                "letter": letters[match.number],
                "pages": _by_file(match.counted),
                "record": records.get(match.number, {}),
                "carriers": {name: carriers[name] for name in match.methods},
                "chart": _score_chart(match.ranking) if match.ranking else None,
                "exhibits": exhibits.of(match),
            }
            for match in verdict.matches
        ]
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("sipmark.tracing", "report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters |= {"odds": _odds, "ranges": _ranges, "page_list": _page_list}
    return templates.get_template("evidence.html").render(
        verdict=verdict,
        files=found,
        cases=cases,
        leads=[(lead, _by_file(lead.places)) for lead in verdict.leads],
        names=names or {},
        filed_as=filed_as,
        kinds=_PAGE_KINDS,
        transferable=TRANSFERABLE,
        options=options,
        version=version("sipmark"),
        made=datetime.now(UTC),
    )


def _by_file(places: Sequence[CountedPage | PagePlace]) -> list[tuple[str, tuple[int, ...]]]:
    files = dict.fromkeys(place.file for place in places)
    return [
        (shown_name(file), page_numbers(place for place in places if place.file == file))
        for file in files
    ]


def _sha256(file: Path) -> str | None:
    try:
        with file.open("rb") as opened:
            return hashlib.file_digest(opened, "sha256").hexdigest()
    except OSError:
        return None


def _odds(chance: float) -> str:
    """Rounded so as never to claim more than the bound does."""
    power = math.floor(-math.log10(chance) + 1e-12)
    raised = str(power).translate(str.maketrans("0123456789", "⁰¹²³⁴⁵⁶⁷⁸⁹"))
    return f"1 in {_POWERS.get(power, f'10{raised}')}"


@dataclass(frozen=True)
class _Chart:
    """Places run from 0 at the left to 1 at the right, and heights from 0 to 1."""

    bars: list[tuple[float, float]]  # left edge and height
    bar_width: float
    ticks: list[tuple[float, int]]  # place and score
    named: float
    best_other: float | None  # a score


def _score_chart(ranking: Ranking) -> _Chart:
    others = ranking.others
    low = float(others.min(initial=_LOWEST))
    span = 1.06 * (float(others.max(initial=ranking.score)) - low)
    counts, _ = np.histogram(others, _BINS, (low, low + span))
    # One copy among thousands must still show.
    heights = np.maximum(counts / max(counts.max(), 1), _LEAST_HEIGHT)
    step = 5 * math.ceil(span / 50)
    ticks = range(math.ceil(low / step) * step, math.ceil(low + span), step)
    return _Chart(
        [(at / _BINS, float(heights[at])) for at in np.flatnonzero(counts).tolist()],
        1 / _BINS,
        [((score - low) / span, score) for score in ticks],
        (ranking.score - low) / span,
        float(others.max()) if len(others) else None,
    )


class _Run(NamedTuple):
    """Neighbouring pages of one kind."""

    pages: list[int]  # from 1
    kind: str
    letters: str  # of the copies for which they count


def _page_map(verdict: Verdict, letters: Mapping[int, str]) -> list[_Run]:
    """`verdict` is one file's. `letters` has the letter by which the report calls each number."""
    named = defaultdict(list)
    for match in verdict.matches:
        for page in match.pages:
            named[page].append(letters[match.number])
    aside = {page for lead in verdict.leads for page in lead.pages}
    known = {place for title in verdict.titles for place in title.places}

    def kind(page: PageVerdict) -> tuple[str, str]:
        if (number := page.place.page + 1) in named:
            return "counts", " ".join(named[number])
        if number in aside:
            return "aside", ""
        return "left" if not page.examined else "known" if page.place in known else "unknown", ""

    return [
        _Run([page.place.page + 1 for page in pages], *alike)
        for alike, pages in groupby(verdict.pages, kind)
    ]


def _letter_of(index: int) -> str:
    rounds, letter = divmod(index, len(ascii_uppercase))
    return ascii_uppercase[letter] * (rounds + 1)


def _ranges(pages: Sequence[int]) -> str:
    """Rising page numbers, as in "1-3, 7"."""
    runs = groupby(enumerate(pages), lambda entry: entry[1] - entry[0])
    ends = ([page for _, page in run] for _, run in runs)
    return ", ".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in ends)


def _page_list(pages: Sequence[int]) -> str:
    return f"page{'s' if len(pages) > 1 else ''} {_ranges(pages)}"
