"""The affine diagnostic: the linear map that moves the fit's draws closest to the posterior."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg, sparse

from pymc_vbdiag.core.arrays import Array, Seed
from pymc_vbdiag.core.budget import BudgetExhausted
from pymc_vbdiag.core.fit import Fit
from pymc_vbdiag.core.gaussian import Gaussian, correlation
from pymc_vbdiag.core.target import Target
from pymc_vbdiag.methods.affine_solvers import (
    PatternSolver,
    Solution,
    feasible_start,
    solve_full,
    standardised_draws,
)
from pymc_vbdiag.methods.inputs import as_problem, require_choice

# The number of draws that Zhao and Marriott use.
PAPER_DRAWS = 600
# The posterior is first found on this few.
LOCATING_DRAWS = 8
PATTERN_DRAWS = 64
# Up to this size Newton steps on the fewest draws find the posterior sooner than L-BFGS does.
MAX_NEWTON_LOCATING_DIM = 32
# The largest gradient of the objective, in whitened units, after locating,
ROUGH_TOLERANCE = 0.1
# and at the end.
TOLERANCE = 0.02
# The noise that the default number of draws aims for, relative to a standard deviation.
DRAW_NOISE = 0.015


@dataclass(frozen=True)
class AffineResult:
    """The map ``A @ draw + B`` and the moments of the mapped fit.

    Attributes
    ----------
    converged : bool
        Whether the maximum was reached. If not, this is the best map found.
    diverged : bool
        Whether some direction widened without limit.
    evals : int
        The evaluations that it took.
    """

    gaussian: Gaussian
    fit: Fit
    converged: bool
    diverged: bool
    evals: int

    @property
    def frame(self) -> Gaussian:
        """Another name for `gaussian`."""
        return self.gaussian

    @property
    def mean(self) -> Array:
        """The corrected mean, of shape ``(d,)``."""
        return self.gaussian.mean

    @property
    def sd(self) -> Array:
        """The corrected standard deviations, of shape ``(d,)``."""
        return self.gaussian.sd

    @property
    def cov(self) -> Array:
        """The corrected covariance, of shape ``(d, d)``."""
        return self.gaussian.cov

    @property
    def corr(self) -> Array:
        """The corrected correlations, of shape ``(d, d)``."""
        return correlation(self.cov)

    @property
    def variance_ratio(self) -> Array:
        """The corrected variances over the fit's, of shape ``(d,)``."""
        return (self.sd / self.fit.sd) ** 2

    @property
    def unbounded(self) -> Array:
        """Which parameters widened without limit, as in a flat direction of the posterior."""
        growth = self.sd / self.fit.sd
        return (growth > growth.max() ** 0.5) & self.diverged

    @property
    def A(self) -> Array:
        """The lower-triangular matrix, of shape ``(d, d)``; the identity for an exact fit."""
        own = self.fit.moments
        if own.is_diagonal:
            return self.gaussian.matrix / own.factor
        return linalg.solve_triangular(own.factor.T, self.gaussian.matrix.T).T

    @property
    def B(self) -> Array:
        """The offset, of shape ``(d,)``; zero for an exact fit."""
        return self.gaussian.colour(self.fit.moments.whiten(np.zeros(self.fit.dim)))


def affine(
    target: Target | Callable,
    fit: Any,
    *,
    structure: Any = "lower",
    bandwidth: int | None = None,
    draws: int | None = None,
    random_seed: Seed = None,
) -> AffineResult:
    """Estimate the posterior's mean and covariance by an affine map of the fit.

    With draws ``eta`` of the fit held fixed, maximise ``mean(log p(A eta + B)) + log det A``.

    Parameters
    ----------
    target : Target or callable
        The log posterior of one vector of shape ``(d,)``.
    fit : Fit, frozen SciPy distributions or callable
        The approximation; a callable is a ``sampler(n, rng)``.
    structure : {"lower", "diagonal", "banded"} or boolean matrix
        The entries of ``A`` that are free. A matrix, dense or sparse, marks those below the
        diagonal; the diagonal always is. Fewer entries see less of the dependence.
    bandwidth : int, optional
        The number of free diagonals below the main one, for ``"banded"``.
    draws : int, optional
        The number of fixed draws. By default as many as the posterior's departure from normality
        calls for, up to the paper's 600 or ``4 d``.
    random_seed : int or Generator, optional

    Returns
    -------
    AffineResult
        With ``A``, ``B``, ``mean``, ``sd``, ``cov``, ``corr`` and ``variance_ratio``.
    """
    rng = np.random.default_rng(random_seed)
    target, fit = as_problem(target, fit, rng)
    pattern = _free_entries(structure, bandwidth, fit.dim)
    fewest = 2 * fit.dim + 2 if pattern is None else 4
    if draws is not None and not (isinstance(draws, int | np.integer) and draws >= fewest):
        raise ValueError(f"Expected `draws` to be an integer of at least {fewest}, got {draws!r}.")
    before = target.evals
    with np.errstate(all="ignore"):
        z = standardised_draws(fit, LOCATING_DRAWS, rng, whiten=False)
        try:
            start = feasible_start(target, fit.moments, z)
        except BudgetExhausted:
            start = None
        if start is None:
            solution = Solution(fit.moments)
        elif pattern is None:
            solution = _fit_full(target, fit, start, z, draws, rng)
        else:
            solution = _fit_pattern(target, fit, start, z, pattern, draws, rng)
    return AffineResult(
        solution.gaussian, fit, solution.converged, solution.diverged, target.evals - before
    )


def _fit_full(
    target: Target, fit: Fit, start: Gaussian, z: Array, draws: int | None, rng: np.random.Generator
) -> Solution:
    count = 2 * fit.dim + 8
    if fit.dim > MAX_NEWTON_LOCATING_DIM:
        none = np.empty(0, dtype=int)
        with target.limit(target.remaining / 3):
            solver = PatternSolver(target, fit, start, none, none)
            start = solver.solve(z, tolerance=0.3, max_restarts=3).gaussian
        count = 4 * fit.dim
    z = standardised_draws(fit, count, rng, whiten=True)
    with target.limit(target.remaining * 0.75):
        rough = solve_full(
            target, fit, start, z, tolerance=ROUGH_TOLERANCE, max_steps=200, min_gain=0.02 * fit.dim
        )
    if rough.diverged:
        return rough
    min_gain = 0.0
    if draws is None:
        needed = min((rough.residual / DRAW_NOISE) ** 2, PAPER_DRAWS, target.remaining / 10)
        draws = max(int(needed) if fit.is_normal else PAPER_DRAWS, count)
        # Finer gains than this would only fit the noise of the draws.
        min_gain = min(rough.residual, 1.0) ** 2 * fit.dim**2 / draws / 10
    if draws != count:
        z = standardised_draws(fit, draws, rng, whiten=True)
    return solve_full(
        target, fit, rough.gaussian, z, tolerance=TOLERANCE, max_steps=50, min_gain=min_gain
    )


def _fit_pattern(
    target: Target,
    fit: Fit,
    start: Gaussian,
    z: Array,
    pattern: tuple[Array, Array],
    draws: int | None,
    rng: np.random.Generator,
) -> Solution:
    rows, columns = pattern
    if draws is None:
        # An entry below the diagonal is noisy unless the draws' covariance is exact.
        draws = PATTERN_DRAWS if not len(rows) and fit.is_normal else PAPER_DRAWS
        draws = int(max(LOCATING_DRAWS, min(draws, target.remaining / 100)))
    solver = PatternSolver(target, fit, start, rows, columns)
    if not len(rows):
        with target.limit(target.remaining / 2):
            solver.solve(z, tolerance=ROUGH_TOLERANCE, max_restarts=20)
    z = standardised_draws(fit, draws, rng, whiten=draws > 2 * fit.dim)
    return solver.solve(z, tolerance=TOLERANCE, max_restarts=30)


def _free_entries(structure: Any, bandwidth: int | None, dim: int) -> tuple[Array, Array] | None:
    """Return the rows and columns of the free entries below the diagonal; None for all."""
    banded = isinstance(structure, str) and structure == "banded"
    if banded != (bandwidth is not None):
        raise ValueError('Expected `bandwidth` together with structure="banded", and only then.')
    if isinstance(structure, str):
        require_choice("structure", structure, ("lower", "diagonal", "banded"))
        if structure == "lower":
            return None
        width = 0 if bandwidth is None else bandwidth
        if not isinstance(width, int | np.integer) or width < 0:
            raise ValueError(f"Expected `bandwidth` to be an integer from 0, got {bandwidth!r}.")
        rows = np.repeat(np.arange(dim), min(width, dim))
        columns = rows - np.tile(np.arange(1, min(width, dim) + 1), dim)
        return rows[columns >= 0], columns[columns >= 0]
    if np.shape(structure) != (dim, dim):
        raise ValueError(f"Expected a pattern of shape {(dim, dim)}, got {np.shape(structure)}.")
    rows, columns = sparse.coo_array(structure).nonzero()
    if (columns > rows).any():
        raise ValueError("Expected a lower-triangular pattern, got entries above the diagonal.")
    return rows[rows > columns], columns[rows > columns]
