"""Complete an estimate's standard deviations to a covariance."""

import numpy as np

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.covariance import Dependence, LowRank
from pymc_vbdiag.core.gaussian import Gaussian
from pymc_vbdiag.core.limits import MAX_DENSE_DIM
from pymc_vbdiag.refine.estimate import Estimate
from pymc_vbdiag.refine.moments import Moments, Sample

MAX_FACTOR_DRAWS = 1000
DRAWS_PER_DIMENSION = 10


def sample_covariance(
    estimate: Estimate, frame: Gaussian | None, moments: Moments
) -> Array | LowRank:
    """Return the covariance of draws, whose control variates may all rest on one `frame`."""
    assert estimate.sample is not None
    if len(moments.sd) > MAX_DENSE_DIM:
        return LowRank.with_sd(moments.sd, Dependence(_factor(estimate.sample, moments)))
    return dense_covariance(estimate, moments, None if frame is None else frame.cov)


def gaussian_covariance(gaussian: Gaussian, moments: Moments) -> Array | LowRank:
    """Return a Gaussian's correlations with the given standard deviations."""
    if gaussian.dim > MAX_DENSE_DIM:
        return LowRank.with_sd(moments.sd)
    return gaussian.cov * np.outer(moments.sd / gaussian.sd, moments.sd / gaussian.sd)


def dense_covariance(
    estimate: Estimate,
    moments: Moments,
    coupling: Array | None,
    residual: Array | float = 0.0,
    between: Array | float = 0.0,
) -> Array:
    """Return the draws' covariance, less its noise by Stein's identity.

    `coupling` is the mean of the matrices behind the control variates, `residual` the mean
    covariance that was integrated out of the draws, and `between` that of their centres.
    """
    sample, units = estimate.sample, np.outer(moments.sd, moments.sd)
    assert sample is not None
    rows = sample.weights > 0
    scaled = (sample.points[rows] - moments.mean) / moments.sd
    weighted = scaled.T * sample.weights[rows]
    corr = weighted @ scaled + residual / units
    if (controls := sample.controls) is not None and coupling is not None and coupling.any():
        drift = controls.drift[rows] / moments.sd
        if controls.ratio is None:
            # One coefficient for all entries, so that the thinnest directions keep their width.
            gains = 1 - (moments.mcse_sd / estimate.moments.mcse_sd) ** 2
            gain = float(np.clip(np.quantile(gains[np.diag(coupling) > 0], 0.7), 0, 1))
        else:
            drift, gain = drift * controls.ratio[rows, None], 1.0
        stein = weighted @ drift + coupling / units
        corrected = corr + gain * (stein + stein.T) / 2
        # With few draws for their dimension, the Gaussians behind them are the safer answer.
        if len(scaled) < DRAWS_PER_DIMENSION * len(corr):
            corr = (coupling + residual + between) / units
        blends = (corr + share * (corrected - corr) for share in (1.0, 0.5, 0.25))
        corr = next((blend for blend in blends if _is_definite(blend)), corr)
    scale = moments.sd / np.sqrt(np.diag(corr))
    return (corr + corr.T) / 2 * np.outer(scale, scale)


def _is_definite(matrix: Array) -> bool:
    try:
        return bool(np.isfinite(np.linalg.cholesky(matrix)).all())
    except np.linalg.LinAlgError:
        return False


def _factor(sample: Sample, moments: Moments) -> Array:
    """Return evenly spaced draws as a root of the covariance, scaled to the corrected sds."""
    rows = np.flatnonzero(sample.weights)
    rows = rows[:: -(-len(rows) // MAX_FACTOR_DRAWS)]
    factor = sample.points[rows] - sample.weights @ sample.points
    factor *= np.sqrt(sample.weights[rows])[:, None]
    factor *= moments.sd / np.sqrt(np.einsum("np,np->p", factor, factor))
    return factor.T


def regression_factor(values: Array, drivers: Array, weights: Array) -> Array:
    """Return a root of the covariance that `values` owe to a few `drivers`, by regression."""
    roots, centred = np.sqrt(weights)[:, None], drivers - weights @ drivers
    basis, sizes, _ = np.linalg.svd(
        roots * centred / np.sqrt(weights @ centred**2), full_matrices=False
    )
    basis = roots * basis[:, sizes > 1e-8]
    return values.T @ basis - np.outer(weights @ values, basis.sum(axis=0))
