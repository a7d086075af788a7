"""Rank pairs of parameters by how badly the fit renders their dependence."""

import numpy as np
from scipy import special, stats

from pymc_vbdiag.core.arrays import Array

# A parameter's pairs count for this much less each time it is shown, so that others get a turn.
REPEAT_DISCOUNT = 0.8


def correlation_of(draws: Array) -> Array:
    """Return the correlations of the columns' normal scores; zero for a constant.

    No increasing transform of a parameter changes them, and no outlier dominates them.
    """
    scores = _normal_scores(draws)
    return scores.T @ scores / len(scores)


def distortion(corrected: Array, fitted: Array) -> Array:
    """Return per pair the larger of the correlation and the funnel that the fit gets wrong."""
    linear = np.abs(correlation_of(corrected) - correlation_of(fitted))
    funnel = np.abs(_funnels(corrected) - _funnels(fitted))
    return np.maximum(linear, np.maximum(funnel, funnel.T))


def worst_pairs(scores: Array, count: int) -> list[tuple[int, int]]:
    """Pick the pairs with the highest scores, preferring parameters not picked before."""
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
