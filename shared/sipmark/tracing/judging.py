"""Weighing what was read: which copies' marks are present, and on which pages.

Whether a mark that is present may name anyone is decided in `naming`.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from sipmark.arrays import Floats
from sipmark.codec.frames import TAG_BITS, Code
from sipmark.codec.key import Key
from sipmark.formats import Format
from sipmark.tracing.catalogue import Catalogue, IssuedCopy
from sipmark.tracing.scoring import Evidence, score_copies
from sipmark.tracing.verdict import MOST_FALSE_MATCH, Ranking, Reading

# No file within the limits makes the readers check as many as 2**32 tags.
TAG_FALSE_MATCH = 2.0 ** (32 - TAG_BITS)
_TAGS_SHARE = 1e-3  # of the allowed chance
_WORTH_BOUNDING = 4  # standard deviations
_CLEAR = 1e-3
_MOST_SCORES = 1 << 24  # held at once


class Trials:
    """One method's readings of one master, against all copies that one key made in one format.

    Each reading is a trial, which finds those who mixed their pages. All together are one more,
    which finds a faint mark.
    """

    def __init__(self, code: Code, readings: Sequence[Reading], numbers: Sequence[int]) -> None:
        self.code, self.readings, self.numbers = code, readings, numbers
        self.evidence = [self.pooled([reading]) for reading in readings]
        if len(readings) > 1:
            self.evidence.append(self.pooled(readings))

    def pooled(self, readings: Sequence[Reading]) -> Evidence:
        cells, weights = zip(*(reading.measurement for reading in readings), strict=True)
        return Evidence(self.code, np.concatenate(cells), np.concatenate(weights))

    def passing(self, chances: int) -> Iterator["Presence"]:
        """The copies that pass the bound in any trial."""
        batch = max(1, _MOST_SCORES // len(self.evidence))
        for first in range(0, len(self.numbers), batch):
            numbers = self.numbers[first : first + batch]
            scores = score_copies(self.code, self.evidence, numbers)
            for copy in np.flatnonzero(scores.max(axis=0) > _WORTH_BOUNDING).tolist():
                whole = scores if len(numbers) == len(self.numbers) else None
                presence = Presence(self, first + copy, scores[:, copy].copy(), chances, whole)
                if presence.passes_any_trial():
                    yield presence


@dataclass(eq=False)
class Presence:
    """One copy's scores in these trials."""

    trials: Trials
    copy: int  # its place among their numbers
    scores: Floats  # by trial
    chances: int
    all_scores: Floats | None  # (trials, copies), if they were few enough to keep
    _chances: dict[int, float] = field(default_factory=dict)

    @property
    def number(self) -> int:
        return int(self.trials.numbers[self.copy])

    def chance(self, trial: int) -> float:
        """That one given unrelated copy scores as high."""
        if trial not in self._chances:
            self._chances[trial] = float(self.trials.evidence[trial].chance(self.scores[trial]))
        return self._chances[trial]

    def bound(self, chance: float) -> float:
        """The union bound: every copy in every trial is a chance to be wrong."""
        return self.chances * chance / (1 - _TAGS_SHARE)

    def passes(self, trial: int) -> bool:
        worth_it = self.scores[trial] > _WORTH_BOUNDING
        return bool(worth_it and self._is_within(trial, MOST_FALSE_MATCH / self.bound(1)))

    def _is_within(self, trial: int, most: float) -> bool:
        return self.trials.evidence[trial].is_within(self.scores[trial], most)

    def passes_any_trial(self) -> bool:
        return any(self.passes(trial) for trial in (-self.scores).argsort().tolist())

    @cached_property
    def passes_pooled(self) -> bool:
        return self.passes(-1)

    @cached_property
    def positive(self) -> list[int]:
        return [at for at in range(len(self.trials.readings)) if self.scores[at] > 0]

    @cached_property
    def clear(self) -> list[int]:
        """The readings that show the mark, though perhaps too faintly to name anyone alone."""
        return [at for at in self.positive if self._is_within(at, _CLEAR / len(self.scores))]

    @property
    def in_favour(self) -> list[int]:
        """The readings that could help to name the copy."""
        return self.positive if self.passes_pooled else self.clear

    def pooled_bound(self, chosen: Sequence[int]) -> float:
        """The bound for some of the readings together.

        They were chosen with the key, so they are no trial of their own. They can only take away
        from the trial of all readings, which the union bound has counted.
        """
        whole = self.chance(-1)
        if len(chosen) < len(self.trials.readings):
            evidence = self.trials.pooled([self.trials.readings[at] for at in chosen])
            score = score_copies(self.trials.code, [evidence], [self.number])[0, 0]
            whole = max(whole, float(evidence.chance(score)))
        return self.bound(whole)

    def best_stretch(self) -> float:
        """The highest score on a part of one reading."""
        return max(
            each.best_stretch(self.trials.code.drawn([self.number], each.frames)[0])
            for each in self.trials.evidence[: len(self.trials.readings)]
        )

    def ranking(self, chosen: Sequence[int]) -> Ranking:
        readings = tuple(self.trials.readings[at] for at in chosen)
        is_a_trial = len(chosen) in (1, len(self.trials.readings))
        if is_a_trial and self.all_scores is not None:
            scores = self.all_scores[chosen[0] if len(chosen) == 1 else -1]
        else:
            evidence = [self.trials.pooled(readings)]
            (scores,) = score_copies(self.trials.code, evidence, self.trials.numbers)
        return Ranking(float(scores[self.copy]), np.delete(scores, self.copy), readings)


def present_marks(readings: Iterable[Reading], catalogue: Catalogue) -> tuple[list[Presence], int]:
    """Every copy whose mark passes the bound, and over how many chances that was taken."""
    keys = {key.id: key for key in catalogue.keys()}  # noqa: SIM118
    every = [
        Trials(_code(catalogue, keys[key_id], master, format, method), own, numbers)
        for (master, format, method), own in _by_code(readings).items()
        for key_id, numbers in catalogue.numbers(master, format).items()
        if key_id in keys and len(numbers)
    ]
    chances = sum(len(trials.evidence) * len(trials.numbers) for trials in every)
    return [presence for trials in every for presence in trials.passing(chances)], chances


def presence_of(
    copy: IssuedCopy, readings: Iterable[Reading], catalogue: Catalogue
) -> Iterator[Presence]:
    """One given copy's scores by each method, however low."""
    for key in (key for key in catalogue.keys() if key.id == copy.key_id):  # noqa: SIM118
        for (master, format, method), own in _by_code(readings).items():
            if (master, format) == (copy.master, copy.format):
                trials = Trials(_code(catalogue, key, master, format, method), own, [copy.number])
                scores = score_copies(trials.code, trials.evidence, trials.numbers)
                yield Presence(trials, 0, scores[:, 0], len(trials.evidence), scores)


def _code(catalogue: Catalogue, key: Key, master: str, format: Format, method: str) -> Code:
    return format.methods[method].code(key, master, catalogue.layouts(master)[format])


def _by_code(readings: Iterable[Reading]) -> dict[tuple[str, Format, str], list[Reading]]:
    grouped = defaultdict(list)
    for reading in readings:
        if reading.shows_marks:
            grouped[reading.placement.master, reading.format, reading.method].append(reading)
    return grouped
