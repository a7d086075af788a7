"""Moments of a weighted sample with their errors, using gradients as control variates.

For any matrix ``S``, the *drift* ``v = S @ grad log p`` has ``E[v] = 0`` and
``E[(x - c) v] = -diag(S)`` (Stein's identity). Where ``S`` is the covariance of a normal posterior
these two cancel all the noise of the mean and the variance; near one, most of it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from pymc_vbdiag.core.arrays import Array

# A correction too long for its own error says that Stein's identity fails, at a jump in the density
# or because the sample misses a region. This is the chance of thinking so wrongly, over all.
FALSE_ALARM_RATE = 2e-3
# No error is claimed below this share of a standard deviation: remote tails are never seen.
MIN_ERROR = 1e-3
RIDGE = 1e-10
VALUES_AT_ONCE = 40_000
MIN_COLUMNS = 32
DRAWS_PER_CALIBRATION = 40
MAX_FACTOR_DRAWS = 1000


class Controls(NamedTuple):
    """Per draw: the drift, and the diagonal of ``S`` and the centre of the Gaussian behind it."""

    drift: Array
    variance: Array
    centre: Array


@dataclass(frozen=True)
class Sample:
    """Weighted draws, in `groups` whose errors are independent of each other."""

    points: Array
    weights: Array
    groups: Array
    controls: Controls | None = None

    @classmethod
    def independent(cls, points: Array) -> "Sample":
        """Wrap independent draws of equal weight."""
        return cls(points, np.full(len(points), 1 / len(points)), np.arange(len(points)))

    def quantiles(self, levels: Sequence[float]) -> Array:
        """Return each parameter's quantiles, one row per level below 1."""
        # NumPy's weighted quantiles loop over the columns in Python.
        parts, equal = [], not np.ptp(self.weights)
        for columns in _column_slices(self.points):
            part = np.ascontiguousarray(self.points[:, columns].T)
            if equal:
                ranks = np.searchsorted(np.cumsum(self.weights), levels)
                parts.append(np.sort(part, axis=1)[:, ranks])
                continue
            order = np.argsort(part, axis=1)
            below = np.cumsum(self.weights[order], axis=1)
            ranks = np.transpose([(below < level).sum(axis=1) for level in levels])
            parts.append(np.take_along_axis(part, np.take_along_axis(order, ranks, 1), 1))
        return np.concatenate(parts).T


class Moments(NamedTuple):
    """Means and standard deviations with their Monte Carlo errors.

    `strength` is the coefficient that the variance's control variate received.
    """

    mean: Array
    sd: Array
    mcse_mean: Array
    mcse_sd: Array
    skewness: Array
    kurtosis: Array
    strength: Array

    @property
    def noise(self) -> Array:
        """The larger relative error: that of the sd, or half that of the mean, in sds."""
        noise = np.maximum(self.mcse_sd, self.mcse_mean / 2) / self.sd
        return np.nan_to_num(noise, nan=np.inf, posinf=np.inf)


def estimate_moments(sample: Sample) -> Moments:
    """Estimate each parameter's mean and standard deviation."""
    groups = _Groups(sample)
    limit = -special.stdtrit(groups.count - 1, FALSE_ALARM_RATE / (4 * sample.points.shape[1]))
    parts = []
    for columns in _column_slices(sample.points):
        controls = sample.controls and Controls(*(part[..., columns] for part in sample.controls))
        parts.append(_estimate(sample.points[:, columns], sample.weights, groups, controls, limit))
    return Moments(*(np.concatenate(field) for field in zip(*parts, strict=True)))


def estimate_covariance(sample: Sample, moments: Moments, coupling: Array | None) -> Array:
    """Estimate the dense covariance; `coupling` is the matrix ``S`` if all draws share one."""
    scaled = (sample.points - moments.mean) / moments.sd
    weighted = scaled.T * sample.weights
    corr = weighted @ scaled
    if sample.controls is not None and coupling is not None:
        stein = weighted @ (sample.controls.drift / moments.sd)
        stein += coupling / np.outer(moments.sd, moments.sd)
        # One coefficient for all entries, so that the thinnest directions keep their width.
        corrected = corr + np.clip(moments.strength.mean(), 0, 1) * (stein + stein.T) / 2
        if np.isfinite(corrected).all() and np.linalg.eigvalsh(corrected)[0] > 0:
            corr = corrected
    scale = moments.sd / np.sqrt(np.diag(corr))
    return (corr + corr.T) / 2 * np.outer(scale, scale)


def sample_factor(sample: Sample, moments: Moments) -> Array:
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


def calibrate(sample: Sample, moments: Moments) -> Array:
    """Return weights under which the draws share the control variates' gain.

    They are the nearest ones that reproduce the corrected means and variances, for as many of the
    most corrected parameters as the sample can afford.
    """
    weights = sample.weights
    gaps = np.empty(len(moments.sd))
    for columns in _column_slices(sample.points):
        x = (sample.points[:, columns] - moments.mean[columns]) / moments.sd[columns]
        gaps[columns] = np.abs(weights @ x) + np.abs(weights @ x**2 - 1)
    chosen = np.argsort(-gaps)[: int(1 / (weights**2).sum() / DRAWS_PER_CALIBRATION)]
    x = (sample.points[:, chosen] - moments.mean[chosen]) / moments.sd[chosen]
    powers = np.hstack([x, x**2 - 1])
    centred = powers - (excess := weights @ powers)
    tilt = np.linalg.lstsq((centred.T * weights) @ centred, -excess, rcond=1e-4)[0]
    weights = weights * np.clip(1 + centred @ tilt, 0.25, 4)
    return weights / weights.sum()


def _column_slices(points: Array) -> list[slice]:
    """Cut the parameters into parts whose temporary arrays stay in the processor's cache."""
    count, dim = points.shape
    width = max(VALUES_AT_ONCE // count, MIN_COLUMNS)
    return [slice(first, first + width) for first in range(0, dim, width)]


class _Groups:
    """Sums weighted draws by group, and turns the sums' scatter into standard errors."""

    def __init__(self, sample: Sample) -> None:
        _, groups = np.unique(sample.groups, return_inverse=True)
        self.count, draws = groups.max() + 1, len(groups)
        self._singletons = self.count == draws
        # Leaving a group out moves the mean by its sum over the weight left (the jackknife).
        weights = sample.weights / (1 - np.bincount(groups, sample.weights))[groups]
        self._summing = sparse.csr_array((weights, (groups, np.arange(draws))))

    def sums(self, terms: Array) -> Array:
        """Map ``(term, draw, parameter)`` to ``(term, group, parameter)``."""
        return np.array([self._summing @ term for term in terms])

    def errors(self, sums: Array) -> Array:
        """Return the standard errors of weighted means, from the sums of their centred terms."""
        errors = np.sqrt(np.einsum("kgp,kgp->kp", sums, sums) * (1 - 1 / self.count))
        # Where single draws loom large, as large a one has probably been missed.
        return errors + np.abs(sums).max(axis=1) if self._singletons else errors


def _estimate(
    points: Array, weights: Array, groups: _Groups, controls: Controls | None, limit: float
) -> Moments:
    # The two powers, then the three control variates.
    terms = np.empty((2 if controls is None else 5, *points.shape))
    x, excess, zeros = terms[0], terms[1], terms[2:]
    # Offsets from one draw keep a constant's mean exact and its sd zero.
    anchor = points[np.argmax(weights)]
    np.subtract(points, anchor, out=x)
    # A draw without weight may be too remote to square.
    x[weights == 0] = 0.0
    x -= (middle := weights @ x)
    centre, scale = anchor + middle, np.sqrt(weights @ np.square(x, out=excess))
    x /= np.where(scale > 0, scale, 1.0)
    np.square(x, out=excess)
    kurtosis = weights @ excess**2
    excess -= 1
    sums = groups.sums(terms[:2])
    values, errors, strength = (
        np.zeros((2, len(centre))),
        groups.errors(sums),
        np.zeros(len(centre)),
    )
    if controls is not None:
        drift = np.divide(controls.drift, scale, out=zeros[0])
        np.multiply((controls.centre - centre) / scale, drift, out=zeros[2])
        zeros[1] = x * drift - zeros[2] + controls.variance / scale**2
        zeros[:, weights == 0] = 0.0
        if not np.isfinite(observed := weights @ zeros).all():
            observed = weights @ np.nan_to_num(zeros, copy=False)
        zeros -= observed[:, None]
        products = np.nan_to_num(np.einsum("cnp,knp->pck", zeros * weights[:, None], terms))
        slopes = _regress(products[..., 2:], products[..., :2])
        explained = np.einsum("cgp,pck->kgp", groups.sums(zeros), slopes)
        correction = -np.einsum("cp,pck->kp", observed, slopes)
        remaining = groups.errors(sums - explained)
        holds = np.abs(correction) <= limit * groups.errors(explained) + MIN_ERROR
        helps = holds & (remaining < errors) & (correction > -0.5)
        values = np.where(helps, correction, 0.0)
        errors = np.where(helps, remaining, np.where(holds, errors, np.hypot(errors, correction)))
        strength = np.where(helps[1], -slopes[:, 1, 1], 0.0)
    sd = scale * np.sqrt(np.maximum(1 + values[1] - values[0] ** 2, 0.25))
    mcse_mean, mcse_sd = np.hypot(errors * [[1], [0.5]], MIN_ERROR) * scale
    skewness = weights @ (x * excess)
    return Moments(centre + scale * values[0], sd, mcse_mean, mcse_sd, skewness, kurtosis, strength)


def _regress(gram: Array, products: Array) -> Array:
    """Solve each parameter's normal equations; a ridge drops terms that repeat others."""
    ridge = RIDGE * np.einsum("pcc->p", gram) + np.finfo(float).tiny
    return np.linalg.solve(gram + ridge[:, None, None] * np.eye(gram.shape[1]), products)
