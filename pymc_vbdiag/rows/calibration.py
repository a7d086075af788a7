"""Adjust a subsample's weights until its gradients at some points are those of the full data.

This is the calibration of survey sampling (Deville and Särndal, 1992): the smallest change of the
weights, measured by their sampling variances, that reproduces known totals. Since only weights
change, the surrogate is still the user's model, with its tails, its funnels and its sparse pattern.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse.linalg import LinearOperator, lsqr

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.gaussian import Gaussian
from pymc_vbdiag.core.target import Target

# In whitened units: a gap in a gradient that is not worth closing, and the step of a difference.
TOLERANCE, STEP = 0.002, 0.01
NOISE_PROBES = 4
MAX_SOLVES, MAX_ITERATIONS = 4, 25
# A solve ends at this share of the gaps, and leaves alone what the weights hardly move.
RELATIVE_GAP, DAMPING = 0.01, 0.02
# One solve lowers a weight to at least this share of itself.
MIN_SHARE = 0.2
VALUES_AT_ONCE = 4_000_000


@dataclass(frozen=True)
class _Totals:
    """The linear map from the weights of some `rows` to their whitened gradients at `points`.

    The first row of the result is the points' mean. The others are the deviations from it, which
    show the curvature and are smaller by the root of the number of rows.
    """

    rows: Target
    points: Array
    gaussian: Gaussian

    def split(self, gradients: Array) -> Array:
        whitened = self.gaussian.pull(gradients)
        return np.vstack([mean := whitened.mean(axis=0), whitened - mean])

    def __call__(self, weights: Array) -> Array:
        parts = [self.rows.weighted_terms(self.points[own], weights)[1] for own in self._groups()]
        return self.split(np.vstack(parts))

    def transposed(self, totals: Array) -> Array:
        """Add up each row's slopes along a direction at each point, by central differences."""
        whitened = totals[0] / len(self.points) + totals[1:] - totals[1:].mean(axis=0)
        step = STEP / max(np.abs(whitened).max(), np.finfo(float).tiny)
        moves, slopes = self.gaussian.push(step * whitened), np.zeros(self.rows.term_count)
        for own in self._groups():
            above, below = (self.rows.terms(self.points[own] + s * moves[own]) for s in (1, -1))
            slopes += (above - below).sum(axis=0)
        return np.nan_to_num(slopes / (2 * step), posinf=0, neginf=0)

    def _groups(self) -> list[slice]:
        size = max(VALUES_AT_ONCE // self.rows.term_count, 1)
        return [slice(first, first + size) for first in range(0, len(self.points), size)]


def calibrate(
    rows: Target,
    weights: Array,
    drawn: Array,
    points: Array,
    gaps: Array,
    gaussian: Gaussian,
    rng: np.random.Generator,
) -> Array:
    """Return new `weights` for the terms of `rows`, which close some `gaps` in their gradients.

    `drawn` holds the weights that the sampling gave; a row that was certain keeps a weight of one.
    """
    totals, spread = _Totals(rows, points, gaussian), np.sqrt(drawn * (drawn - 1))
    wanted = totals(weights) + totals.split(gaps)
    # Each total is measured in its own sampling error.
    squares = np.mean(
        [totals(spread * rng.standard_normal(len(spread))) ** 2 for _ in range(NOISE_PROBES)],
        axis=0,
    )
    squares[1:] = squares[1:].mean(axis=0)
    units = np.sqrt(squares + TOLERANCE**2)
    if not np.isfinite(wanted + units).all():
        return weights
    left = totals.split(gaps)
    for _ in range(MAX_SOLVES):
        if _size(left) < TOLERANCE:
            break
        reach = spread * np.minimum(weights / drawn, 1)
        operator = LinearOperator(
            (left.size, len(weights)),
            lambda v, reach=reach: (totals(reach * v) / units).ravel(),
            lambda u, reach=reach: reach * totals.transposed(u.reshape(units.shape) / units),
            dtype=float,
        )
        change = lsqr(
            operator, (left / units).ravel(), DAMPING, 0, RELATIVE_GAP, iter_lim=MAX_ITERATIONS
        )[0]
        trial = np.maximum(weights + reach * change, MIN_SHARE * weights)
        remaining = wanted - totals(trial)
        if not (gain := _size(left) / _size(remaining)) > 1:
            break
        weights, left = trial, remaining
        if gain < 2:
            break
    return weights


def _size(totals: Array) -> float:
    """Return about the sd that such gaps leave in the log density, across the posterior."""
    return float(np.sqrt((totals[0] ** 2).sum() + (totals[1:] ** 2).sum(axis=1).mean()))
