"""The covariance of a nested estimate, from its conditionals."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy import special

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.covariance import Covariance, Dependence, LowRank, Precision
from pymc_vbdiag.core.gaussian import correlation
from pymc_vbdiag.core.limits import MAX_DENSE_DIM, VALUES_AT_ONCE
from pymc_vbdiag.numerics.collapsed import CollapsedSolver
from pymc_vbdiag.numerics.sparse.root import Root
from pymc_vbdiag.refine.covariance import dense_covariance
from pymc_vbdiag.refine.estimate import Estimate
from pymc_vbdiag.refine.moments import Moments, Sample
from pymc_vbdiag.refine.rungs.nested.sampler import Sampler
from pymc_vbdiag.refine.weights import MAX_SURROGATE_DISTANCE, Draws, smooth

FEWEST_CONDITIONALS = 4


def nested_covariance(
    sampler: Sampler, draws: Draws, estimate: Estimate, moments: Moments
) -> Covariance:
    """Return the conditionals' mean covariance, plus that of their means and what both leave."""
    sample, solver = estimate.sample, sampler.exploration.solver
    assert sample is not None and sample.controls is not None
    partition, weights, centres = solver.partition, sample.weights, sample.controls.centre
    positions, moved = _decorrelated(draws, weights, len(partition.hyper))
    regression = np.linalg.pinv(np.sqrt(weights)[:, None] * positions) * np.sqrt(weights)
    skew = _slopes_of_skew(sampler, estimate, moments, regression)
    slopes = regression @ centres + skew
    if partition.gaussian.dim > MAX_DENSE_DIM:
        factor = np.linalg.qr(np.sqrt(weights)[:, None] * moved, mode="r") @ slopes
        return Covariance(LowRank.with_sd(moments.sd, _dependence(sampler, factor.T)))
    coupling = _mean_covariance(sampler, sample)
    residual = np.zeros_like(coupling)
    if isinstance(solver, CollapsedSolver) and sample.variances is not None:
        residual, params = np.diag(weights @ sample.variances), solver.quadrature.params
        if params.shape[1] == 2:
            product = np.sqrt(np.diag(residual)[params].prod(axis=1)) * sampler.correlation[:, 0]
            residual[*params.T] = residual[*params.T[::-1]] = product
    shifts = (moved - positions) @ slopes
    estimate = replace(estimate, sample=replace(sample, points=sample.points + shifts))
    root = np.sqrt(weights)[:, None] * (centres + positions @ skew + shifts - weights @ centres)
    return dense_covariance(estimate, moments, coupling, residual, root.T @ root)


def _mean_covariance(sampler: Sampler, sample: Sample) -> Array:
    """Return the weighted mean of the conditional Gaussians' covariances."""
    solver, controls, weights = sampler.exploration.solver, sample.controls, sample.weights
    assert controls is not None
    partition, roots = solver.partition, Root.join(sampler.kept)
    rows = slice(len(roots) * sampler.per_conditional)
    shares = weights[rows].reshape(len(roots), -1).sum(axis=1)
    variances = np.nan_to_num(controls.second - (sample.points - controls.centre) * controls.drift)

    def square(columns: Array, shares: Array) -> Array:
        columns = partition.lift(np.sqrt(shares)[:, None, None] * columns)
        columns = np.nan_to_num(columns.reshape(-1, partition.gaussian.dim), copy=False)
        return columns.T @ columns

    cov, structure = square(roots.columns, shares), partition.structure
    if len(others := np.setdiff1d(np.flatnonzero(solver.drawn), roots.hubs)):
        rest: Array = np.eye(len(cov))
        if structure.edges.size or len(structure.dense_terms):
            # Each takes a whole matrix, so a few typical ones give the correlations given the hubs.
            count = max(VALUES_AT_ONCE // cov.size, FEWEST_CONDITIONALS)
            order = np.argsort(roots.log_det)
            levels = (np.arange(count) + 0.5) / count * shares.sum()
            chosen, counts = np.unique(
                order[np.cumsum(shares[order]).searchsorted(levels)], return_counts=True
            )
            noise = np.eye(partition.dim)[None, others]
            pairs = zip(chosen, counts[:, None], strict=True)
            rest = sum((square(roots[[i]].push(noise), own) for i, own in pairs), 0 * rest)
        cov += _with_variances(rest, weights[rows] @ variances[rows] - np.diag(cov))
    return _with_variances(cov, weights @ variances)


def _with_variances(cov: Array, variances: Array) -> Array:
    stretch = np.nan_to_num(np.sqrt(variances.clip(0) / np.diag(cov)), posinf=0.0)
    return cov * np.outer(stretch, stretch)


def _slopes_of_skew(
    sampler: Sampler, estimate: Estimate, moments: Moments, regression: Array
) -> Array:
    """Regress the gap between each conditional's mean and its centre on the hyperparameters.

    The skews of many effects add up in a hub. An effect's own is below its noise, so it follows.
    """
    sample, exploration = estimate.sample, sampler.exploration
    assert sample is not None and sample.controls is not None
    partition, roots, controls = (
        exploration.solver.partition,
        exploration.centre.roots,
        sample.controls,
    )
    is_dense, rows = len(roots.hubs) == partition.dim, sample.weights > 0
    hubs = np.arange(partition.gaussian.dim) if is_dense else partition.latent[roots.hubs]
    points, centres, drift = (
        one[:, hubs][rows] for one in (sample.points, controls.centre, controls.drift)
    )
    drift = np.nan_to_num(drift) * (moments.values != estimate.moments.values).any(axis=0)[hubs]
    if controls.ratio is not None:
        drift *= controls.ratio[rows, None]
    slopes = regression[:, rows] @ (points + drift - centres)
    if is_dense:
        return slopes
    columns = partition.lift(roots.columns[0])
    return np.linalg.solve(columns[:, hubs].T, slopes.T).T @ columns


def _decorrelated(draws: Draws, weights: Array, count: int) -> tuple[Array, Array]:
    """Return the hyperparameters' centred positions, and the same without chance correlations.

    Those show under the surrogate's weights, for which the positions are independent.
    """
    assert draws.features is not None and draws.log_surrogate is not None
    own = np.where(weights[:, None] > 0, draws.features[:, :count], 0.0)
    positions = own - weights @ own
    if count < 2:
        return positions, positions
    clusters = np.cumsum(np.diff(own, axis=0, prepend=0).any(axis=1))
    exact, shares = smooth(draws.log_weights)[0], special.softmax(draws.log_surrogate)
    if np.abs(np.bincount(clusters, shares - exact)).sum() < MAX_SURROGATE_DISTANCE:
        cov, true, chance = (np.cov(own.T, aweights=w, ddof=0) for w in (weights, exact, shares))
        corr = correlation(true) - correlation(chance) + np.eye(count)
        wanted = corr * np.sqrt(np.outer(np.diag(cov), np.diag(cov)))
        with suppress(np.linalg.LinAlgError):
            old, new = np.linalg.cholesky([cov, wanted])
            return positions, positions @ np.linalg.solve(old.T, new.T)
    return positions, positions


def _dependence(sampler: Sampler, held: Array) -> Dependence:
    """Return what the `held` factor and the hubs explain, and the precision of the rest."""
    exploration, partition = sampler.exploration, sampler.exploration.solver.partition
    factor = np.hstack([held, partition.lift(exploration.centre.roots.columns[0]).T])
    structure, hessians = partition.structure, exploration.hessians
    if hessians is None or not (structure.edges.size or len(structure.dense_terms)):
        return Dependence(factor)
    # Only its correlations are used, so it is scaled to a unit diagonal.
    diagonal = np.abs(hessians.diagonal[0])
    diagonal[structure.hubs] = 1.0
    values = hessians.entries[0] / np.sqrt(diagonal[structure.edges].prod(axis=0))
    low_rank = np.zeros((partition.gaussian.dim, len(structure.dense_terms)))
    low_rank[partition.latent] = (hessians.low_rank[0] / np.sqrt(diagonal)).T
    return Dependence(factor, Precision(partition.latent[structure.edges].T, values, low_rank))
