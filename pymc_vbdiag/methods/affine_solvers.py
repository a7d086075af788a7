"""Maximise the affine objective ``mean(log p(mean + L z)) + log det L`` over fixed draws ``z``."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.budget import BudgetExhausted
from pymc_vbdiag.core.fit import Fit
from pymc_vbdiag.core.gaussian import Gaussian, lower_factor
from pymc_vbdiag.core.target import Target
from pymc_vbdiag.numerics.ascent import Position, ascend

# One Newton step widens a direction at most tenfold.
MIN_CURVATURE = 0.01
MIN_STEP = 1e-4
# A direction that has widened this much is flat; going on would only reach rounding noise.
MAX_WIDENING = 1e10
STEPS_PER_RESTART = 30
# Far from the posterior the gain in the mean can pay for any collapse of a scale, even to zero.
MAX_LOG_STRETCH = 12.0
# Each draw of a fit that is not normal stands for this many.
STRATUM = 33
# Steps are first tried on this many draws, if the objective has several times as many.
PILOT_DRAWS = 12
MIN_PILOTED_DRAWS = 200


class Solution(NamedTuple):
    """Where a solver stopped.

    `residual` is the largest root mean square of ``gradient + z`` in any whitened coordinate,
    which is zero for a normal target. `diverged` says that a direction widened without limit.
    """

    gaussian: Gaussian
    converged: bool = False
    residual: float = np.inf
    diverged: bool = False


def standardised_draws(fit: Fit, count: int, rng: np.random.Generator, *, whiten: bool) -> Array:
    """Draw from the fit in its whitened coordinates, with the sample's moments made exact.

    Exact moments make the solution exact for a normal target, however few the draws. Matching
    the covariance too (`whiten`) takes more than ``2 d`` draws.
    """
    if fit.is_normal:
        half = rng.standard_normal((-(-count // 2), fit.dim))
        if not whiten and count < 64:
            # Scaling a handful of normal draws would leave nearly all their variance in one.
            half = np.sign(half) * rng.permuted(_spread(len(half), fit.dim), axis=0)
        z = np.vstack([half, -half])
    else:
        # Moving each draw to its rank's quantile takes the noise out of the sample's skewness.
        pool = fit.moments.whiten(fit.draw(count * STRATUM, rng))
        quantiles = np.sort(pool, axis=0)[STRATUM // 2 :: STRATUM]
        z = np.take_along_axis(quantiles, pool[:count].argsort(axis=0).argsort(axis=0), axis=0)
        z = z - z.mean(axis=0)
    if not whiten:
        return z / z.std(axis=0)
    left, _, right = np.linalg.svd(z, full_matrices=False)
    return np.sqrt(len(z)) * left @ right


def _spread(count: int, dim: int) -> Array:
    """Return evenly spaced quantiles of ``|z|`` in each of `dim` columns."""
    quantiles = special.ndtri(0.5 + (np.arange(count) + 0.5) / (2 * count))
    return np.repeat(quantiles[:, None], dim, axis=1)


def feasible_start(target: Target, gaussian: Gaussian, z: Array) -> Gaussian | None:
    """Shrink a Gaussian while that helps; None if its draws and its mean are all impossible.

    A fit that is far too wide can overflow the density, and gives useless gradients before that.
    """
    values, _ = target(gaussian.colour(z))
    if not np.isfinite(values).all() and not np.isfinite(target.at(gaussian.mean)[0]):
        if not np.isfinite(values).any():
            return None
        gaussian = Gaussian(gaussian.colour(z[np.argmax(values)]), gaussian.factor)
    best = values.mean() + gaussian.log_det
    for _ in range(20):
        shrunk = Gaussian(gaussian.mean, gaussian.factor / 4)
        value = target(shrunk.colour(z))[0].mean() + shrunk.log_det
        if np.isfinite(best) and value <= best:
            break
        gaussian, best = shrunk, value
    return gaussian if np.isfinite(best) else None


def solve_full(
    target: Target,
    fit: Fit,
    start: Gaussian,
    z: Array,
    *,
    tolerance: float,
    max_steps: int,
    min_gain: float = 0.0,
) -> Solution:
    """Fit a full lower-triangular factor by Newton steps.

    In the current whitened coordinates ``-mean(gradient z.T)`` estimates the Hessian (Stein's
    identity). Its lower triangle is also the objective's gradient in the factor, less the identity.
    A step of fair length that gains less than `min_gain` also counts as convergence.
    """
    gaussian, residual, length = start, np.inf, 1.0
    # A start on a steep slope is far narrower than the fit, and to undo that is not to diverge.
    widest = MAX_WIDENING * np.maximum(start.sd, fit.sd)
    with suppress(BudgetExhausted):
        gaussian, value, gradients = _evaluate_within_support(target, gaussian, z)
        for _ in range(max_steps if np.isfinite(value) else 0):
            pulled = gaussian.pull(gradients)
            slope, moment = pulled.mean(axis=0), -pulled.T @ z / len(z)
            if (gaussian.sd > widest).any():
                return Solution(gaussian, diverged=True)
            if not np.isfinite(moment).all():
                break
            residual = float(np.sqrt(((pulled + z) ** 2).mean(axis=0)).max())
            curvatures, axes = np.linalg.eigh(moment, UPLO="L")
            error = max(np.abs(slope).max(), np.abs(np.tril(moment) - np.eye(gaussian.dim)).max())
            shift = axes @ (slope @ axes / np.maximum(np.abs(curvatures), MIN_CURVATURE))
            step = partial(_newton_step, gaussian, curvatures, axes)
            if error < tolerance and curvatures.min() > 0.5:
                return Solution(step(length * shift, length), True, residual)
            if len(z) >= MIN_PILOTED_DRAWS and error > 1:
                shift, length = _piloted(target, step, shift, z[:PILOT_DRAWS])
            while True:
                trial = step(length * shift, length)
                values, gradients = target(trial.colour(z))
                if (gain := values.mean() + trial.log_det - value) > 0:
                    break
                length /= 2 if np.isfinite(values).all() else 4
                if length < MIN_STEP:
                    return Solution(gaussian, False, residual)
            if gain < min_gain * length and error < 1:
                return Solution(trial, True, residual)
            gaussian, value, length = trial, value + gain, min(1.0, 1.5 * length)
    return Solution(gaussian, False, residual)


def _piloted(
    target: Target, step: Callable[[Array, float], Gaussian], shift: Array, z: Array
) -> tuple[Array, float]:
    """Shorten the stretch, and then the shift, for as long as a few draws clearly gain by that."""

    def shortened(frame_at: Callable[[float], Gaussian]) -> float:
        length, values = 2.0, np.full(len(z), -np.inf)
        while length > MIN_STEP:
            gaussian = frame_at(length / 2)
            gains = (shorter := target(gaussian.colour(z))[0] + gaussian.log_det) - values
            if np.isfinite(values).all() and not gains.mean() > 2 * gains.std() / np.sqrt(len(z)):
                break
            values, length = shorter, length / 2
        return length

    length = shortened(lambda own: step(0 * shift, own))
    return shift * shortened(lambda own: step(own * shift, length)) / length, length


def _evaluate_within_support(
    target: Target, gaussian: Gaussian, z: Array
) -> tuple[Gaussian, float, Array]:
    """Evaluate the objective, shrinking the Gaussian if new draws reach impossible points."""
    for shrinkage in (1.0, 0.6, 0.3, 0.1, 0.01):
        shrunk = Gaussian(gaussian.mean, shrinkage * gaussian.factor)
        values, gradients = target(shrunk.colour(z))
        if np.isfinite(values).all():
            return shrunk, values.mean() + shrunk.log_det, gradients
    return gaussian, -np.inf, gradients


def _newton_step(
    gaussian: Gaussian, curvatures: Array, axes: Array, shift: Array, length: float
) -> Gaussian:
    # Where the density curves upwards the objective wants more width, without saying how much.
    stretch = np.where(curvatures > -MIN_CURVATURE, np.maximum(curvatures, MIN_CURVATURE), 0.5)
    change = lower_factor(axes * stretch ** (-length / 2))
    return Gaussian(gaussian.colour(shift), gaussian.matrix @ change)


class PatternSolver:
    """Fit ``A`` on a pattern by L-BFGS, restarting whenever its scales have moved.

    The unknowns are the mean, the log of ``A``'s diagonal and its entries at `rows`, `columns`
    below the diagonal, each in units of the current scales.
    """

    def __init__(self, target: Target, fit: Fit, start: Gaussian, rows: Array, columns: Array):
        self._target, self._fit, self._rows, self._columns = target, fit, rows, columns
        self._mean, self._scale, self._below = start.mean, start.sd, np.zeros(len(rows))

    def solve(self, z: Array, *, tolerance: float, max_restarts: int) -> Solution:
        """Climb from where the last call stopped."""
        self._draws = self._fit.moments.push(z) / self._fit.sd
        origin = np.zeros(2 * self._fit.dim + len(self._rows))
        converged = False
        for _ in range(max_restarts):
            try:
                start = Position(origin, *self._objective(origin))
            except BudgetExhausted:
                break
            if not np.isfinite(start.value):
                self._scale, self._below = self._scale / 2, self._below / 2
                continue
            if converged := bool(np.abs(start.gradient).max() < tolerance):
                break
            end, _ = ascend(
                self._objective,
                start,
                tolerance=tolerance**2 / 100,
                max_steps=STEPS_PER_RESTART,
                first_step=1.0,
            )
            if (self._scale > MAX_WIDENING * self._fit.sd).any():
                return Solution(self._gaussian(), diverged=True)
            if end is start:
                break
            self._mean, self._scale, self._below = self._unpack(end.point)
        return Solution(self._gaussian(), converged)

    def _unpack(self, unknowns: Array) -> tuple[Array, Array, Array]:
        shift, log_stretch, below = np.split(unknowns, [self._fit.dim, 2 * self._fit.dim])
        return (
            self._mean + self._scale * shift,
            self._scale * np.exp(log_stretch),
            self._below + self._scale[self._rows] * below,
        )

    def _off_diagonal(self, below: Array) -> sparse.csr_array:
        return sparse.csr_array((below, (self._rows, self._columns)), shape=(self._fit.dim,) * 2)

    def _objective(self, unknowns: Array) -> tuple[float, Array]:
        mean, scale, below = self._unpack(unknowns)
        if not np.abs(unknowns[len(mean) : 2 * len(mean)]).max() < MAX_LOG_STRETCH:
            return -np.inf, unknowns
        points = scale * self._draws
        points += mean
        if len(below):
            points += self._draws @ self._off_diagonal(below).T
        values, gradients = self._target(points)
        crossed = np.einsum("np,np->p", gradients[:, self._rows], self._draws[:, self._columns])
        gradient = [
            self._scale * gradients.sum(axis=0),
            scale * np.einsum("np,np->p", gradients, self._draws) + len(points),
            self._scale[self._rows] * crossed,
        ]
        return values.mean() + np.log(scale).sum(), np.concatenate(gradient) / len(points)

    def _gaussian(self) -> Gaussian:
        moments = self._fit.moments
        if moments.is_diagonal and not len(self._below):
            return Gaussian(self._mean, self._scale)
        scaled = np.diag(self._scale) + self._off_diagonal(self._below).toarray()
        return Gaussian(self._mean, scaled / moments.sd @ moments.matrix)
