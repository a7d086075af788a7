"""Distinct draws for a nested estimate that rests on few conditionals."""

import numpy as np
from scipy.linalg import blas

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.numerics.collapsed import CollapsedSolver
from pymc_vbdiag.refine.covariance import regression_factor
from pymc_vbdiag.refine.estimate import Estimate
from pymc_vbdiag.refine.moments import Moments, Sample, resample
from pymc_vbdiag.refine.rungs.nested.sampler import Sampler

# The share of a standard deviation by which repeated values are shaken apart.
BANDWIDTH = 0.4
MAX_SKEWNESS = 1.5


def smoothed_pool(
    sampler: Sampler, estimate: Estimate, moments: Moments, count: int, rng: np.random.Generator
) -> Sample:
    """Return distinct draws of equal weight, where few conditionals stand behind the estimate.

    What repeats is shaken with a shrunk kernel (Liu and West, 2001), and the rest follows it by
    regression. Effects that were integrated out are drawn anew, with their measured skewness.
    """
    sample, solver = estimate.sample, sampler.exploration.solver
    assert sample is not None
    partition, rows = solver.partition, resample(sample.weights, count, rng)
    points, shaken = sample.points[rows], partition.hyper
    if isinstance(solver, CollapsedSolver) and solver.drawn.sum() < len(sample.points) / 4:
        shaken = np.r_[shaken, partition.latent[solver.drawn]]
    if len(shaken):
        factor = regression_factor(sample.points, sample.points[:, shaken], sample.weights)
        own = (points[:, shaken] - moments.mean[shaken]) / moments.sd[shaken]
        z = own @ np.linalg.pinv(factor[shaken] / moments.sd[shaken, None]).T
        shake = BANDWIDTH * rng.standard_normal(z.shape) - (1 - np.sqrt(1 - BANDWIDTH**2)) * z
        # BLAS adds in place, which spares a large model a second copy of its draws.
        points = blas.dgemm(1.0, factor, shake.T, 1.0, points.T, overwrite_c=True).T
    if isinstance(solver, CollapsedSolver) and sample.variances is not None:
        params = solver.quadrature.params
        z = rng.standard_normal((count, *params.shape))
        z[..., 1:] = (
            sampler.correlation * z[..., :1] + np.sqrt(1 - sampler.correlation**2) * z[..., 1:]
        )
        points[:, params] += _skewed(z, sampler.skewness) * np.sqrt(
            sample.variances[rows][:, params]
        )
    if count > 1:
        points -= points.mean(axis=0)
        points *= moments.sd / np.sqrt(np.einsum("np,np->p", points, points) / count)
        points += moments.mean
    return Sample.independent(points)


def _skewed(z: Array, skewness: Array | float) -> Array:
    """Map standard normals to standardised log-normals, whose skewness is about three shapes."""
    shape = np.clip(skewness, -MAX_SKEWNESS, MAX_SKEWNESS) / 3.2 + 1e-6
    return np.sign(shape) * np.expm1(shape * z - shape**2 / 2) / np.sqrt(np.expm1(shape**2))
