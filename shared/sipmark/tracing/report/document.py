"""Gathering what the report says, charting the scores, and filling in its template."""

import hashlib
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

import jinja2
import numpy as np

from sipmark.tracing.catalogue import Catalogue
from sipmark.tracing.pictures.masters import MasterPages
from sipmark.tracing.report.exhibits import Exhibits, shown_name
from sipmark.tracing.verdict import MOST_FALSE_MATCH, Ranking, Verdict

_BINS = 90
_LOWEST = -5  # standard deviations
_LEAST_HEIGHT = 0.04

_MOST_PREVIEWS = 12
_POWERS = {9: "a billion", 12: "a trillion"}


@dataclass(frozen=True)
class Chart:
    """Places run from 0 at the left to 1 at the right, and heights from 0 to 1."""

    bars: list[tuple[float, float]]  # left edge and height
    bar_width: float
    ticks: list[tuple[float, int]]  # place and score
    named: float
    best_other: float | None  # a score


def score_chart(ranking: Ranking) -> Chart:
    others = ranking.others
    low = float(others.min(initial=_LOWEST))
    span = 1.06 * (float(others.max(initial=ranking.score)) - low)
    counts, _ = np.histogram(others, _BINS, (low, low + span))
    # One copy among thousands must still show.
    heights = np.maximum(counts / max(counts.max(), 1), _LEAST_HEIGHT)
    step = 5 * math.ceil(span / 50)
    ticks = range(math.ceil(low / step) * step, math.ceil(low + span), step)
    return Chart(
        [(at / _BINS, float(heights[at])) for at in np.flatnonzero(counts).tolist()],
        1 / _BINS,
        [((score - low) / span, score) for score in ticks],
        (ranking.score - low) / span,
        float(others.max()) if len(others) else None,
    )


def evidence_report(
    files: Sequence[Path],
    verdict: Verdict,
    catalogue: Catalogue,
    records: Mapping[int, Mapping[str, str]],
    passwords: Sequence[str] = (),
) -> str:
    """`records` holds the ledger's labelled fields for each number that the verdict names."""
    carriers = {
        name: method.carrier
        for each in catalogue.formats()
        for name, method in each.methods.items()
    }
    with MasterPages(catalogue, passwords) as master_pages:
        exhibits = Exhibits(master_pages, passwords)
        previewed = files[:_MOST_PREVIEWS] if verdict.status != "error" else []
        found = [
            {
                "name": shown_name(file),
                "sha256": _sha256(file),
                "preview": exhibits.preview(file) if file in previewed else None,
            }
            for file in files
        ]
        cases = [
            {
                "match": match,
                "record": records.get(match.number, {}),
                "carriers": {name: carriers[name] for name in match.methods},
                "chart": score_chart(match.ranking) if match.ranking else None,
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
    templates.filters["odds"] = _odds
    return templates.get_template("evidence.html").render(
        verdict=verdict, files=found, cases=cases, limit=MOST_FALSE_MATCH, made=datetime.now(UTC)
    )


def _sha256(file: Path) -> str | None:
    try:
        with file.open("rb") as opened:
            return hashlib.file_digest(opened, "sha256").hexdigest()
    except OSError:
        return None


def _odds(chance: float) -> str:
    """Rounded so as never to claim more than the bound does."""
    power = math.floor(-math.log10(max(chance, 1e-300)) + 1e-12)
    raised = str(power).translate(str.maketrans("0123456789", "⁰¹²³⁴⁵⁶⁷⁸⁹"))
    return f"1 in {_POWERS.get(power, f'10{raised}')}"
