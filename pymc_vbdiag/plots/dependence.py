"""Rank pairs of parameters by how badly the fit renders their dependence."""

from typing import Any

import numpy as np
from scipy import special, stats

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.result.selection import read_group

# A parameter's pairs count for this much less each time it is shown, so that others get a turn.
REPEAT_DISCOUNT = 0.8
# One draw tells little of a spread, so a funnel shows as a weaker correlation than a ridge does.
FUNNEL_WEIGHT = 2.0


def correlation_of(draws: Array) -> Array:
    """Return the correlations of the columns' normal scores; zero for a constant.

    No increasing transform of a parameter changes them, and no outlier dominates them.
    """
    scores = _normal_scores(draws)
    return scores.T @ scores / len(scores)


def distortion(corrected: Array, fitted: Array, draws: float) -> Array:
    """Return per pair the larger of the correlation and the funnel that the fit gets wrong."""
    linear = above_noise(np.abs(correlation_of(corrected) - correlation_of(fitted)), draws)
    funnel = FUNNEL_WEIGHT * above_noise(np.abs(_funnels(corrected) - _funnels(fitted)), draws)
    return np.maximum(linear, np.maximum(funnel, funnel.T))


def above_noise(scores: Array, draws: float) -> Array:
    """Take off what the largest of these many differences in correlation reaches by chance."""
    floor = np.sqrt(2 / draws) * np.sqrt(2 * np.log(scores.size))
    return np.maximum(scores - floor, 0.0)


def effective_draws(result: Any) -> float:
    """Return how many independent draws the corrected ones are worth."""
    posterior = read_group(result, "posterior")
    count = posterior.sizes["chain"] * posterior.sizes["draw"]
    return float(np.fmax(np.fmin(posterior.attrs.get("ess", count), count), 1))


def worst_pairs(scores: Array, count: int) -> list[tuple[int, int]]:
    """Pick the pairs with the highest scores, preferring parameters not picked before."""
    # Parameters come worst first, and that order breaks ties.
    ranks = 1.0 + np.arange(len(scores))
    scores = scores + 1e-6 / np.add.outer(ranks, ranks)
    remaining = np.where(np.triu(np.ones(scores.shape, dtype=bool), 1), scores, -np.inf)
    pairs = []
    for _ in range(count):
        first, second = map(int, np.unravel_index(np.argmax(remaining), remaining.shape))
        pairs.append((first, second))
        remaining[first, second] = -np.inf
        remaining[[first, second]] *= REPEAT_DISCOUNT
        remaining[:, [first, second]] *= REPEAT_DISCOUNT
    return pairs


def _funnels(draws: Array) -> Array:
    """Correlate each parameter with each other's distance from its centre."""
    scores = _normal_scores(draws)
    return scores.T @ _normal_scores(np.abs(scores)) / len(scores)


def _normal_scores(draws: Array) -> Array:
    ranks = stats.rankdata(np.nan_to_num(draws), axis=0)
    scores = special.ndtri(ranks / (len(draws) + 1))
    scores -= scores.mean(axis=0)
    spread = scores.std(axis=0)
    return scores / np.where(spread > 1e-12, spread, np.inf)
