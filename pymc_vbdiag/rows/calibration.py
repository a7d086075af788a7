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

# A gap in a gradient this small, in whitened units, is not worth closing.
CLOSED_GAP = 0.002
# The step of a central difference, in the same units.
STEP = 0.01
NOISE_PROBES = 4
# The weights are solved for at most this often,
MAX_SOLVES = 6
# in at most so many steps each.
MAX_SOLVER_STEPS = 20
# Another solve follows one that has shrunk the gaps by this factor.
MIN_SHRINKAGE = 1.5
# A solve ends at this share of the gaps.
RELATIVE_GAP = 0.01
# This leaves alone what the weights hardly move.
DAMPING = 0.02
# One solve lowers a weight to at least this share of itself.
MIN_SHARE = 0.2
# Even a row that was certain may change by about this much. A small group that lacks only a few of
# its rows has no others to make up for them.
LEAST_SPREAD = 0.3
TERMS_AT_ONCE = 4_000_000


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
        moves, slopes = self.gaussian.push(step * whitened), np.zeros(self.rows.density.term_count)
        for own in self._groups():
            above, below = (self.rows.terms(self.points[own] + s * moves[own]) for s in (1, -1))
            slopes += (above - below).sum(axis=0)
        return np.nan_to_num(slopes / (2 * step), posinf=0, neginf=0)

    def _groups(self) -> list[slice]:
        size = max(TERMS_AT_ONCE // self.rows.density.term_count, 1)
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

    `drawn` holds the weights that the sampling gave.
    """
    totals = _Totals(rows, points, gaussian)
    weights, left = _close(totals, weights, drawn, totals.split(gaps), rng)
    if len(points) > 1:
        # The mean must be far closer than the rest, and a single point is enough to close it.
        centre = _Totals(rows, points.mean(axis=0, keepdims=True), gaussian)
        weights, _ = _close(centre, weights, drawn, np.array([left[0], 0 * left[0]]), rng)
    return weights


def _close(
    totals: _Totals, weights: Array, drawn: Array, gaps: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Return weights that add some `gaps` to the totals, and what is left of those."""
    spread, wanted = np.sqrt(drawn * (drawn - 1) + LEAST_SPREAD**2), totals(weights) + gaps
    # Each total is measured in its own sampling error.
    probes = [totals(spread * rng.standard_normal(len(spread))) for _ in range(NOISE_PROBES)]
    squares = np.mean(np.square(probes), axis=0)
    squares[1:] = squares[1:].mean(axis=0)
    if not np.isfinite(wanted + (units := np.sqrt(squares + CLOSED_GAP**2))).all():
        return weights, gaps
    for _ in range(MAX_SOLVES):
        if _spread_left(gaps) < CLOSED_GAP:
            break
        reach = spread * np.minimum(weights / drawn, 1)
        operator = LinearOperator(
            (gaps.size, len(weights)),
            lambda v, reach=reach: (totals(reach * v) / units).ravel(),
            lambda u, reach=reach: reach * totals.transposed(u.reshape(units.shape) / units),
            dtype=float,
        )
        options = {"damp": DAMPING, "atol": 0, "btol": RELATIVE_GAP, "iter_lim": MAX_SOLVER_STEPS}
        change = lsqr(operator, (gaps / units).ravel(), **options)[0]
        trial = np.maximum(weights + reach * change, MIN_SHARE * weights)
        left = wanted - totals(trial)
        gain = np.linalg.norm(gaps / units) / np.linalg.norm(left / units)
        if gain > 1:
            weights, gaps = trial, left
        if not gain > MIN_SHRINKAGE:
            break
    return weights, gaps


def _spread_left(gaps: Array) -> float:
    """Return about the sd that such gaps leave in the log density, across the posterior."""
    return float(np.sqrt((gaps[0] ** 2).sum() + (gaps[1:] ** 2).sum(axis=1).mean()))
