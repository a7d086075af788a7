"""The stepwise diagnostic: the covariance from conditional variances along lines."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg

from pymc_vbdiag.core.arrays import Array, Seed
from pymc_vbdiag.core.budget import BudgetExhausted
from pymc_vbdiag.core.gaussian import Gaussian, lower_factor
from pymc_vbdiag.core.target import Target
from pymc_vbdiag.methods.affine import AffineResult
from pymc_vbdiag.methods.inputs import as_indices, as_problem, require_choice
from pymc_vbdiag.methods.readings import READINGS, MeasuredBlock, Readings, choose_gaussian
from pymc_vbdiag.numerics.lines import Lines
from pymc_vbdiag.numerics.profile import Profile


@dataclass(frozen=True)
class StepwiseResult(MeasuredBlock):
    """The three steps' readings, and the covariance that they give; NaN where unmeasured.

    Attributes
    ----------
    params : array of shape (k,)
        The parameters that were varied. The others were held at the mean.
    axes : array of shape (k, d)
        The unit step of each working coordinate ``Y``.
    conditional_variance : array of shape (k,)
        Step 1: the variance of each ``Y``, given the others.
    sum_variance, difference_variance : array of shape (k, k)
        Step 2: the variances along each pair's sum and difference, once each ``Y`` is scaled.
    partial_correlation : array of shape (k, k)
        Step 3.
    singles, sums, differences : Readings
        Both readings of steps 1 and 2, with the acceptance rates.
    cov : array of shape (d, d)
        The covariance of `params` given the others. All NaN if the partial correlations are not
        those of any Gaussian.
    evals : int
        The evaluations that it took, without those for the coordinates.
    """

    axes: Array
    conditional_variance: Array
    sum_variance: Array
    difference_variance: Array
    partial_correlation: Array
    singles: Readings
    sums: Readings
    differences: Readings
    evals: int

    @property
    def conditional(self) -> bool:
        """Whether some parameters were held, so that `cov` is not a marginal covariance."""
        return len(self.params) < self.fit.dim


def stepwise(
    target: Target | Callable,
    fit: Any,
    *,
    params: Sequence[int] | Array | None = None,
    coordinates: str | AffineResult = "whitened",
    reading: str = "quadrature",
    random_seed: Seed = None,
) -> StepwiseResult:
    """Estimate the posterior covariance from variances along lines through the mean.

    Step 1 measures each coordinate's variance with the others held, and rescales by it. Step 2
    measures the variances ``plus`` and ``minus`` along each pair's sum and difference. Step 3
    takes ``(plus - minus) / (plus + minus)`` as their partial correlation, and inverts the
    precision matrix that follows.

    Parameters
    ----------
    target : Target or callable
        The log posterior of one vector of shape ``(d,)``. If its budget ends, the readings so far
        are returned.
    fit : Fit, frozen SciPy distributions or callable
        The approximation; a callable is a ``sampler(n, rng)``.
    params : sequence of int, optional
        Vary these parameters only. The result is then conditional on the others.
    coordinates : {"whitened", "fit"} or AffineResult
        Work around the affine method's mean and covariance (running it, unless its result is
        given), or around the fit's mean and scales as the paper does. The latter break down under
        strong correlation.
    reading : {"quadrature", "vbaimh"}
        Which reading of the variances to build on. Both are kept, but VBAIMH's chains are run only
        if it is chosen; otherwise it takes the rates of endless ones, by quadrature.
    random_seed : int or Generator, optional

    Returns
    -------
    StepwiseResult
        With ``sd``, ``cov``, ``corr``, ``variance_ratio`` and each step's readings.
    """
    rng = np.random.default_rng(random_seed)
    target, fit = as_problem(target, fit, rng)
    require_choice("reading", reading, READINGS)
    indices = as_indices(params, fit.dim)
    gaussian = choose_gaussian(target, fit, coordinates, rng)
    axes, count, before = _working_axes(gaussian, indices), len(indices), target.evals
    singles, chains = Readings.empty(count), rng if reading == "vbaimh" else None
    sums, differences = Readings.empty((count, count)), Readings.empty((count, count))

    with np.errstate(all="ignore"):
        with suppress(BudgetExhausted):
            lines = Lines(target, gaussian.mean)
            traced = _affordable(lines.trace(iter(axes)))
            singles.record(np.arange(len(traced)), traced, rng=chains)
            scaled = axes * np.sqrt(singles.variance(reading))[:, None]
            usable = np.flatnonzero(np.isfinite(singles.variance(reading)))
            pairs = usable[np.array(np.tril_indices(len(usable), -1))]
            steps = (
                (scaled[i] + sign * scaled[j]) / 2**0.5 for i, j in pairs.T for sign in (1, -1)
            )
            traced = _affordable(lines.trace(steps))
            for step, own in ((sums, traced[::2]), (differences, traced[1::2])):
                # Each reading goes to both sides of the diagonal.
                step.record((pairs[:, : len(own)], pairs[::-1, : len(own)]), own, rng=chains)
        variance, plus, minus = (step.variance(reading) for step in (singles, sums, differences))
        partial = (plus - minus) / (plus + minus)
    np.fill_diagonal(partial, 1.0)
    block = _covariance(axes[:, indices], variance, partial)
    return StepwiseResult(
        fit,
        indices,
        block,
        axes,
        variance,
        plus,
        minus,
        partial,
        singles,
        sums,
        differences,
        evals=target.evals - before,
    )


def _affordable(profiles: Iterator[Profile]) -> list[Profile]:
    """Return the profiles that are traced before the budget ends."""
    traced = []
    with suppress(BudgetExhausted):
        for profile in profiles:
            traced.append(profile)
    return traced


def _working_axes(gaussian: Gaussian, indices: Array) -> Array:
    """Return steps that whiten the Gaussian's law of `indices`, given the other parameters."""
    axes = np.zeros((len(indices), gaussian.dim))
    if gaussian.is_diagonal:
        axes[np.arange(len(indices)), indices] = gaussian.sd[indices]
    else:
        # With the held parameters first, the factor's last block is the conditional factor.
        held = np.setdiff1d(np.arange(gaussian.dim), indices)
        factor = lower_factor(gaussian.factor[np.r_[held, indices]])
        axes[:, indices] = factor[len(held) :, len(held) :].T
    return axes


def _covariance(axes: Array, variance: Array, partial: Array) -> Array:
    """Invert the precision of the scaled coordinates: 1 on the diagonal, ``-partial`` off it."""
    if not (np.isfinite(variance).all() and np.isfinite(partial).all()):
        return np.full(partial.shape, np.nan)
    try:
        lower = linalg.cholesky(2 * np.eye(len(axes)) - partial, lower=True)
    except linalg.LinAlgError:
        return np.full(partial.shape, np.nan)
    root = linalg.solve_triangular(lower, axes * np.sqrt(variance)[:, None], lower=True)
    return root.T @ root
