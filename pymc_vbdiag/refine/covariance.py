"""Complete an estimate's standard deviations to a covariance."""

import numpy as np

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.covariance import Dependence, LowRank
from pymc_vbdiag.core.limits import MAX_DENSE_DIM
from pymc_vbdiag.refine.estimate import Estimate
from pymc_vbdiag.refine.moments import Moments, Sample

MAX_FACTOR_DRAWS = 1000


def covariance(estimate: Estimate, moments: Moments) -> Array | LowRank:
    """Return the dense covariance, or what is known of one too large to store."""
    sample, gaussian = estimate.sample, estimate.gaussian
    is_wide = len(moments.sd) > MAX_DENSE_DIM
    if gaussian is not None and np.array_equal(moments.sd, gaussian.sd):
        return LowRank.with_sd(moments.sd) if is_wide else gaussian.cov
    assert sample is not None
    if is_wide:
        known = (
            estimate.dependence() if estimate.dependence else Dependence(_factor(sample, moments))
        )
        return LowRank.with_sd(moments.sd, known)
    scaled = (sample.points - moments.mean) / moments.sd
    scaled[sample.weights == 0] = 0.0
    weighted = scaled.T * sample.weights
    corr = weighted @ scaled
    if sample.controls is not None and estimate.coupling is not None:
        stein = weighted @ (sample.controls.drift / moments.sd)
        stein += estimate.coupling / np.outer(moments.sd, moments.sd)
        # One coefficient for all entries, so that the thinnest directions keep their width.
        gain = np.clip(1 - (moments.mcse_sd / estimate.moments.mcse_sd) ** 2, 0, 1).mean()
        corrected = corr + gain * (stein + stein.T) / 2
        if np.isfinite(corrected).all() and np.linalg.eigvalsh(corrected)[0] > 0:
            corr = corrected
    scale = moments.sd / np.sqrt(np.diag(corr))
    return (corr + corr.T) / 2 * np.outer(scale, scale)


def _factor(sample: Sample, moments: Moments) -> Array:
    """Return evenly spaced draws as a root of the covariance, scaled to the corrected sds."""
    rows = np.flatnonzero(sample.weights)
    rows = rows[:: -(-len(rows) // MAX_FACTOR_DRAWS)]
    factor = sample.points[rows] - sample.weights @ sample.points
    factor *= np.sqrt(sample.weights[rows])[:, None]
    factor *= moments.sd / np.sqrt(np.einsum("np,np->p", factor, factor))
    return factor.T


def shared_factor(values: Array, drivers: Array, weights: Array) -> Array:
    """Return a root of the covariance that `values` owe to a few `drivers`, by regression."""
    roots = np.sqrt(weights)[:, None]
    basis, sizes, _ = np.linalg.svd(roots * (drivers - weights @ drivers), full_matrices=False)
    basis = roots * basis[:, sizes > 1e-12 * sizes.max(initial=0)]
    return values.T @ basis - np.outer(weights @ values, basis.sum(axis=0))
