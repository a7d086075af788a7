"""Importance sampling: from the draws of any proposal to an estimate."""

from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_vbdiag.arviz_compat import psislw
from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.refine.estimate import Estimate, Evidence
from pymc_vbdiag.refine.moments import Controls, Sample, estimate_moments

MIN_PSIS_DRAWS = 25
# Log weights that vary less than this are equal but for rounding, and have no tail to fit.
CONSTANT_SPREAD = 1e-4
# Draws of less weight say nothing about the region around them.
NEGLIGIBLE_WEIGHT = 1e-12
# The least dense hyperparameter values, which together hold this mass, do not count for the other
# parameters. Under vague priors they can own a variance that no run of NUTS would ever see.
REMOTE_MASS = 1e-5


class Draws(NamedTuple):
    """Draws from a proposal, as columns.

    Attributes
    ----------
    log_weights : array
        ``log p - log q``.
    groups : array
        Labels of sets of draws whose errors are independent.
    log_marginal : array
        That of each draw's hyperparameters. Draws with one value of them are consecutive.
    """

    points: Array
    log_weights: Array
    groups: Array
    log_marginal: Array
    drift: Array
    variance: Array
    centre: Array

    def join(self, other: "Draws") -> "Draws":
        """Append other draws. A control that all draws share stays one row."""
        shared = [name for name in ("variance", "centre") if getattr(self, name).ndim == 1]
        columns = zip(self._fields, self, other, strict=True)
        return Draws(*(a if name in shared else np.concatenate([a, b]) for name, a, b in columns))


def weigh(source: str, draws: Draws, held: Array, blind: Array, lost: float = 0.0) -> Estimate:
    """Make an estimate from weighted draws; the other arguments are those of its `Evidence`."""
    weights, khat = smooth(draws.log_weights)
    controls = Controls(draws.drift, draws.variance, draws.centre)
    order = np.argsort(draws.log_marginal)
    mass = np.empty(len(order))
    mass[order] = np.cumsum(weights[order]) if len(held) else 1.0
    near = weights * (mass >= REMOTE_MASS)
    sample = Sample(draws.points, near / near.sum(), draws.groups, controls)
    plain, assisted = estimate_moments(sample)

    # What is cut off is taken to matter as much as the last factor of ten in mass before it.
    last = (near > 0) & (mass < 10 * REMOTE_MASS)
    cut_off = weights[last] @ ((draws.points[last] - plain.mean) / plain.sd) ** 2 / 2
    clusters = np.arange(len(weights))
    if len(held):
        own, _ = estimate_moments(Sample(draws.points[:, held], weights, draws.groups))
        for moments in filter(None, (plain, assisted)):
            for column, values in zip(moments, own, strict=True):
                column[held] = values
        cut_off[held] = 0.0
        clusters = np.cumsum(np.diff(draws.points[:, held[0]], prepend=0.0) != 0)
    evidence = Evidence(
        span=sample.span(weights > NEGLIGIBLE_WEIGHT),
        ess=1 / (np.bincount(clusters, weights) ** 2).sum(),
        khat=khat,
        efficiency=efficiency(draws.log_weights),
        lost=lost,
        held=held,
        blind=blind,
        cut_off=cut_off,
    )
    return Estimate(source, plain, sample, evidence, assisted)


def smooth(log_weights: Array) -> tuple[Array, float]:
    """Return Pareto-smoothed weights that sum to one, and k; impossible points get no weight."""
    possible = np.isfinite(log_weights)
    if not possible.any():
        return np.full(len(log_weights), 1 / len(log_weights)), np.inf
    kept = log_weights[possible] - log_weights[possible].max()
    if len(kept) < MIN_PSIS_DRAWS:
        khat = np.inf
    elif np.ptp(kept) < CONSTANT_SPREAD:
        khat = 0.0
    else:
        smoothed, khat = psislw(kept)
        kept = smoothed if np.isfinite(smoothed).all() else kept
    weights = np.zeros(len(log_weights))
    weights[possible] = special.softmax(kept)
    return weights, np.inf if np.isnan(khat) else khat


def efficiency(log_weights: Array) -> float:
    """Return the raw weights' effective sample size as a share of their number."""
    if not (possible := np.isfinite(log_weights)).any():
        return 0.0
    return float(1 / (special.softmax(log_weights[possible]) ** 2).sum() / len(log_weights))
