"""Format 1: from the moves of words in a picture to the odds that each gap is marked.

A word's error enters the gaps on both its sides, and a marked gap narrows the others of its run.
So each run is solved as a whole, by expectation propagation: every gap gets the odds that its
run's measurements give it, allowing for what is believed of the others. Whether a gap is in fact
marked in any copy plays no part.
"""

import numpy as np

from sipmark.arrays import Bools, Floats, Ints
from sipmark.methods.spacing.level_weights import noise_scale
from sipmark.methods.spacing.moves import MARK_STEP as STEP
from sipmark.survey.gaps import run_starts
from sipmark.survey.layout import PageLayout

_SHARE = 1 / 3  # of the gaps that a copy marks
_SPREAD = _SHARE * (1 - _SHARE)
_LONGEST_RUN = 40  # gaps; a longer run is solved in parts, since the cost is cubic
_ROUNDS = 4  # of expectation propagation, each of which goes half the way
_POOLED = 0.48  # of the variance that one copy gives its gaps
# Variances, in squared steps.
_UNSEEN = 1e4  # of a word that was not found: so large that it says nothing
_GUESSED_NOISE = 0.3**2  # of a word, where a picture shows too few whole runs to tell
_LEAST_NOISE = 0.08**2  # no word is trusted more
_MODEL_ERROR = 0.2**2  # narrow gaps take smaller steps, and pooled copies give part of one


def weigh_marks(layout: PageLayout, moves: Floats, variance: Floats) -> tuple[Ints, Floats]:
    """Title-wide gap indexes and their weights.

    `moves` are in ems along the line, by word. Their `variance` need only be right in proportion,
    and is infinite for a word that was not found.
    """
    before, after = layout.gaps, layout.gaps + 1
    growth = (moves[after] - moves[before]) / STEP
    measured = np.isfinite(variance[before] + variance[after]) & (abs(growth) < 4)
    if measured.sum() < 2:
        return np.empty(0, int), np.empty(0)
    noise = variance * noise_scale(layout, moves / STEP, variance, _GUESSED_NOISE) + _LEAST_NOISE
    pooled = _pooled(growth[measured], (noise[before] + noise[after])[measured])
    weights = np.zeros(len(growth))
    run = run_starts(layout.gaps).cumsum()
    for gaps in np.split(np.arange(len(run)), np.flatnonzero(np.diff(run)) + 1):
        for part in np.array_split(gaps, 1 + len(gaps) // _LONGEST_RUN):
            if measured[part].sum() > 1:
                words = np.append(before[part], after[part[-1]])
                own_noise = np.minimum(noise[words], _UNSEEN)
                weights[part] = _run_weights(growth[part], own_noise, measured[part], pooled)
    cells = np.flatnonzero(measured)
    return layout.first_gap + cells, weights[cells]


def _pooled(growth: Floats, noise: Floats) -> bool:
    """Whether the page looks like an average of several copies, whose gaps vary less than one's."""
    signal = np.average(
        np.minimum(growth**2, 1 + 9 * noise) - noise, weights=(noise + _SPREAD) ** -2
    )
    return bool(signal < _POOLED * _SPREAD)


def _run_weights(growth: Floats, noise: Floats, measured: Bools, pooled: bool) -> Floats:
    """(n,): for each gap of one run, the log likelihood ratio that it is marked.

    `growth` (in steps) and `measured` are (n,); `noise` is the (n + 1,) variance of the words. The
    model is growth = marks - mean(marks) + error, since a run keeps its length. Each round
    estimates every mark under normal priors on the others, then updates those priors from the fact
    that a mark is 0 or 1. That is untrue of pooled copies, which get one round and a linear
    weight.
    """
    count = len(growth)
    differences = np.diff(np.eye(count + 1), axis=0)
    centring = np.eye(count) - 1 / count
    errors = differences * noise @ differences.T + np.diag(
        np.where(measured, _MODEL_ERROR, _UNSEEN)
    )
    # Before any measurement, each gap is a marked one by chance.
    mean, spread = np.full(count, _SHARE), np.full(count, _SPREAD)
    for _ in range(_ROUNDS):
        gain = centring @ np.linalg.inv(centring * spread @ centring + errors)
        precision = (gain * centring).sum(axis=1) + 1e-12
        estimate = mean + gain @ (growth - centring @ mean) / precision
        variance = np.maximum(1 / precision - spread, 1e-3)
        if pooled:
            odds = (estimate.clip(-0.5, 1.5) - _SHARE) / variance
            break
        odds = (estimate.clip(-0.5, 1.5) - 0.5) / variance
        belief = 1 / (1 + (1 / _SHARE - 1) * np.exp(-odds.clip(-30, 30)))
        # The normal prior (the "site") that would give this belief, as a precision and a mean.
        site_prec = np.maximum(1 / (belief * (1 - belief) + 0.02) - 1 / variance, 1 / _SPREAD)
        site_mean = (belief * (site_prec + 1 / variance) - estimate / variance) / site_prec
        mean, spread = (mean + site_mean.clip(-0.2, 1.2)) / 2, (spread + 1 / site_prec) / 2
    weights: Floats = odds
    return weights
