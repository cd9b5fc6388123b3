"""Scoring copies against readings, and bounding the chance that an unrelated one scores as high.

A copy's score is the sum of the weights of the cells that it marks. To anyone without the key,
an unrelated copy draws each frame evenly and independently of the found file. So for every
t > 0, Chernoff's inequality gives

    P(score >= s) <= exp(-t s) * product over frames of mean(exp(t * the frame's score))

whatever the weights are. Nothing here assumes that the noise is normal.

This stage says only which marks are present. Whether one may name anyone is for `attribution`.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from sipmark.arrays import Bytes, Floats, Ints
from sipmark.codec.frames import PIECE_FRAMES, TAG_BITS, Code, SeededCode
from sipmark.codec.key import Key
from sipmark.formats import Format
from sipmark.tracing.catalogue import Catalogue, IssuedCopy
from sipmark.tracing.pages import ExaminedPage
from sipmark.tracing.verdict import MOST_FALSE_MATCH, PagePlace, Ranking, Reading

# No file within the limits makes the readers check as many as 2**32 tags.
TAG_FALSE_MATCH = 2.0 ** (32 - TAG_BITS)
# The share of the allowed chance that is kept for tags. They need far less.
_TAGS_SHARE = 1e-3
# Standard deviations. A normal score needs over 6 to pass, so lower ones are not worth bounding.
_WORTH_BOUNDING = 4
# A page shows a mark clearly if an unrelated copy fits any page as well with at most this chance.
_CLEAR_CHANCE = 1e-3
# The values of t that are tried, over the score's standard deviation. Each gives a true bound.
_T_VALUES = np.geomspace(1, 400, 48)
# The t that is tried first. For a normal score the best t is the score, and 8 is about the bound.
_CLEAR_T = 8
_SHORTEST_STRETCH = 16  # frames; a shorter stretch could not reach a score that matters

# These limit memory and time, and change no result.
_MOST_SCORES = 1 << 24  # held at once
_MOST_PIECES = 1 << 21  # held at once
_BATCH_CELLS = 1 << 22  # patterns drawn at once
_MANY_COPIES = 1024  # from here on, tables by byte repay the time to build them


@dataclass(frozen=True, eq=False)
class Mark:
    """All that was found of one number."""

    number: int
    copy: IssuedCopy | None  # None if the ledger has none of this number, made with this key
    tagged: tuple[ExaminedPage, ...]  # the pages with its tag
    scores: tuple["CopyScore", ...]  # by each method whose measurements pass the bound
    bound: tuple["CopyScore", ...] = ()  # of its bound marks, however low, if others point to it

    @cached_property
    def pointing(self) -> frozenset[PagePlace]:
        """The pages with a mark of it that could have been moved there."""
        movable = (score for score in self.scores if not score.is_bound)
        measured = (each.trials.readings[at] for each in movable for at in each.in_favour)
        return frozenset([*(page.place for page in self.tagged), *(r.place for r in measured)])


@dataclass(frozen=True, eq=False)
class Scores:
    """The marks that are present in a leak."""

    marks: tuple[Mark, ...]  # by number
    chances: float  # copies times trials: what the bound of a measurement was multiplied by
    pages: Mapping[PagePlace, ExaminedPage]
    # By page, the numbers whose bound marks were clearly measured there, each with a reading of it.
    measured: Mapping[PagePlace, Mapping[int, Reading]]


def score_pages(pages: Sequence[ExaminedPage], catalogue: Catalogue, choices: float = 1) -> Scores:
    """`choices` is in how many ways someone with the key could have picked these pages."""
    every = _all_trials((r for page in pages for r in page.readings), catalogue)
    passing, chances = _passing(every, choices)
    scores, tagged = defaultdict(list), defaultdict(list)
    for score in passing:
        scores[score.number].append(score)
    for page in pages:
        for number in {tag.number for tag in page.tags}:
            tagged[number].append(page)
    issued = {*scores, *(tag.number for page in pages for tag in page.tags if tag.master)}
    found = [
        Mark(n, catalogue.copy(n) if n in issued else None, tuple(tagged[n]), tuple(scores[n]))
        for n in sorted({*scores, *tagged})
    ]
    marks = tuple(_singled_out(mark, every, choices * len(found)) for mark in found)
    measured: dict[PagePlace, dict[int, Reading]] = {page.place: {} for page in pages}
    for score in (score for mark in marks for score in mark.scores if score.is_bound):
        for reading in (score.trials.readings[at] for at in score.clear):
            measured[reading.place][score.number] = reading
    return Scores(marks, chances, {page.place: page for page in pages}, measured)


def _singled_out(mark: Mark, every: Sequence["Trials"], tests: float) -> Mark:
    """Test the bound marks of a copy that others point to. The other copies are then no chances."""
    if mark.copy is None or not mark.pointing:
        return mark
    own = [each for each in every if each.is_bound and each.master == mark.copy.master]
    chances = tests * sum(len(trials.evidence) for trials in own)
    passed = {score.trials: score for score in mark.scores}
    scored = (passed.get(trials) or trials.score_of(mark.number, chances) for trials in own)
    bound = tuple(filter(None, scored))
    more = (score for score in bound if score.trials not in passed and score.passes_any_trial())
    return replace(mark, scores=(*mark.scores, *more), bound=bound)


def passing_scores(
    readings: Iterable[Reading], catalogue: Catalogue
) -> tuple[list["CopyScore"], float]:
    """Every copy whose mark passes the bound, and over how many chances that was taken."""
    return _passing(_all_trials(readings, catalogue))


def _all_trials(readings: Iterable[Reading], catalogue: Catalogue) -> list["Trials"]:
    keys = {key.id: key for key in catalogue.keys()}  # noqa: SIM118
    return [
        Trials(_code(catalogue, keys[key_id], master, format, method), own, numbers)
        for (master, format, method, _), own in _by_code(readings).items()
        for key_id, numbers in catalogue.numbers(master, format).items()
        if key_id in keys and len(numbers)
    ]


def _passing(every: Sequence["Trials"], choices: float = 1) -> tuple[list["CopyScore"], float]:
    chances = choices * sum(len(trials.evidence) * len(trials.numbers) for trials in every)
    return [score for trials in every for score in trials.passing(chances)], chances


def scores_of(
    copy: IssuedCopy, readings: Iterable[Reading], catalogue: Catalogue
) -> Iterator["CopyScore"]:
    """One given copy's scores by each method, however low."""
    for key in (key for key in catalogue.keys() if key.id == copy.key_id):  # noqa: SIM118
        for (master, format, method, _), own in _by_code(readings).items():
            if (master, format) == (copy.master, copy.format):
                trials = Trials(_code(catalogue, key, master, format, method), own, [copy.number])
                scores = score_copies(trials.code, trials.evidence, trials.numbers)
                yield CopyScore(trials, 0, scores[:, 0], len(trials.evidence), scores)


def _code(catalogue: Catalogue, key: Key, master: str, format: Format, method: str) -> Code:
    return format.methods[method].code(key, master, catalogue.layouts(master)[format])


def _by_code(readings: Iterable[Reading]) -> dict[tuple[str, Format, str, bool], list[Reading]]:
    """Bound marks are never pooled with others, which would lend them a strength not theirs."""
    grouped = defaultdict(list)
    for reading in readings:
        if reading.shows_marks:
            kind = reading.format, reading.method, reading.is_bound
            grouped[reading.placement.master, *kind].append(reading)
    return grouped


class Evidence:
    """Weights on cells, gathered into a (frames, patterns) table of scores.

    `cells` and `weights` are both (n,). Scoring a copy then takes one look-up for each frame.
    """

    def __init__(self, code: Code, cells: Ints, weights: Floats) -> None:
        patterns = code.patterns()
        self.frames, first, frame = np.unique(code.frame[cells], True, return_inverse=True)
        self._a_cell = cells[first]  # of each frame
        by_spot = np.zeros((len(self.frames), patterns.shape[1]))
        np.add.at(by_spot, (frame, code.spot[cells]), np.nan_to_num(weights, posinf=0, neginf=0))
        table = by_spot @ patterns.T
        table -= table.mean(axis=1, keepdims=True)
        spread = np.sqrt(table.var(axis=1).sum())
        # Scores are in standard deviations of an unrelated copy's, around its mean.
        self._table = table / spread if spread > 1e-12 else 0 * table

    def scores(self, drawn: Ints) -> Floats:
        """(copies,) scores from `drawn`, the (copies, frames) pattern indexes for `self.frames`."""
        rows = np.arange(0, self._table.size, self._table.shape[1])
        scores: Floats = self._table.take(drawn + rows).sum(axis=1)
        return scores

    def scores_of_pieces(self, pieces: Bytes, indexes: Ints) -> Floats:
        """The same from `SeededCode.pieces`, with one look-up for each byte of four frames."""
        scores = np.zeros(pieces.shape[1])
        for index, tables in self._by_byte.items():
            columns = pieces[indexes.searchsorted(index)].T
            for table, column in zip(tables, columns, strict=True):
                scores += table.take(column)
        return scores

    @cached_property
    def _by_byte(self) -> dict[int, Floats]:
        """By piece: the (bytes, 256) scores of each value that each of its bytes can have."""
        tables: dict[int, Floats] = defaultdict(lambda: np.zeros((PIECE_FRAMES // 4, 256)))
        for frame, row in zip(self.frames.tolist(), self._table, strict=True):
            piece, place = divmod(frame, PIECE_FRAMES)
            tables[piece][place // 4] += row[np.arange(256) >> 2 * (place % 4) & 3]
        return tables

    def chance(self, scores: Floats) -> Floats:
        """For each score, an upper bound on the chance that one unrelated copy reaches it."""
        exponent = (self._cumulants - np.multiply.outer(scores, _T_VALUES)).min(axis=-1)
        chances: Floats = np.exp(np.clip(exponent, -700, 0))
        return chances

    def is_within(self, score: float, most: float) -> bool:
        """Whether `chance(score)` is at most this. One value of t settles a clear case."""
        t = _T_VALUES[_T_VALUES.searchsorted(_CLEAR_T)]
        is_clear = self._cumulant(t) - t * score <= np.log(most)
        return bool(is_clear or self.chance(np.array(score)) <= most)

    @cached_property
    def _cumulants(self) -> Floats:
        return np.array([self._cumulant(t) for t in _T_VALUES])

    def _cumulant(self, t: float) -> float:
        """log mean(exp(t * score)) of an unrelated copy, computed without overflow."""
        best, below = self._below_best
        return float(np.log(np.exp(t * below).mean(axis=0)).sum() + t * best)

    @cached_property
    def _below_best(self) -> tuple[float, Floats]:
        best = self._table.max(axis=1)
        return float(best.sum()), np.ascontiguousarray(self._table.T) - best

    def best_stretch(self, drawn: Ints) -> float:
        """One copy's highest score on any stretch of neighbouring cells, such as a paragraph's.

        `drawn` has its patterns for `self.frames`. Without a stretch long enough, it is 0.
        """
        order = self._a_cell.argsort()
        own = self._table[order, drawn[order]]
        sums, variances = (np.append(0, each.cumsum()) for each in (own, self._table.var(1)[order]))
        best, length = 0.0, _SHORTEST_STRETCH
        while length < len(order):
            spread = np.sqrt(variances[length:] - variances[:-length] + 1e-9)
            best = max(best, float(((sums[length:] - sums[:-length]) / spread).max()))
            length *= 2
        return best


def score_copies(code: Code, evidence: Sequence[Evidence], numbers: Sequence[int]) -> Floats:
    """(evidence, numbers): every copy's score on each piece of evidence."""
    frames = np.unique(np.concatenate([each.frames for each in evidence]))
    scores = np.empty((len(evidence), len(numbers)))
    if isinstance(code, SeededCode) and len(numbers) >= _MANY_COPIES:
        indexes = np.unique(frames // PIECE_FRAMES)
        batch = min(_MOST_PIECES // len(indexes) + 1, 4 * _MANY_COPIES)
        for first in range(0, len(numbers), batch):
            pieces = code.pieces(numbers[first : first + batch], indexes)
            for row, each in zip(scores, evidence, strict=True):
                row[first : first + batch] = each.scores_of_pieces(pieces, indexes)
        return scores
    columns = [frames.searchsorted(each.frames) for each in evidence]
    batch = max(_BATCH_CELLS // (int(frames[-1]) + 1), 1)
    for first in range(0, len(numbers), batch):
        drawn = code.drawn(numbers[first : first + batch], frames)
        for row, each, own in zip(scores, evidence, columns, strict=True):
            row[first : first + batch] = each.scores(drawn.take(own, axis=1))
    return scores


class Trials:
    """One method's readings of one master, against all copies that one key made in one format.

    Each reading is a trial, which finds those who mixed their pages. All together are one more,
    which finds a faint mark.
    """

    def __init__(self, code: Code, readings: Sequence[Reading], numbers: Sequence[int]) -> None:
        self.code, self.readings, self.numbers = code, readings, numbers
        self.master, self.is_bound = readings[0].placement.master, readings[0].is_bound
        self.evidence = [self.pooled([reading]) for reading in readings]
        if len(readings) > 1:
            self.evidence.append(self.pooled(readings))

    def pooled(self, readings: Sequence[Reading]) -> Evidence:
        cells, weights = zip(*(reading.measurement for reading in readings), strict=True)
        return Evidence(self.code, np.concatenate(cells), np.concatenate(weights))

    def score_of(self, number: int, chances: float) -> "CopyScore | None":
        """None if that copy is not among these."""
        for copy in np.flatnonzero(np.equal(self.numbers, number)).tolist():
            scores = score_copies(self.code, self.evidence, [number])[:, 0]
            return CopyScore(self, copy, scores, chances, None)
        return None

    def passing(self, chances: float) -> Iterator["CopyScore"]:
        """The copies that pass the bound in any trial."""
        batch = max(1, _MOST_SCORES // len(self.evidence))
        for first in range(0, len(self.numbers), batch):
            numbers = self.numbers[first : first + batch]
            scores = score_copies(self.code, self.evidence, numbers)
            for copy in np.flatnonzero(scores.max(axis=0) > _WORTH_BOUNDING).tolist():
                whole = scores if len(numbers) == len(self.numbers) else None
                score = CopyScore(self, first + copy, scores[:, copy].copy(), chances, whole)
                if score.passes_any_trial():
                    yield score


@dataclass(frozen=True, eq=False)
class CopyScore:
    """One copy's scores in these trials."""

    trials: Trials
    copy: int  # its place among their numbers
    scores: Floats  # by trial
    chances: float
    all_scores: Floats | None  # (trials, copies), if they were few enough to keep
    _chances: dict[int, float] = field(default_factory=dict)  # a cache

    @property
    def method(self) -> str:
        return self.trials.readings[0].method

    @property
    def is_bound(self) -> bool:
        return self.trials.is_bound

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
        return [at for at in self.positive if self._is_within(at, _CLEAR_CHANCE / len(self.scores))]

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
            whole = max(whole, self._pooled_chance(chosen))
        return self.bound(whole)

    def _pooled_chance(self, chosen: Sequence[int]) -> float:
        evidence = self.trials.pooled([self.trials.readings[at] for at in chosen])
        score = score_copies(self.trials.code, [evidence], [self.number])[0, 0]
        return float(evidence.chance(score))

    def shows_on(self, places: Collection[PagePlace]) -> bool:
        """Whether these pages have the mark, though perhaps too faintly to name anyone."""
        own = [at for at, reading in enumerate(self.trials.readings) if reading.place in places]
        if len(places) == 1 and any(self._is_within(at, _CLEAR_CHANCE) for at in own):
            return True
        return bool(own) and self._pooled_chance(own) <= _CLEAR_CHANCE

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
