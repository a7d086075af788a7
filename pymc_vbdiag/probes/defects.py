"""Tests of the log density itself, without which no estimate from it can be trusted."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import special

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.covariance import LowRank
from pymc_vbdiag.core.description import Obstacle
from pymc_vbdiag.core.gaussian import correlation
from pymc_vbdiag.core.target import Target

# No estimate is reliable on a smaller budget, so none of it goes to these tests.
MIN_BUDGET_TO_TEST = 64
# What `inspect_density` needs after the estimate.
INSPECTION_EVALS = 2
# It also takes the log density at this many draws,
LEVEL_DRAWS = 16
# if the budget is at least this.
LEVEL_BUDGET = 2000
# A point has no mass near it if its log density is this many sds below the draws',
LEVEL_SDS = 6.0
# and this much more.
LEVEL_MARGIN = 10.0
# Threads may add terms in another order, which moves the sum by a few roundings.
REPEAT_ROUNDINGS = 64
# An impossible point matters unless it lies among this share of the posterior's remotest draws.
REMOTE_SHARE = 0.002
# Rounding, in units of the log density or of a parameter's sd, that ruins an estimate.
MAX_ROUNDING = 0.25


@dataclass(frozen=True)
class Defects:
    """What is wrong with the log density where the posterior lies.

    Attributes
    ----------
    wall : Obstacle or None
        Terms that are not finite there. Such points are impossible, so the estimate stands.
    no_gradient : Obstacle or None
        Variables without a gradient at possible points, which the estimate wrongly left out.
    rounding : float
        The rounding error over the most that an estimate can bear.
    log_density : float
        That at the estimate's mean.
    """

    wall: Obstacle | None = None
    no_gradient: Obstacle | None = None
    rounding: float = 0.0
    log_density: float = np.nan


def reserved_evals(budget: float) -> int:
    """Return how much of a budget to keep for `inspect_density`."""
    return INSPECTION_EVALS * (budget >= MIN_BUDGET_TO_TEST) + LEVEL_DRAWS * (
        budget >= LEVEL_BUDGET
    )


def require_repeatable(target: Target, point: Array) -> None:
    """Raise if the log density is random in a way that its graph does not show."""
    if target.remaining < MIN_BUDGET_TO_TEST:
        return
    (first, second), _ = target(np.stack([point, point]))
    if not np.isclose(first, second, rtol=REPEAT_ROUNDINGS * target.density.precision, atol=1e-6):
        raise ValueError(
            f"Expected a deterministic log density, got {first:.8g} and then {second:.8g} at the "
            "same point. Fix the seed of any Op that simulates, or pass a model of the full data "
            "as `model`."
        )


def inspect_density(
    target: Target,
    mean: Array,
    sd: Array,
    cov: Array | LowRank,
    draws: Array,
) -> Defects:
    """Look for failed evaluations near an estimate, and measure the rounding error there."""
    rounding = target.density.precision * float(np.max(np.abs(mean) / sd))
    level = target.at(mean)[0] if target.remaining >= 1 else np.nan
    if target.density.precision > np.finfo(float).eps and np.isfinite(level):
        rounding = max(rounding, target.density.precision * abs(level))
    wall = no_gradient = None
    remoteness = partial(_remoteness, mean, sd, cov)
    if (failures := target.failures) is not None:
        no_gradient = failures.missing_gradient(remoteness)
        # In many dimensions, a point can be near an estimate and yet far from all its mass.
        if no_gradient and target.remaining > LEVEL_DRAWS:
            levels = target(draws[:: max(len(draws) // LEVEL_DRAWS, 1)][:LEVEL_DRAWS])[0]
            if np.isfinite(levels).all():
                floor = levels.mean() - LEVEL_SDS * levels.std() - LEVEL_MARGIN
                no_gradient = failures.missing_gradient(remoteness, floor)
        if target.remaining >= 1:
            wall = failures.missing_value(remoteness)
            if wall is not None:
                target.budget.spend(1)
    return Defects(wall, no_gradient, rounding / MAX_ROUNDING, level)


def _remoteness(mean: Array, sd: Array, cov: Array | LowRank, points: Array) -> Array:
    """Return distances from the estimate, where 1 is that of its remotest plausible draws."""
    z = (points - mean) / sd
    dim = z.shape[1]
    remoteness = np.abs(z).max(axis=1) / -special.ndtri(REMOTE_SHARE / (2 * dim))
    # The inverse takes long, and can only move a point further away.
    if (remoteness < 1).any() and isinstance(cov, np.ndarray) and np.isfinite(cov).all():
        squares = (z @ np.linalg.pinv(correlation(cov), hermitian=True) * z).sum(axis=1)
        remoteness = np.fmax(remoteness, np.sqrt(squares / special.chdtri(dim, REMOTE_SHARE)))
    return remoteness
