"""Format 2: from measured gaps to the log probability of each gap's four levels.

A word's error enters the gaps on both its sides, and neither the mean level of a run nor its step
is known. So each run is solved as a whole, in two ways:

- A search for the likeliest sequences of levels. It is almost exact for a clean page of one copy.
- A linear estimate, which takes the levels for normal. It is almost exact for a noisy page, and
  still right for an average of several copies, whose gaps lie between the levels.

Each counts by how well it explains the run. No copy's true levels play any part.
"""

from dataclasses import dataclass

import numpy as np

from sipmark.arrays import Bools, Floats, Ints, changes, ranges
from sipmark.codec.frames import LEVELS
from sipmark.methods.spacing.moves import LEVEL_STEP
from sipmark.survey.gaps import run_starts
from sipmark.survey.layout import PageLayout

# All lengths here are in steps.
_CENTRED = np.arange(LEVELS, dtype=np.float32) - (LEVELS - 1) / 2
_SPREAD = float(_CENTRED.var())
_MOST_GROWTH = 8  # a mark changes a gap by less than 3, so a gap beyond this was mismeasured
_LONGEST_PART = 16  # gaps; a longer run is searched in parts, which bounds the cost
# The shares of a full step that a run may have taken, and how often each is taken.
_SCALES = np.array([1, 0.9, 0.8, 0.7, 0.58, 0.46], np.float32)
_SCALE_SHARES = np.array([0.7, 0.1, 0.08, 0.06, 0.04, 0.02], np.float32)
# Variances.
_MEAN_LEVEL = 1.0  # of a run, which is unknown: about that of one level
_LEAST_WORD_NOISE = 0.06**2  # no word's place is trusted more
_GAP_NOISE = 0.07**2  # of a gap by itself, apart from its two words
_GUESSED_NOISE = 0.3**2  # of a word, where a picture shows too few whole runs to tell
_HIGH_NOISE = 0.6**2  # an estimate above this may be overstated, so _NOISE_SHARES are tried
_LIVE_NOISE = 0.06**2  # of a word in live text, for a rewriter's rounding
_NOISE_SHARES = 1, 1 / 2, 1 / 4, 1 / 10, 1 / 25, 1 / 100  # of the estimated noise
_FEW_LINES = 150  # gaps; with fewer, the noise may be overstated too
_SEQUENCES, _LIVE_SEQUENCES = 128, 32  # that the search keeps; clean live text needs fewer
_OFF_STEP = 0.2  # a gap nearer than this to a whole step lies on it
# To read levels straight off: the fewest gaps, and the share that must lie on steps.
_MANY_GAPS, _NEARLY_ALL = 100, 0.9
_DOUBT = 0.004  # the chance that a gap's measurement is simply wrong


@dataclass(frozen=True)
class _Parts:
    """Measured gaps in rows of equal length, each from one run. Arrays are (parts, length)."""

    gap: Ints  # among the page's
    real: Bools  # false where a row is padded
    growth: Floats


def weigh_levels(layout: PageLayout, moves: Floats, variance: Floats) -> tuple[Ints, Floats]:
    """The page's gaps that were measured in a picture, and their (gaps, levels) scores.

    `moves` are in ems along the line, by word. Their `variance` need only be right in proportion.
    """
    before, after = layout.gaps, layout.gaps + 1
    growth = (moves[after] - moves[before]) / LEVEL_STEP
    measured = np.isfinite(variance[before] + variance[after]) & (abs(growth) < _MOST_GROWTH)
    if measured.sum() < 2:
        return np.empty(0, int), np.empty((0, LEVELS))
    scale = noise_scale(layout, moves / LEVEL_STEP, variance, _GUESSED_NOISE)
    gaps = measured.nonzero()[0]
    # The ends of runs overstate the noise where registration is off along the lines: in a few
    # lines, whose moves it follows, and near the spine of a book.
    is_high = scale * np.median(variance[before[gaps]]) > _HIGH_NOISE
    shares = _NOISE_SHARES if len(gaps) < _FEW_LINES or is_high else _NOISE_SHARES[:1]
    noises = [variance * scale * share for share in shares]
    return gaps, _scores(layout, gaps, growth[gaps], noises, _SEQUENCES)


def weigh_live_levels(layout: PageLayout, gaps: Ints, growth: Floats) -> tuple[Ints, Floats]:
    """The same for live text, where these gaps grew by `growth` ems."""
    if not len(gaps):
        return gaps, np.empty((0, LEVELS))
    if len(gaps) >= _MANY_GAPS and (plain := _plain_scores(layout, gaps, growth)) is not None:
        return gaps, plain
    noise = np.full(len(layout.words), _LIVE_NOISE)
    return gaps, _scores(layout, gaps, growth / LEVEL_STEP, [noise], _LIVE_SEQUENCES)


def _plain_scores(layout: PageLayout, gaps: Ints, growth: Floats) -> Floats | None:
    """Read the levels straight off, if nearly all runs have their gaps on equally spaced steps.

    That is so in the live text of one copy, and is many times faster than the search.
    """
    begins = changes(run_starts(layout.gaps).cumsum()[gaps])
    first, run = begins.nonzero()[0], begins.cumsum() - 1
    above = (growth - np.minimum.reduceat(growth, first)[run]) / LEVEL_STEP
    span = np.maximum.reduceat(above, first)
    # A run spans as many levels as full steps fit into it, or more if its step had to shrink.
    tried = np.arange(1, LEVELS)[:, None]
    ranks = above * (tried / np.maximum(span, _OFF_STEP))[:, run]
    misses = np.maximum.reduceat(abs(ranks - ranks.round()), first, axis=1)
    fits = (misses < _OFF_STEP) & (span < tried + _OFF_STEP) & (span > tried * _SCALES[-1] / 2)
    level, fewest = span < _OFF_STEP, fits.argmax(axis=0)
    clean = (fits.any(axis=0) | level)[run]
    if clean.mean() < _NEARLY_ALL:
        return None
    # A run that does not span all levels may lie at any height.
    spare = np.where(level, LEVELS - 1, LEVELS - 2 - fewest)[run, None]
    rank = ranks[fewest[run], np.arange(len(run))].round() * ~level[run]
    height = np.arange(LEVELS) - rank[:, None]
    belief = ((height >= 0) & (height <= spare)) / (spare + 1)
    scores: Floats = np.log(belief + _DOUBT) * clean[:, None]
    return scores


def noise_scale(layout: PageLayout, steps: Floats, variance: Floats, guess: float) -> float:
    """The factor that turns the words' relative `variance` into squared steps.

    A run's first and last words never move, so any movement measured between them is noise.
    """
    begins = run_starts(layout.gaps)
    first, last = layout.gaps[begins], layout.gaps[np.roll(begins, -1)] + 1
    both = variance[first] + variance[last]
    ratios = ((steps[last] - steps[first]) ** 2 / both)[np.isfinite(both)]
    # A guess at the noise counts as two runs, for pictures that show few whole ones.
    guess /= float(np.median(variance[np.isfinite(variance)]))
    chi_square_median = 0.455
    scale = np.median(ratios) / chi_square_median if len(ratios) else guess
    return float((len(ratios) * scale + 2 * guess) / (len(ratios) + 2))


def _scores(
    layout: PageLayout, gaps: Ints, growth: Floats, noises: list[Floats], kept: int
) -> Floats:
    """(gaps, levels): log probabilities.

    `noises` are guesses at the variance of each word's place. Each counts by how well it fits.
    """
    parts = _in_parts(layout, gaps, growth)
    beliefs, fits = [], []
    for noise in noises:
        errors = _error_covariance(layout.gaps[parts.gap], parts.real, noise + _LEAST_WORD_NOISE)
        searched, searched_fit = _search(parts, errors, kept)
        linear, linear_fit = _linear(parts, errors)
        trust = _trust(searched_fit - linear_fit)[:, None, None]
        beliefs.append((trust * searched + (1 - trust) * linear)[parts.real])
        fits.append(np.logaddexp(searched_fit, linear_fit).sum())
    shares, _ = _normalised(np.array(fits))
    scores: Floats = np.log(np.tensordot(shares, beliefs, axes=1) + _DOUBT)
    return scores


def _in_parts(layout: PageLayout, gaps: Ints, growth: Floats) -> _Parts:
    """Cut each run into as few parts of about equal length as will do."""
    first = changes(run_starts(layout.gaps).cumsum()[gaps]).nonzero()[0]
    length = np.diff(first, append=len(gaps))
    count = -(-length // _LONGEST_PART)
    starts = first.repeat(count) + ranges(0 * count, count) * length.repeat(count) // count.repeat(
        count
    )
    sizes = np.diff(starts, append=len(gaps))
    column = np.arange(sizes.max())
    real = column < sizes[:, None]
    index = np.where(real, starts[:, None] + column, 0)
    return _Parts(gaps[index], real, growth[index] * real)


def _error_covariance(before: Ints, real: Bools, noise: Floats) -> Floats:
    """(parts, length, length): of all but the levels in each gap's growth. Padding has 1."""
    same = np.eye(real.shape[1])
    follows = before[:, :, None] + 1 == before[:, None, :]
    shared = follows * noise[before + 1][:, :, None]
    own = noise[before] + noise[before + 1] + _GAP_NOISE
    errors = same * own[:, :, None] - shared - shared.swapaxes(1, 2) + _MEAN_LEVEL
    return np.where(real[:, :, None] & real[:, None, :], errors, same)


def _search(parts: _Parts, errors: Floats, kept: int) -> tuple[Floats, Floats]:
    """(parts, length, levels) probabilities, and each part's log likelihood, by a beam search.

    Whitening makes each gap's error independent of the earlier ones. A sequence then gains one
    term with each gap, and only the `kept` likeliest go on.
    """
    count, length = parts.real.shape
    whiten = np.linalg.inv(np.linalg.cholesky(errors)).astype(np.float32)
    seen = (whiten @ parts.growth[:, :, None].astype(np.float32))[:, :, 0]
    rows = np.arange(count)[:, None]
    levels = np.zeros((count, len(_SCALES), length), np.float32)
    scale, fit = np.tile(_SCALES, (count, 1)), np.tile(np.log(_SCALE_SHARES), (count, 1))
    padding = np.array([0] + [-1e9] * (LEVELS - 1), np.float32)
    for at in range(length):
        expected = levels @ whiten[:, at, :, None] + whiten[:, at, at, None, None] * _CENTRED
        miss = seen[:, at, None, None] - scale[:, :, None] * expected
        gain = np.where(parts.real[:, at, None, None], miss * miss * np.float32(-0.5), padding)
        fits = (fit[:, :, None] + gain).reshape(count, -1)
        best = fits.argpartition(-min(kept, fits.shape[1]), axis=1)[:, -kept:]
        parent, level = np.divmod(best, LEVELS)
        levels, scale, fit = levels[rows, parent], scale[rows, parent], fits[rows, best]
        levels[:, :, at] = _CENTRED[level]
    share, total = _normalised(fit)
    belief = np.stack([(share[:, None] @ (levels == level))[:, 0] for level in _CENTRED], axis=2)
    spread = np.log(whiten.diagonal(axis1=1, axis2=2)).sum(axis=1)
    return belief, total + spread - parts.real.sum(axis=1) * np.log(LEVELS)


def _linear(parts: _Parts, errors: Floats) -> tuple[Floats, Floats]:
    """The same as `_search`, with every other gap's level taken for normal."""
    power = _power(parts, errors)
    covariance = errors + np.eye(errors.shape[1]) * parts.real[:, None] * power * _SPREAD
    inverse = np.linalg.inv(covariance)
    pull = (inverse @ parts.growth[:, :, None])[:, :, 0]
    precision = inverse.diagonal(axis1=1, axis2=2)
    # One of k averaged copies has a share of 1/k in each gap, and the page has 1/k of the power.
    variance = np.maximum(1 / precision - power**2 * _SPREAD, 1e-3)
    miss = (pull / precision).clip(-2.5, 2.5)[:, :, None] - power * _CENTRED
    belief, _ = _normalised(-0.5 * miss**2 / variance[:, :, None])
    return belief, -0.5 * ((pull * parts.growth).sum(axis=1) + np.linalg.slogdet(covariance)[1])


def _power(parts: _Parts, errors: Floats) -> float:
    """How much the page's gaps vary, beyond their noise, as a share of what one copy's do."""
    sizes = parts.real.sum(axis=1, keepdims=True)
    counted = parts.real & (sizes > 1)
    if not counted.any():
        return 1
    centred = parts.growth - parts.growth.sum(axis=1, keepdims=True) / sizes
    squares = (centred**2 * sizes / np.maximum(sizes - 1, 1))[counted]
    noise = (errors.diagonal(axis1=1, axis2=2) - _MEAN_LEVEL)[counted]
    signal = np.average(np.minimum(squares, 6 + 9 * noise) - noise, weights=(noise + _SPREAD) ** -2)
    return float(np.clip(signal / _SPREAD / 0.85, 0.15, 1))


def _trust(advantage: Floats) -> Floats:
    """By part: the chance that the search is right. Its prior is what the page's parts agree on."""
    odds, prior = np.exp(advantage.clip(-30, 30)), 0.5
    for _ in range(5):
        trust: Floats = prior * odds / (prior * odds + 1 - prior)
        prior = (trust.sum() + 0.5) / (len(trust) + 1)
    return trust


def _normalised(logs: Floats) -> tuple[Floats, Floats]:
    """Probabilities along the last axis, and the log of the sum that they were divided by."""
    best = logs.max(axis=-1, keepdims=True)
    shares = np.exp(logs - best)
    total = shares.sum(axis=-1, keepdims=True)
    return shares / total, (best + np.log(total))[..., 0]
