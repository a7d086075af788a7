"""Importance sampling: from the draws of any proposal to an estimate."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_vbdiag.arviz_compat import psislw
from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.refine.estimate import Estimate, Evidence
from pymc_vbdiag.refine.moments import Balance, Controls, Sample, estimate_moments

MIN_PSIS_DRAWS = 25
# Log weights that vary less than this are equal but for rounding, and have no tail to fit.
CONSTANT_SPREAD = 1e-4
# Draws of less weight say nothing about the region around them.
NEGLIGIBLE_WEIGHT = 1e-12
# The least dense hyperparameter values, which together hold this mass, do not count for the other
# parameters. Under vague priors they can own a variance that no run of NUTS would ever see.
REMOTE_MASS = 1e-5
# A surrogate helps if its weights differ from the true ones by less than this in all.
MAX_SURROGATE_DISTANCE = 0.4
VALUES_PER_FEATURE = 4
TILTS = 6
MAX_IMBALANCE = 0.003


class Draws(NamedTuple):
    """Draws from a proposal, as columns.

    Attributes
    ----------
    log_weights : array
        ``log p - log q``.
    groups : array
        Labels of sets of draws whose errors are independent.
    drift, second, centre, variances : array
        As in `Controls` and `Sample`.
    log_reference : array, optional
        The log weights under the density that the control variates refer to, if that is not `p`.
    log_marginal : array, optional
        That of each draw's hyperparameters. Draws with one value of them are consecutive.
    log_surrogate, features : array, optional
        The log weights under a surrogate for that marginal, and features whose mean it makes zero.
    """

    points: Array
    log_weights: Array
    groups: Array
    drift: Array
    second: Array
    centre: Array
    variances: Array | None = None
    log_reference: Array | None = None
    log_marginal: Array | None = None
    log_surrogate: Array | None = None
    features: Array | None = None

    @staticmethod
    def join(parts: Iterable["Draws"], most: int) -> "Draws | None":
        """Concatenate at `most` so many draws, one part at a time, so that memory holds them once.

        A centre that all of them share stays one row.
        """
        columns: dict[str, Array] = {}
        shared, count = {}, 0
        for part in parts:
            shared = {"centre": part.centre} if part.centre.ndim == 1 else {}
            for name, values in part._asdict().items():
                if values is not None and name not in shared:
                    if name not in columns:
                        columns[name] = np.empty((most, *values.shape[1:]), values.dtype)
                    columns[name][count : count + len(values)] = values
            count += len(part.points)
        filled = {name: column[:count] for name, column in columns.items()}
        return Draws(**filled | shared) if count else None


def weigh(source: str, draws: Draws, held: Array, blind: Array, lost: float = 0.0) -> Estimate:
    """Make an estimate from weighted draws; the other arguments are those of its `Evidence`."""
    weights, khat = smooth(draws.log_weights)
    ratio = None if draws.log_reference is None else _ratio(draws.log_reference, weights)
    clusters, mass, balance = np.arange(len(weights)), np.ones(len(weights)), None
    if len(held):
        assert draws.log_marginal is not None
        clusters = np.cumsum(np.diff(draws.points[:, held[0]], prepend=0.0) != 0)
        order = np.argsort(draws.log_marginal)
        mass[order] = np.cumsum(weights[order])
        weights, balance = _balanced(draws, weights, clusters)
    near = weights * (mass >= REMOTE_MASS)
    controls = Controls(draws.drift, draws.second, draws.centre, ratio)
    sample = Sample(
        draws.points, near / near.sum(), draws.groups, controls, draws.variances, balance
    )
    plain, assisted = estimate_moments(sample)

    # What is cut off is taken to matter as much as the last factor of ten in mass before it.
    last = (near > 0) & (mass < 10 * REMOTE_MASS)
    # Its few draws are too noisy to tell, so their conditionals' second moments stand in.
    centres = np.broadcast_to(draws.centre, draws.points.shape)[last]
    variances = np.abs(draws.second[last] - (draws.points[last] - centres) * draws.drift[last])
    cut_off = (
        weights[last] @ np.nan_to_num((centres - plain.mean) ** 2 + variances) / plain.sd**2 / 2
    )
    if len(held):
        own, _ = estimate_moments(
            Sample(draws.points[:, held], weights, draws.groups, balance=balance)
        )
        for moments in filter(None, (plain, assisted)):
            for column, values in zip(moments, own, strict=True):
                column[held] = values
        cut_off[held] = 0.0
    evidence = Evidence(
        span=sample.span(weights > NEGLIGIBLE_WEIGHT),
        ess=1 / (np.bincount(clusters, weights) ** 2).sum(),
        khat=khat,
        efficiency=efficiency(draws.log_weights),
        lost=lost,
        held=held,
        blind=blind,
        cut_off=cut_off,
    )
    return Estimate(source, plain, sample, evidence, assisted)


def _ratio(log_weights: Array, weights: Array) -> Array:
    """Return the ratio of other normalised weights to these; 0 where these have none."""
    other = special.softmax(np.nan_to_num(log_weights, nan=-np.inf, neginf=-np.inf))
    return np.where(weights > NEGLIGIBLE_WEIGHT, other / weights, 0.0)


def _balanced(draws: Draws, weights: Array, clusters: Array) -> tuple[Array, Balance | None]:
    """Tilt the weights so that they lose the error that the surrogate's are known to have.

    That takes most of the noise out of an integral over a few dozen hyperparameter values.
    """
    assert draws.log_surrogate is not None and draws.features is not None
    shares = np.bincount(clusters, weights)
    surrogate = np.bincount(clusters, special.softmax(draws.log_surrogate))
    if not np.abs(surrogate - shares).sum() < MAX_SURROGATE_DISTANCE:
        return weights, None
    ratio = np.where(shares > NEGLIGIBLE_WEIGHT, surrogate / shares, 0.0)[clusters]
    features = draws.features[:, : int(1 / (shares**2).sum() / VALUES_PER_FEATURE)]
    features = np.where(ratio[:, None] > 0, features, 0.0)
    excess, tilted = features - weights @ features + (weights * ratio) @ features, weights
    for _ in range(TILTS):
        centred = excess - (gap := tilted @ excess)
        step = centred @ np.linalg.lstsq((centred.T * tilted) @ centred, -gap, rcond=1e-8)[0]
        tilted = tilted * np.exp(step.clip(-1, 1))
        tilted /= tilted.sum()
    if not features.size or not np.abs(tilted @ excess).max() < MAX_IMBALANCE:
        return weights, None
    return tilted, Balance(features, ratio)


def smooth(log_weights: Array) -> tuple[Array, float]:
    """Return Pareto-smoothed weights that sum to one, and k; impossible points get no weight."""
    possible = np.isfinite(log_weights)
    if not possible.any():
        return np.full(len(log_weights), 1 / len(log_weights)), np.inf
    kept = log_weights[possible] - log_weights[possible].max()
    if len(kept) < MIN_PSIS_DRAWS:
        khat = np.inf
    elif np.ptp(kept) < CONSTANT_SPREAD:
        khat = 0.0
    else:
        smoothed, khat = psislw(kept)
        kept = smoothed if np.isfinite(smoothed).all() else kept
    weights = np.zeros(len(log_weights))
    weights[possible] = special.softmax(kept)
    return weights, np.inf if np.isnan(khat) else khat


def efficiency(log_weights: Array) -> float:
    """Return the raw weights' effective sample size as a share of their number."""
    if not (possible := np.isfinite(log_weights)).any():
        return 0.0
    return float(1 / (special.softmax(log_weights[possible]) ** 2).sum() / len(log_weights))
