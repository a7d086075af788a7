"""The rung for a normal posterior that is wide and has no arrow: chosen columns of its covariance.

Each column is one solve with the Hessian, which gives that parameter's variance exactly.
"""

from contextlib import suppress

import numpy as np
from scipy import linalg

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.blocks import Dependence, LowRank
from pymc_vbdiag.core.krylov import Deflation, Hessian, solve
from pymc_vbdiag.core.limits import max_draws
from pymc_vbdiag.core.target import BudgetExhausted, Target
from pymc_vbdiag.refine.estimate import Estimate
from pymc_vbdiag.refine.moments import MIN_ERROR, Moments, Sample

MAX_COLUMNS = 200
# A normal's gradient is linear at any distance, which these multiples of the frame's width test.
REACHES = (1.0, -10.0, 100.0, -1000.0)
MAX_NONLINEARITY = 1e-6
# Each column's own line is tested this many standard deviations out, on both sides.
COLUMN_REACH = 5.0
POOL_SIZE = 4000


def solve_wanted(
    target: Target, deflation: Deflation, wanted: Array | None, rng: np.random.Generator
) -> Estimate | None:
    """Solve for a few chosen parameters; None unless the posterior is normal."""
    if wanted is None or len(wanted) > MAX_COLUMNS:
        return None
    hessian = Hessian(target, deflation.frame)
    return _solve_columns(hessian, deflation, wanted, rng) if _is_normal(hessian, rng) else None


def _is_normal(hessian: Hessian, rng: np.random.Generator) -> bool:
    """Return whether the gradient is linear along random lines, near and far."""
    reaches = np.array(REACHES)[:, None]
    for z in rng.standard_normal((2, hessian.frame.dim)):
        falls = hessian.falls(reaches * z) / reaches
        if not np.ptp(falls, axis=0).max() < MAX_NONLINEARITY * np.abs(falls).max():
            return False
    return True


def _solve_columns(
    hessian: Hessian, deflation: Deflation, wanted: Array, rng: np.random.Generator
) -> Estimate | None:
    """Solve for the mean, then for as many of the `wanted` columns as the budget allows."""
    shift, columns = None, {}
    with suppress(BudgetExhausted):
        if (shift := solve(hessian, hessian.slope, deflation)) is None:
            return None
        for index in wanted.tolist():
            unit = np.eye(1, hessian.frame.dim, index)[0]
            column = solve(hessian, unit, deflation)
            if column is None or not _holds_far_out(hessian, shift, column, index):
                return None
            columns[index] = column
    if shift is None or not columns:
        return None
    return _assemble(deflation, shift, np.array(list(columns)), np.array([*columns.values()]), rng)


def _holds_far_out(hessian: Hessian, shift: Array, column: Array, index: int) -> bool:
    """Return whether, along a column's line through the mode, only its own gradient changes."""
    if not column[index] > 0:
        return False
    lengths = COLUMN_REACH / np.sqrt(column[index]) * np.array([[1.0], [-1.0]])
    falls = (hessian.falls(shift + lengths * column) - hessian.slope) / lengths
    falls[:, index] -= 1
    # In the parameter's sds, a stray gradient would move it by its product with the column.
    return bool((np.abs(falls @ column) < 10 * MIN_ERROR * column[index]).all())


def _assemble(
    deflation: Deflation, shift: Array, solved: Array, columns: Array, rng: np.random.Generator
) -> Estimate:
    """Make the Gaussian that has these columns; what they leave is as wide as the frame says."""
    frame = deflation.frame
    lower = np.linalg.cholesky((columns[:, solved] + columns[:, solved].T) / 2)
    factor = frame.push(linalg.solve_triangular(lower, columns, lower=True)).T
    explained = (factor**2).sum(axis=1)
    rough = frame.sd**2 * (1 + (deflation.stretches**2 - 1) @ deflation.axes**2)
    remainder = np.maximum(rough - explained, frame.sd**2)
    remainder[solved] = 0.0
    mean, sd = frame.colour(shift), np.sqrt(explained + remainder)
    error, unknown = np.full(frame.dim, np.nan), np.full(frame.dim, np.nan)
    error[solved] = MIN_ERROR * sd[solved]

    count = min(POOL_SIZE, max_draws(frame.dim))
    points = np.sqrt(remainder) * rng.standard_normal((count, frame.dim))
    points += mean + rng.standard_normal((count, len(solved))) @ factor.T
    moments = Moments(mean, sd, error, error, unknown, unknown, unknown)
    cov = LowRank(remainder, Dependence(factor))
    return Estimate("krylov", moments, cov, Sample.independent(points), float(count))
