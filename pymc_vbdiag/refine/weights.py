"""Importance weights: smoothing them, judging them and resampling by them."""

from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_vbdiag.arviz_compat import psislw
from pymc_vbdiag.core.arrays import Array

MIN_PSIS_DRAWS = 25
# Log weights that vary less than this are equal but for rounding, and have no tail to fit.
CONSTANT_SPREAD = 1e-4


class Weights(NamedTuple):
    """Smoothed weights that sum to one, and the Pareto k of their tail."""

    values: Array
    khat: float

    @property
    def ess(self) -> float:
        """Kish's effective sample size."""
        return float(1 / (self.values**2).sum())


def smooth(log_weights: Array) -> Weights:
    """Pareto-smooth ``log p - log q``; impossible points get no weight."""
    possible = np.isfinite(log_weights)
    if not possible.any():
        return Weights(np.full(len(log_weights), 1 / len(log_weights)), np.inf)
    kept = log_weights[possible] - log_weights[possible].max()
    if len(kept) < MIN_PSIS_DRAWS:
        khat = np.inf
    elif np.ptp(kept) < CONSTANT_SPREAD:
        khat = 0.0
    else:
        smoothed, khat = psislw(kept)
        kept = smoothed if np.isfinite(smoothed).all() else kept
    values = np.zeros(len(log_weights))
    values[possible] = special.softmax(kept)
    return Weights(values, np.inf if np.isnan(khat) else khat)


def efficiency(log_weights: Array) -> float:
    """Return the raw weights' effective sample size as a share of their number."""
    if not np.isfinite(log_weights).any():
        return 0.0
    return float(1 / (special.softmax(log_weights) ** 2).sum() / len(log_weights))


def resample(weights: Array, count: int, rng: np.random.Generator) -> Array:
    """Return shuffled indices by systematic resampling, which repeats as few as it can."""
    edges = np.cumsum(weights)
    positions = (np.arange(count) + rng.random()) / count * edges[-1]
    return rng.permutation(np.searchsorted(edges, positions))


def student_draws(count: int, dim: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Draw from a standard Student t, a little heavier than normal; return the log densities too.

    The degrees of freedom grow with `dim`, or the spread of the radius alone would ruin the
    weights.
    """
    dof = _dof(dim)
    z = rng.standard_normal((count, dim))
    z /= np.sqrt(rng.chisquare(dof, (count, 1)) / dof)
    return z, student_logpdf(z)


def student_logpdf(z: Array) -> Array:
    """Return the log density of `student_draws` at each row."""
    dim, dof = z.shape[1], _dof(z.shape[1])
    constant = special.gammaln((dof + dim) / 2) - special.gammaln(dof / 2)
    decay = (dof + dim) / 2 * np.log1p(np.einsum("np,np->n", z, z) / dof)
    return constant - dim / 2 * np.log(dof * np.pi) - decay


def _dof(dim: int) -> float:
    return 7.0 + 2 * dim
