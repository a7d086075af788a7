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
VALUES_AT_ONCE = 100_000
DRAWS_PER_CALIBRATION = 40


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
        parts = []
        for part in np.array_split(self.points.T, 1 + self.points.size // VALUES_AT_ONCE):
            part = np.ascontiguousarray(part)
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
    count, dim = sample.points.shape
    _, groups = np.unique(sample.groups, return_inverse=True)
    summing = sparse.csr_array((sample.weights, (groups, np.arange(count))))
    limit = -special.stdtrit(groups.max(), FALSE_ALARM_RATE / (4 * dim))
    parts = []
    width = max(VALUES_AT_ONCE // count, 1)
    for first in range(0, dim, width):
        columns = slice(first, first + width)
        controls = sample.controls and Controls(*(part[..., columns] for part in sample.controls))
        parts.append(_estimate(sample.points[:, columns], sample.weights, summing, controls, limit))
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
    offsets = sample.points - moments.mean
    squares = np.einsum("n,np,np->p", weights, offsets, offsets)
    gaps = np.abs(weights @ offsets) / moments.sd + np.abs(squares / moments.sd**2 - 1)
    chosen = np.argsort(-gaps)[: int(1 / (weights**2).sum() / DRAWS_PER_CALIBRATION)]
    x = offsets[:, chosen] / moments.sd[chosen]
    powers = np.hstack([x, x**2 - 1])
    centred = powers - (excess := weights @ powers)
    tilt = np.linalg.lstsq((centred.T * weights) @ centred, -excess, rcond=1e-4)[0]
    weights = weights * np.clip(1 + centred @ tilt, 0.25, 4)
    return weights / weights.sum()


def _estimate(
    points: Array,
    weights: Array,
    summing: sparse.csr_array,
    controls: Controls | None,
    limit: float,
) -> Moments:
    # Offsets from one draw keep a constant's mean exact and its sd zero.
    anchor = points[np.argmax(weights)]
    # A draw without weight may be too remote to square.
    points = np.where(weights[:, None] > 0, points, anchor)
    centre = anchor + weights @ (points - anchor)
    scale = np.sqrt(weights @ (points - centre) ** 2)
    x = (points - centre) / np.where(scale > 0, scale, 1.0)
    powers = np.stack([x, x**2 - 1], axis=-1)
    values, errors = np.zeros((len(centre), 2)), _errors(powers, summing)
    strength = np.zeros(len(centre))
    if controls is not None:
        drift, offset = controls.drift / scale, (controls.centre - centre) / scale
        stein = (x - offset) * drift + controls.variance / scale**2
        zeros = np.nan_to_num(np.stack([drift, stein, offset * drift], axis=-1))
        zeros[weights == 0] = 0.0
        observed = np.einsum("n,npc->pc", weights, zeros)
        zeros -= observed
        weighted = np.moveaxis(zeros * weights[:, None, None], 0, 2)
        gram = np.nan_to_num(weighted @ np.moveaxis(zeros, 0, 1))
        slopes = np.linalg.pinv(gram, 1e-10, True) @ (weighted @ np.moveaxis(powers, 0, 1))
        explained = np.einsum("npc,pck->npk", zeros, slopes)
        correction = -np.einsum("pc,pck->pk", observed, slopes)
        remaining = _errors(powers - explained, summing)
        holds = np.abs(correction) <= limit * _errors(explained, summing) + MIN_ERROR
        helps = holds & (remaining < errors) & (correction > -0.5)
        values = np.where(helps, correction, 0.0)
        errors = np.where(helps, remaining, np.where(holds, errors, np.hypot(errors, correction)))
        strength = np.where(helps[:, 1], -slopes[:, 1, 1], 0.0)
    sd = scale * np.sqrt(np.maximum(1 + values[:, 1] - values[:, 0] ** 2, 0.25))
    mcse_mean, mcse_sd = np.hypot(errors * [1, 0.5], MIN_ERROR).T * scale
    shape = weights @ (x * powers[..., 1]), weights @ (powers[..., 1] + 1) ** 2
    return Moments(centre + scale * values[:, 0], sd, mcse_mean, mcse_sd, *shape, strength)


def _errors(centred: Array, summing: sparse.csr_array) -> Array:
    """Return the standard errors of weighted means, from the scatter of the groups' sums."""
    sums = summing @ centred.reshape(len(centred), -1)
    # Leaving a group out moves the mean by its sum over the weight that remains (the jackknife).
    sums = sums / (1 - summing.sum(axis=1))[:, None]
    errors = np.sqrt((sums**2).sum(axis=0) * (1 - 1 / len(sums)))
    if len(sums) == len(centred):
        # Where single draws loom large, as large a one has probably been missed.
        errors += np.abs(sums).max(axis=0)
    return errors.reshape(centred.shape[1:])
