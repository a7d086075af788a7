"""Complete a sample's standard deviations to a covariance.

A sample measures many correlations only roughly, and the map knows most of them. So the sample's
are shrunk towards the map's, as far as the two agree.
"""

from dataclasses import replace

import numpy as np
from scipy import special

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.covariance import Covariance, Dependence, LowRank
from pymc_vbdiag.core.gaussian import correlation
from pymc_vbdiag.core.limits import MAX_DENSE_DIM, VALUES_AT_ONCE
from pymc_vbdiag.core.threads import MAX_DEFAULT_CORES
from pymc_vbdiag.maps.conditional import TwoStages
from pymc_vbdiag.maps.interface import Map
from pymc_vbdiag.sample.weighted import Moments, Sample

# The errors of correlations come from this many batches of the draws.
BATCHES = 32
# None is claimed below this.
MIN_CORRELATION_ERROR = 3e-3
# How often some gap among all the pairs may pass for real by chance.
CHANCE = 0.2
# Directions with less variance than this, in correlation units, would drown in entrywise errors.
THIN = 0.03
# The conditionals' correlations may be off by this much for each unit of their misfit.
GAP_PER_MISFIT = 0.3
# With fewer draws than this for each parameter, the sample's own matrix is nearly singular.
DRAWS_PER_DIMENSION = 10
# The covariances of at least so many conditionals are averaged,
FEWEST_CONDITIONALS = 4
# and of so many if memory allows.
MOST_CONDITIONALS = 64
MAX_FACTOR_DRAWS = 1000
MAX_DIM_WITH_ERRORS = 300
# Beyond this, shrinking every pair takes longer than the draws did, and a sparse map knows them.
MAX_SHRUNK_DIM = 500
MAX_CALIBRATED_WORK = 300_000_000


def mixture_covariance(
    sample: Sample,
    map_: TwoStages,
    positions: Array,
    centres: Array,
    misfit: float,
    moments: Moments,
) -> Covariance:
    """Return that of a weighted sample, with a cluster at each of some `positions` of a map."""
    dim, shares = len(moments.sd), sample.weights.reshape(len(positions), -1).sum(axis=1)
    between = np.empty((0, dim))
    if positions.shape[1]:
        between = np.where(shares[:, None] > 0, centres, 0.0)
        between = np.sqrt(shares)[:, None] * (between - shares @ between)
    if dim > MAX_DENSE_DIM:
        # The part that is linear in the hyperparameters, which keeps the rank low.
        axes = np.linalg.qr(np.sqrt(shares)[:, None] * (positions - shares @ positions))[0]
        shared, precision = map_.conditional_dependence()
        factor = np.hstack([between.T @ axes[: len(between)], shared])
        factor = _with_measured_hubs(factor, sample, map_.hubs, moments)
        return Covariance(LowRank.with_sd(moments.sd, Dependence(factor, precision)))
    count = int(np.clip(VALUES_AT_ONCE // dim**2, FEWEST_CONDITIONALS, MOST_CONDITIONALS))
    order = np.argsort(positions.sum(axis=1))
    typical = order[np.cumsum(shares[order]).searchsorted((np.arange(count) + 0.5) / count)]
    within, guide = map_.conditional_covariance(positions[typical]), between.T @ between
    if positions.shape[1]:
        # The sample's variances say how much the conditionals add, where they are not most of it.
        left = np.maximum(moments.sd**2 - np.diag(guide), np.diag(within) / 2)
        stretch = np.sqrt(left / np.where(np.diag(within) > 0, np.diag(within), np.inf))
        within = within * np.outer(stretch, stretch)
    guide, hubs = correlation(guide + within), map_.hubs
    block = np.ix_(hubs, hubs)
    if dim > MAX_SHRUNK_DIM and len(hubs) and _is_definite(guide[block]):
        # The rest keeps its regression on the hubs.
        slopes = np.linalg.solve(guide[block], guide[hubs])
        change = _measured_among(hubs, guide[block], sample, moments) - guide[block]
        corr = correlation(guide + slopes.T @ change @ slopes)
        return Covariance((corr + corr.T) / 2 * np.outer(moments.sd, moments.sd))
    corr, errors = _correlations(sample)
    # A map whose conditionals fit well cannot be far off, whatever the sample's noise suggests.
    largest_gap = 2 * MIN_CORRELATION_ERROR + GAP_PER_MISFIT * misfit
    rescaled = _rescaled(guide, corr, errors, map_.params, largest_gap)
    sharp = _shrunk(corr, errors, rescaled, largest_gap)
    # The skews of many effects add up in the hubs, so their few correlations are judged apart.
    sharp[:, block[0], block[1]] = _shrunk(corr[block], errors[block], guide[block])
    return _definite(moments, corr if len(sample) >= DRAWS_PER_DIMENSION * dim else guide, *sharp)


def chain_covariance(sample: Sample, map_: Map, moments: Moments) -> Covariance:
    """Return that of some chains."""
    if len(moments.sd) > MAX_DENSE_DIM:
        factor = sample.thinned(MAX_FACTOR_DRAWS).points - moments.mean
        factor *= moments.sd / np.linalg.norm(factor, axis=0)
        return Covariance(LowRank.with_sd(moments.sd, Dependence(factor.T)), is_counted=True)
    within = map_.typical_covariance()
    guide = correlation(within + np.diag(np.diag(within) == 0))
    corr, errors = _correlations(sample)
    # The guide counts by the multiple that fits best.
    own, other = (np.triu(one / errors, 1).ravel() for one in (corr, guide))
    multiple = np.clip(own @ other / (other @ other + 1e-16), 0, 1)
    guide = multiple * guide + (1 - multiple) * np.eye(len(corr))
    safe = corr if len(sample) >= DRAWS_PER_DIMENSION * len(corr) else (corr + guide) / 2
    return _definite(moments, safe, *_shrunk(corr, errors, guide))._replace(is_counted=True)


def _with_measured_hubs(factor: Array, sample: Sample, hubs: Array, moments: Moments) -> Array:
    """Give the hubs the covariance of the sample, and keep the rest's regression on them."""
    rows = factor[hubs] / moments.sd[hubs, None]
    if not (len(hubs) and _is_definite(guide := correlation(rows @ rows.T))):
        return factor
    measured = _measured_among(hubs, guide, sample, moments)
    return factor @ np.linalg.pinv(rows) @ np.linalg.cholesky(measured)


def _measured_among(hubs: Array, guide: Array, sample: Sample, moments: Moments) -> Array:
    """Return the sample's correlations of a few parameters, shrunk towards their `guide`."""
    own = Moments(*(field[hubs] for field in moments))
    corr, errors = _correlations(replace(sample, points=sample.points[:, hubs], conditioning=None))
    return correlation(np.asarray(_definite(own, guide, *_shrunk(corr, errors, guide)).matrix))


def _definite(moments: Moments, safe: Array, sharp: Array, errors: Array) -> Covariance:
    """Move `safe` correlations towards `sharp` ones, but keep their thin directions as they are."""
    dim = len(safe)
    if not np.isfinite(safe + sharp).all():
        return Covariance(np.diag(moments.sd**2))
    variances, axes = np.linalg.eigh(safe)
    damping = (axes * variances**2 / (variances**2 + THIN**2)) @ axes.T
    change = damping @ (sharp - safe) @ damping
    blend = next(filter(_is_definite, (safe + share * change for share in (1, 0.5, 0.25))), safe)
    corr = correlation((blend + blend.T) / 2)
    errors = np.hypot(errors, corr - sharp) * (1 - np.eye(dim))
    return Covariance(
        corr * np.outer(moments.sd, moments.sd), errors if dim <= MAX_DIM_WITH_ERRORS else None
    )


def _correlations(sample: Sample) -> tuple[Array, Array]:
    """Return the sample's correlations, and their errors from independent batches."""
    x, calibration = sample.standardised(sample.points)[0], sample.calibration
    corr = _products(x, sample.weights)
    if sample.clusters is None:
        batches = np.arange(len(x)) * BATCHES // len(x)
    else:
        batches = sample.clusters % BATCHES
    is_calibrated = calibration is not None and x.size * len(corr) <= MAX_CALIBRATED_WORK

    def squared_errors(own: Array) -> Array:
        variances = np.zeros_like(corr)
        for batch in own:
            rows = batches == batch
            if calibration is not None and is_calibrated:
                # Take out what the control variates explain of this batch.
                parts = rows - calibration.basis @ (rows @ calibration.basis)
                products = (x.T * (parts * calibration.weights)) @ x
            else:
                products = _products(x[rows], sample.weights[rows])
            squares = np.diag(products) / 2
            variances += (products - corr * (squares + squares[:, None])) ** 2
        return variances

    parts = np.split(np.arange(BATCHES), MAX_DEFAULT_CORES)
    variances = sum(sample.threads.map(squared_errors, parts))
    return corr, np.sqrt(variances * BATCHES / (BATCHES - 1) + MIN_CORRELATION_ERROR**2)


def _products(x: Array, weights: Array) -> Array:
    # NumPy halves the work for a matrix times its own transpose.
    weighted = x * np.sqrt(weights)[:, None]
    return weighted.T @ weighted


def _rescaled(guide: Array, corr: Array, errors: Array, hyper: Array, prior_sd: float) -> Array:
    """Multiply each hyperparameter's correlations in the `guide` by the factor that fits best.

    Skewed effects' means move with a hyperparameter faster or slower than their modes, all alike.
    """
    rest = np.setdiff1d(np.arange(len(guide)), hyper)
    block, rescaled = np.ix_(hyper, rest), guide.copy()
    expected, gaps = guide[block] / errors[block], (corr - guide)[block] / errors[block]
    excess = np.vecdot(expected, gaps) / (np.vecdot(expected, expected) + prior_sd**-2)
    rescaled[block] *= 1 + excess[:, None]
    rescaled.T[block] = rescaled[block]
    return rescaled


def _shrunk(corr: Array, errors: Array, guide: Array, largest_gap: float = 1.0) -> Array:
    """Shrink noisy correlations towards the `guide`; return them, and their errors.

    The factor is James and Stein's, for true gaps whose sd is at most `largest_gap`. Within that,
    a gap beyond the largest to be expected by chance is kept.
    """
    apart, gaps = ~np.eye(len(corr), dtype=bool), corr - guide
    if (pairs := apart.sum() / 2) < 3:
        return np.array([corr, errors])
    squares = np.maximum((gaps / errors) ** 2, 1e-16)
    # Errors from a few batches make the standardised gaps Student t.
    dof = BATCHES - 3
    common = max(1 - (1 - 3 / pairs) * dof / (dof - 2) / squares[apart].mean(), 0)
    limit = special.stdtrit(dof, CHANCE / pairs / 2) ** 2
    kept = common + (1 - common) * np.maximum(1 - limit / squares, 0)
    kept = np.minimum(kept, largest_gap**2 / (largest_gap**2 + errors**2))
    # The sd of the true gaps is itself known only to about sqrt(2 / pairs).
    remaining = np.sqrt(np.minimum(kept + np.sqrt(2 / pairs), 1))
    sharp = np.where(apart, corr - (1 - kept) * gaps, 1.0)
    return np.array([sharp, np.maximum(errors * remaining, MIN_CORRELATION_ERROR)])


def _is_definite(matrix: Array) -> bool:
    try:
        return bool(np.isfinite(np.linalg.cholesky(matrix)).all())
    except np.linalg.LinAlgError:
        return False
