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
from pymc_vbdiag.core.gaussian import Gaussian

# No error is claimed below this share of a standard deviation: remote tails are never seen.
MIN_ERROR = 1e-3
RIDGE = 1e-10
CACHED_VALUES = 40_000
MIN_COLUMNS = 32


class Controls(NamedTuple):
    """Per draw: the drift, ``(x - centre) * drift + diag(S)``, and the centre behind them.

    Without gradients, those of a reference density stand in. They have a mean of zero once they
    are multiplied by its `ratio` to the posterior.
    """

    drift: Array
    second: Array
    centre: Array
    ratio: Array | None = None

    @classmethod
    def of_gaussian(cls, gaussian: Gaussian, points: Array, gradients: Array) -> "Controls":
        """Make those whose ``S`` is one Gaussian's covariance."""
        drift = gaussian.push(gaussian.pull(gradients))
        return cls(drift, (points - gaussian.mean) * drift + gaussian.sd**2, gaussian.mean)

    def columns(self, chosen: slice) -> "Controls":
        """Return those of some parameters."""
        return Controls(
            self.drift[:, chosen], self.second[:, chosen], self.centre[..., chosen], self.ratio
        )


class Balance(NamedTuple):
    """Features of the hyperparameters that the weights were tilted to balance.

    Their mean is zero once they are multiplied by the `ratio` of a surrogate to the posterior.
    """

    features: Array
    ratio: Array


@dataclass(frozen=True)
class Sample:
    """Weighted draws, in `groups` whose errors are independent of each other.

    Where a parameter was integrated out, `points` hold its conditional means beside `variances`.
    """

    points: Array
    weights: Array
    groups: Array
    controls: Controls | None = None
    variances: Array | None = None
    balance: Balance | None = None

    @classmethod
    def independent(cls, points: Array) -> "Sample":
        """Wrap independent draws of equal weight."""
        return cls(points, np.full(len(points), 1 / len(points)), np.arange(len(points)))

    def span(self, rows: Array | bool = True) -> Array:
        """Return each parameter's lowest and highest value among some rows."""
        where = np.reshape(rows, (-1, 1))
        low = self.points.min(axis=0, initial=np.inf, where=where)
        return np.array([low, self.points.max(axis=0, initial=-np.inf, where=where)])

    def slopes(self, index: int, moments: "Moments") -> Array:
        """Regress all standardised parameters on one of them, and their squares on its square."""
        x = (self.points[(rows := self.weights > 0)] - moments.mean) / moments.sd
        weights, slopes = self.weights[rows], []
        for power in (x, x**2):
            own = power[:, index] - weights @ power[:, index]
            slopes.append((weights * own) @ power / (weights @ own**2))
        return np.array(slopes)

    def quantiles(self, levels: Sequence[float]) -> Array:
        """Return each parameter's quantiles, one row per level below 1."""
        # NumPy's weighted quantiles loop over the columns in Python.
        parts, equal = [], not np.ptp(self.weights)
        for columns in column_slices(self.points):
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
    """Means and standard deviations with their Monte Carlo errors."""

    mean: Array
    sd: Array
    mcse_mean: Array
    mcse_sd: Array
    skewness: Array
    kurtosis: Array

    @property
    def values(self) -> Array:
        """The means and the standard deviations, as two rows."""
        return np.array(self[:2])

    @property
    def errors(self) -> Array:
        """Their errors."""
        return np.array(self[2:4])

    def replaced(self, values: Array, errors: Array) -> "Moments":
        """Return other `values` and `errors`, with the same shape."""
        return Moments(values[0], values[1], errors[0], errors[1], self.skewness, self.kurtosis)

    def widened(self, errors: Array | float) -> "Moments":
        """Add errors that are given in standard deviations: one row for each, or one for both."""
        return self.replaced(self.values, np.hypot(self.errors, errors * self.sd))

    @property
    def noise(self) -> Array:
        """The larger relative error: that of the sd, or half that of the mean, in sds."""
        noise = np.maximum(self.mcse_sd, self.mcse_mean / 2) / self.sd
        return np.nan_to_num(noise, nan=np.inf, posinf=np.inf)


def estimate_moments(sample: Sample) -> tuple[Moments, Moments | None]:
    """Estimate the moments from the draws alone, and again with any control variates."""
    groups, parts = _Groups(sample), []
    for columns in column_slices(sample.points):
        controls = sample.controls and sample.controls.columns(columns)
        variances = None if sample.variances is None else sample.variances[:, columns]
        parts.append(
            _estimate(sample.points[:, columns], variances, sample.weights, groups, controls)
        )
    plain, *assisted = (Moments(*fields) for fields in np.concatenate(parts, axis=2))
    return plain, assisted[0] if assisted else None


def resample(weights: Array, count: int, rng: np.random.Generator) -> Array:
    """Return shuffled indices by systematic resampling, which repeats as few as it can."""
    edges = np.cumsum(weights)
    positions = (np.arange(count) + rng.random()) / count * edges[-1]
    return rng.permutation(np.searchsorted(edges, positions))


def column_slices(points: Array) -> list[slice]:
    """Cut the parameters into parts whose temporary arrays stay in the processor's cache."""
    count, dim = points.shape
    width = max(CACHED_VALUES // count, MIN_COLUMNS)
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
        self._balance = None
        if sample.balance is not None:
            features, ratio = sample.balance
            roots = np.sqrt(sample.weights)[:, None]
            fit = np.linalg.pinv(roots * (features - sample.weights @ features)) * roots.T
            terms = ratio[:, None] * features
            self._balance = self._summing @ (terms - sample.weights @ terms), fit

    def sums(self, terms: Array) -> Array:
        """Map ``(term, draw, parameter)`` to ``(term, group, parameter)``."""
        sums = np.array([self._summing @ term for term in terms])
        if self._balance is not None:
            sums -= self._balance[0] @ (self._balance[1] @ terms)
        return sums

    def errors(self, sums: Array) -> Array:
        """Return the standard errors of weighted means, from the sums of their centred terms."""
        errors = np.sqrt(np.einsum("kgp,kgp->kp", sums, sums) * (1 - 1 / self.count))
        # Two errors should cover 95%, although few groups measure them roughly.
        errors *= special.stdtrit(max(self.count - 1, 1), 0.975) / special.ndtri(0.975)
        # Where single draws loom large, as large a one has probably been missed.
        return errors + np.abs(sums).max(axis=1) if self._singletons else errors


def _estimate(
    points: Array,
    variances: Array | None,
    weights: Array,
    groups: _Groups,
    controls: Controls | None,
) -> Array:
    """Return the fields of `Moments` without, and then with, the control variates."""
    # The two powers, then the three control variates.
    terms = np.empty((2 if controls is None else 5, *points.shape))
    x, excess, zeros = terms[0], terms[1], terms[2:]
    # Offsets from one draw keep a constant's mean exact and its sd zero.
    anchor = points[np.argmax(weights)]
    np.subtract(points, anchor, out=x)
    # A draw without weight may be too remote to square.
    x[weights == 0] = 0.0
    x -= (middle := weights @ x)
    np.square(x, out=excess)
    if variances is not None:
        excess += np.where(weights[:, None] > 0, variances, 0.0)
    centre, scale = anchor + middle, np.sqrt(weights @ excess)
    x /= (unit := np.where(scale > 0, scale, 1.0))
    excess /= unit**2
    kurtosis = weights @ excess**2
    excess -= 1
    sums = groups.sums(terms[:2])
    outcomes = [(np.zeros((2, len(centre))), groups.errors(sums))]
    if controls is not None:
        drift = np.divide(controls.drift, scale, out=zeros[0])
        np.multiply((controls.centre - centre) / scale, drift, out=zeros[2])
        np.divide(controls.second, scale**2, out=zeros[1])
        zeros[:, weights == 0] = 0.0
        if not np.isfinite(observed := weights @ zeros).all():
            observed = weights @ np.nan_to_num(zeros, copy=False)
        referred = None if controls.ratio is None else zeros * controls.ratio[:, None]
        zeros -= observed[:, None]
        products = np.nan_to_num(np.einsum("cnp,knp->pck", zeros * weights[:, None], terms))
        slopes = _regress(products[..., 2:], products[..., :2])
        if referred is not None:
            zeros = referred - (observed := weights @ referred)[:, None]
        explained = np.einsum("cgp,pck->kgp", groups.sums(zeros), slopes)
        outcomes.append(
            (-np.einsum("cp,pck->kp", observed, slopes), groups.errors(sums - explained))
        )
    skewness, fields = weights @ (x * excess), []
    for (shift, growth), errors in outcomes:
        sd = scale * np.sqrt(np.maximum(1 + growth - shift**2, 0.25))
        mcse_mean, mcse_sd = np.hypot(errors * [[1], [0.5]], MIN_ERROR) * scale
        fields.append([centre + scale * shift, sd, mcse_mean, mcse_sd, skewness, kurtosis])
    return np.array(fields)


def _regress(gram: Array, products: Array) -> Array:
    """Solve each parameter's normal equations; a ridge drops terms that repeat others."""
    ridge = RIDGE * np.einsum("pcc->p", gram) + np.finfo(float).tiny
    return np.linalg.solve(gram + ridge[:, None, None] * np.eye(gram.shape[1]), products)
