"""From readings and tagged numbers to the copies that may be named."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from sipmark.arrays import Floats
from sipmark.codec.frames import TAG_BITS, Code
from sipmark.methods.formats import Format
from sipmark.methods.method import Tag
from sipmark.tracing.catalogue import Catalogue
from sipmark.tracing.scoring import Evidence, score_copies
from sipmark.tracing.verdict import MOST_FALSE_MATCH, Match, Ranking, Reading

# No file within the limits makes the readers check as many as 2**32 tags.
TAG_FALSE_MATCH = 2.0 ** (32 - TAG_BITS)
_WORTH_BOUNDING = 4  # standard deviations


@dataclass
class Observations:
    """All that the files of one leak have shown so far."""

    tags: set[tuple[str, Tag]] = field(default_factory=set)  # each with its method's name
    readings: list[Reading] = field(default_factory=list)
    pictured: set[Path] = field(default_factory=set)  # files of which only pixels could be read
    refusals: list[str] = field(default_factory=list)  # why pages were passed over


@dataclass(frozen=True)
class _Trial:
    """Some readings, taken together, against all copies that one key made of one master."""

    readings: tuple[Reading, ...]
    evidence: Evidence
    numbers: Sequence[int]
    scores: Floats


def judge(seen: Observations, catalogue: Catalogue, share: float = 1) -> list[Match]:
    """Every copy that passes the bound, the surest first.

    A trace that judges more than once gives each time a `share` of the allowed chance.
    """
    found = [*_scored(seen.readings, catalogue, share), *_tagged(seen.tags, catalogue)]
    by_number = defaultdict(list)
    for match in found:
        by_number[match.number].append(match)
    order = dict.fromkeys(name for format in catalogue.formats() for name in format.method_names)
    merged = (_merged(matches, order) for matches in by_number.values())
    return sorted(merged, key=lambda match: (match.false_match, match.number))


def _tagged(tags: set[tuple[str, Tag]], catalogue: Catalogue) -> Iterator[Match]:
    copies = {number: catalogue.copy(number) for number in {tag.number for _, tag in tags}}
    for method, tag in tags:
        if (copy := copies[tag.number]) and copy.key_id == tag.key_id:
            pages = () if tag.page is None else (tag.page + 1,)
            yield Match(tag.number, copy.master, (method,), TAG_FALSE_MATCH, pages)


def _scored(readings: Sequence[Reading], catalogue: Catalogue, share: float) -> Iterator[Match]:
    trials = list(_trials(readings, catalogue))
    # The union bound: every copy in every trial is a chance to be wrong. Tags take a sliver.
    chances = sum(len(trial.numbers) for trial in trials) / (share * (1 - 1e-3))
    for trial in trials:
        for copy in (trial.scores > _WORTH_BOUNDING).nonzero()[0].tolist():
            false_match = chances * float(trial.evidence.chance(trial.scores[copy]))
            if false_match <= MOST_FALSE_MATCH:
                first = trial.readings[0]
                ranking = Ranking(
                    float(trial.scores[copy]), np.delete(trial.scores, copy), trial.readings
                )
                pages = (first.found_page + 1,) if len(trial.readings) == 1 else ()
                yield Match(
                    trial.numbers[copy],
                    first.placement.master,
                    (first.method,),
                    false_match,
                    pages,
                    ranking,
                )


def _trials(readings: Sequence[Reading], catalogue: Catalogue) -> Iterator[_Trial]:
    by_master: dict[tuple[str, Format, str], list[Reading]] = defaultdict(list)
    for reading in readings:
        if reading.shows_marks:
            by_master[reading.placement.master, reading.format, reading.method].append(reading)
    keys = {key.id: key for key in catalogue.keys()}  # noqa: SIM118
    for (master, format, method), own in by_master.items():
        # Each page by itself finds those who mixed their pages; all together find a faint mark.
        groups = [(reading,) for reading in own] + ([tuple(own)] if len(own) > 1 else [])
        for key_id, numbers in catalogue.numbers(master, format).items():
            if key := keys.get(key_id):
                code = format.methods[method].code(key, master, catalogue.layouts(master)[format])
                evidence = [_evidence(code, group) for group in groups]
                scores = score_copies(code, evidence, numbers)
                for group, each, row in zip(groups, evidence, scores, strict=True):
                    yield _Trial(group, each, numbers, row)


def _evidence(code: Code, readings: Sequence[Reading]) -> Evidence:
    cells, weights = zip(*(reading.measurement for reading in readings), strict=True)
    return Evidence(code, np.concatenate(cells), np.concatenate(weights))


def _merged(matches: list[Match], order: Iterable[str]) -> Match:
    methods = tuple(name for name in order if any(name in match.methods for match in matches))
    pages = tuple(sorted({page for match in matches for page in match.pages}))
    rankings = [match.ranking for match in matches if match.ranking]
    ranking = max(rankings, key=lambda ranking: ranking.score, default=None)
    false_match = min(match.false_match for match in matches)
    return Match(matches[0].number, matches[0].master, methods, false_match, pages, ranking)
