"""Complete an estimate's standard deviations to a covariance."""

import numpy as np

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.covariance import Covariance, Dependence, LowRank
from pymc_vbdiag.core.gaussian import Gaussian, correlation
from pymc_vbdiag.core.limits import MAX_DENSE_DIM
from pymc_vbdiag.refine.correlations import Products, controlled, shrunk, without_thin_directions
from pymc_vbdiag.refine.estimate import Estimate, Judgement
from pymc_vbdiag.refine.moments import Moments, Sample

MAX_FACTOR_DRAWS = 1000
DRAWS_PER_DIMENSION = 10
MAX_ENTRYWISE_DIM = 300


def covariance_of(judgement: Judgement) -> Covariance:
    """Return the covariance that has a judged estimate's standard deviations."""
    estimate, moments = judgement.estimate, judgement.moments
    if estimate.covariance is not None:
        return estimate.covariance(moments)
    if estimate.gaussian is not None:
        return Covariance(_of_gaussian(estimate.gaussian, moments))
    assert estimate.sample is not None
    factor = _factor(estimate.sample, moments)
    if len(factor) > MAX_DENSE_DIM:
        return Covariance(LowRank.with_sd(moments.sd, Dependence(factor)))
    return Covariance(factor @ factor.T)


def sample_covariance(estimate: Estimate, gaussian: Gaussian, moments: Moments) -> Covariance:
    """Return the covariance of draws whose control variates all rest on one `gaussian`."""
    assert estimate.sample is not None
    if len(moments.sd) > MAX_DENSE_DIM:
        factor = _factor(estimate.sample, moments)
        return Covariance(LowRank.with_sd(moments.sd, Dependence(factor)))
    return dense_covariance(estimate, moments, gaussian.cov)


def _of_gaussian(gaussian: Gaussian, moments: Moments) -> Array | LowRank:
    """Return a Gaussian's correlations with the given standard deviations."""
    if gaussian.dim > MAX_DENSE_DIM:
        return LowRank.with_sd(moments.sd)
    return gaussian.cov * np.outer(moments.sd / gaussian.sd, moments.sd / gaussian.sd)


def dense_covariance(
    estimate: Estimate,
    moments: Moments,
    coupling: Array,
    residual: Array | float = 0.0,
    between: Array | float = 0.0,
) -> Covariance:
    """Return the draws' covariance, less its noise by Stein's identity.

    `coupling` is the mean of the matrices behind the control variates, `residual` the mean
    covariance that was integrated out of the draws, and `between` that of their centres.
    """
    sample, units = estimate.sample, np.outer(moments.sd, moments.sd)
    assert sample is not None and sample.controls is not None
    rows, controls = sample.weights > 0, sample.controls
    scaled = (sample.points[rows] - moments.mean) / moments.sd
    weighted = scaled.T * sample.weights[rows]
    plain, gaussian = weighted @ scaled + residual / units, (coupling + residual + between) / units
    drift, gain = np.nan_to_num(controls.drift[rows] / moments.sd), 1.0
    if controls.ratio is not None:
        drift *= controls.ratio[rows, None]
    elif coupling.any():
        # One coefficient for all entries, so that the thinnest directions keep their width.
        gains = 1 - (moments.mcse_sd / estimate.moments.mcse_sd) ** 2
        gain = float(np.clip(np.nan_to_num(np.quantile(gains[np.diag(coupling) > 0], 0.7)), 0, 1))
    # A drift times its conditional's centre averages to zero too, and cancels the cross terms.
    centres = np.broadcast_to(controls.centre, sample.points.shape)[rows]
    levers = scaled + (centres - moments.mean) / moments.sd
    stein = (levers.T * sample.weights[rows]) @ drift + coupling / units
    # With few draws for their dimension, the Gaussians behind them are the safer answer.
    safe = gaussian if len(scaled) < DRAWS_PER_DIMENSION * len(plain) else plain
    corr, errors = _towards(safe, plain + gain * (stein + stein.T) / 2), None
    if len(corr) <= MAX_ENTRYWISE_DIM and np.isfinite(corr).all():
        pairs = (scaled, scaled), (levers, drift)
        if products := Products.of(*pairs, sample.weights[rows], sample.groups[rows]):
            usable = (moments.values != estimate.moments.values).any(axis=0)
            # Where `coupling` varies from draw to draw, a fitted slope would take that for noise.
            common = gain if (is_nested := np.ndim(between) > 0) else None
            found = controlled(products, corr, plain, stein, usable | bool(common), common)
            sharp, errors = shrunk(
                *found, correlation(gaussian), len(products.weights), is_measured=is_nested
            )
            if is_nested:
                # The guide shares the noise of the hyperparameters, so it removes none of that.
                held = estimate.evidence.held
                errors[held], errors[:, held] = found[1][held], found[1][:, held]
            corr = _towards(corr, corr + without_thin_directions(sharp - corr, corr))
            errors = np.hypot(errors, corr - sharp) * (1 - np.eye(len(corr)))
    return Covariance(corr * units, errors)


def _towards(safe: Array, better: Array) -> Array:
    """Return the correlations of the blend nearest to `better` that is positive definite."""
    blends = (safe + share * (better - safe) for share in (1.0, 0.5, 0.25))
    blend = next(filter(_is_definite, blends), safe)
    return correlation((blend + blend.T) / 2)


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
