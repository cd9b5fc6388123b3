"""The false-match bound, held against a million innocent copies."""

import numpy as np
import pytest

from sipmark.codec.frames import GapCode, GridCode, LevelCode
from sipmark.codec.key import Key
from sipmark.methods.spacing import SPACING_2
from sipmark.methods.spacing.moves import LEVEL_STEP
from sipmark.pdf.words import Words
from sipmark.survey.layout import PageLayout
from sipmark.tracing.scoring import Evidence, score_copies
from sipmark.tracing.verdict import MOST_FALSE_MATCH

KEY = Key(bytes(range(32)))
LEAKER = 2**52
LOOSE = (1e-1, 1e-2, 1e-3, 1e-4, 1e-5)


def assert_bound_holds(evidence, scores):
    ranked = np.sort(scores)[::-1]
    chances = evidence.chance(ranked[: len(ranked) // 5])
    assert chances[0] * len(scores) > MOST_FALSE_MATCH
    for threshold in LOOSE:
        assert np.count_nonzero(chances <= threshold) <= threshold * len(scores)
    # A bound that nobody ever came near would pass too, and be of no use.
    assert np.count_nonzero(chances <= 1e-2) > 1e-4 * len(scores)


def test_a_million_innocent_copies_stay_under_the_bound():
    code, chance = GapCode(KEY, 20_000), np.random.default_rng(0)
    gaps = np.arange(7000, 7150)
    signal = code.marks(LEAKER)[gaps] - 1 / 3
    readings = [
        signal,
        signal + chance.normal(0, 0.3, len(gaps)),
        signal + 0.2 * chance.standard_t(2.5, len(gaps)),
    ]
    evidence = [Evidence(code, gaps, weights) for weights in readings]

    innocent = score_copies(code, evidence, range(1, 1_000_001))
    guilty = score_copies(code, evidence, [LEAKER])

    for each, scores in zip(evidence, innocent, strict=True):
        assert_bound_holds(each, scores)
        assert (scores.mean(), scores.std()) == pytest.approx((0, 1), abs=0.01)
    for each, score in zip(evidence[:2], guilty[:2, 0], strict=True):
        assert each.chance(score) * 1_000_000 < MOST_FALSE_MATCH


def test_levels_stay_under_the_bound_and_score_alike_in_bulk():
    code, cells = LevelCode(KEY, "ab" * 32, 3000), np.arange(3 * 900, 3 * 1200)
    weights = code.marks(LEAKER)[cells] + np.random.default_rng(0).normal(-0.5, 0.3, len(cells))
    evidence, numbers = Evidence(code, cells, weights), [LEAKER, *range(1, 200_001)]

    (scores,) = score_copies(code, [evidence], numbers)

    assert scores[:50] == pytest.approx(score_copies(code, [evidence], numbers[:50])[0])
    assert (scores[1:].mean(), scores[1:].std()) == pytest.approx((0, 1), abs=0.01)
    assert evidence.chance(scores[0]) * len(numbers) < MOST_FALSE_MATCH
    assert_bound_holds(evidence, scores[1:])


@pytest.mark.parametrize(("pooled", "noise"), [(1, 0.004), (1, 0.02), (3, 0.004)])
def test_the_bound_holds_for_what_the_level_reader_makes_of_a_page(pooled, noise):
    """Its weights are far from normal, and depend on the found page in many ways."""
    lines, length = 40, 12
    word = np.arange(lines * length)
    start = np.column_stack((word % length * 30.0, word // length * 14.0))
    words = Words(start, start + np.array([26, 0]), np.full(len(word), 10.0), word // length)
    page = PageLayout((0, 0, 612, 792), words, word[word % length < length - 1], 0, few_gaps=False)
    code, leakers = LevelCode(KEY, "ab" * 32, len(page.gaps)), range(LEAKER, LEAKER + pooled)
    levels = np.mean([code.levels(number) for number in leakers], axis=0).reshape(lines, -1)
    growth = LEVEL_STEP * (levels - levels.mean(axis=1, keepdims=True))
    moves = np.pad(growth.cumsum(axis=1), ((0, 0), (1, 0))).ravel()
    moves += noise * np.random.default_rng(0).standard_t(4, len(moves))
    evidence = Evidence(code, *SPACING_2.weigh_picture(page, moves, np.ones(len(moves))))

    (scores,) = score_copies(code, [evidence], [*leakers, *range(1, 200_001)])

    assert evidence.chance(scores[:pooled]).max() * 200_000 < MOST_FALSE_MATCH
    assert_bound_holds(evidence, scores[pooled:])


def test_the_bound_holds_for_the_grid():
    code = GridCode(KEY)
    cells = np.arange(code.SIDE**2)
    weights = np.isin(cells, code.cells(LEAKER)) + np.random.default_rng(0).normal(
        0, 0.3, len(cells)
    )
    evidence = Evidence(code, cells, weights)

    (scores,) = score_copies(code, [evidence], [LEAKER, *range(1, 100_001)])

    assert evidence.chance(scores[0]) * 100_000 < MOST_FALSE_MATCH
    assert_bound_holds(evidence, scores[1:])


def test_few_gaps_can_never_name_anyone():
    code, gaps = GapCode(KEY, 20_000), np.arange(14)
    evidence = Evidence(code, gaps, 1e9 * (code.marks(LEAKER)[gaps] - 0.5))

    assert evidence.chance(score_copies(code, [evidence], [LEAKER])[0, 0]) >= 4.0**-14
