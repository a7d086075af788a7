"""Draws, weighted or in chains, and the moments of any function of them with their errors."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.threads import Threads
from pymc_vbdiag.sample.mixing import effective_size, rank_rhat
from pymc_vbdiag.sample.order import QuantileFunction

# No error is claimed below this share of a standard deviation: remote tails are never seen.
MIN_ERROR = 1e-3
# Where one draw looms large, others as large have probably been missed. So it counts this often.
LARGEST_COUNTS = 2
# Values that differ by no more than this many roundings are constant.
ROUNDINGS = 16
# Draws of less weight say nothing about the region around them.
NEGLIGIBLE_WEIGHT = 1e-12
# Weights up to this multiple of their mean are even. One above it is more than a draw can measure.
EVEN_WEIGHT = 6.0
# Calibration may lower a weight to this share of itself.
MIN_CALIBRATION = 0.05
# Combinations of the control variates with less variance, relatively, are lost in rounding.
MIN_EIGENVALUE = 1e-10
# A control variate is used only if it leaves less than this share of the variance.
MAX_LEFT = 0.7
# So many doubles fit into a processor's cache, with their temporary copies.
CACHED_VALUES = 100_000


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

    @property
    @np.errstate(all="ignore")
    def noise(self) -> Array:
        """The larger relative error: that of the sd, or half that of the mean, in sds."""
        error = np.maximum(self.mcse_sd, self.mcse_mean / 2)
        return np.where(error == 0, 0.0, np.nan_to_num(error / self.sd, nan=np.inf, posinf=np.inf))

    def replaced(self, values: Array, errors: Array) -> "Moments":
        """Return other `values` and `errors`, with the same shape."""
        return Moments(values[0], values[1], errors[0], errors[1], self.skewness, self.kurtosis)

    def widened(self, errors: Array | float) -> "Moments":
        """Add errors that are given in standard deviations: one row for each, or one for both."""
        added = np.where(self.sd == 0, 0.0, errors * self.sd)
        return self.replaced(self.values, np.hypot(self.errors, added))


class Calibration(NamedTuple):
    """The weights before they were calibrated, and an orthonormal basis of the control variates."""

    weights: Array
    basis: Array


class Conditioning(NamedTuple):
    """Each cluster's share under the map, with the `centres` and `excess` of its `Conditional`."""

    shares: Array
    centres: Array
    excess: Array


@dataclass(frozen=True)
class Sample:
    """Draws with weights that sum to one.

    Attributes
    ----------
    clusters : array, optional
        Ascending labels of sets of draws that are independent of each other.
    chains : int
        How many equally long chains the rows are, one after another; 0 if none.
    conditioning : Conditioning, optional
        Gives each parameter control variates of its own, which sharpen its moments.
    threads : Threads
        They share the work on many columns.
    """

    points: Array
    weights: Array
    clusters: Array | None = None
    calibration: Calibration | None = None
    chains: int = 0
    conditioning: Conditioning | None = None
    threads: Threads = field(default_factory=Threads)

    def __len__(self) -> int:
        return len(self.weights)

    @classmethod
    def unweighted(cls, points: Array, chains: int = 0, threads: Threads | None = None) -> "Sample":
        """Wrap independent draws, or those of some chains."""
        weights = np.full(len(points), 1 / len(points))
        return cls(points, weights, chains=chains, threads=threads or Threads())

    def calibrated(self, controls: Array) -> "Sample":
        """Adjust the weights by columns that are known to average zero, the most useful first.

        Every mean then equals its regression estimate with these control variates. Since only the
        weights change, the gain reaches all functions of the draws, and the draws stay exact.
        """
        while controls.shape[1]:
            excess = controls.mean(axis=0)
            centred = controls - excess
            variances, axes = np.linalg.eigh(centred.T @ centred)
            kept = variances > max(1e-12 * len(self), MIN_EIGENVALUE * variances[-1])
            whitening = axes[:, kept] / np.sqrt(variances[kept])
            basis = centred @ whitening
            factors = 1 - len(self) * (basis @ (excess @ whitening))
            if self.weights @ np.maximum(MIN_CALIBRATION - factors, 0) < MIN_ERROR:
                weights = self.weights * np.maximum(factors, MIN_CALIBRATION)
                calibration = Calibration(self.weights, basis)
                return replace(self, weights=weights / weights.sum(), calibration=calibration)
            controls = controls[:, : 2 * controls.shape[1] // 3]
        return self

    def thinned(self, most: int) -> "Sample":
        """Return at `most` so many draws, evenly spaced."""
        if len(self) <= most:
            return self
        by_chain = np.arange(len(self)).reshape(max(self.chains, 1), -1)
        rows = by_chain[:, :: math.ceil(len(self) / most)].ravel()
        weights = self.weights[rows]
        clusters = None if self.clusters is None else self.clusters[rows]
        return Sample(
            self.points[rows],
            weights / weights.sum(),
            clusters,
            chains=self.chains,
            threads=self.threads,
        )

    @cached_property
    def span(self) -> Array:
        """Each parameter's lowest and highest value."""
        counts = (self.weights > NEGLIGIBLE_WEIGHT)[:, None]
        low = self.points.min(axis=0, initial=np.inf, where=counts)
        return np.array([low, self.points.max(axis=0, initial=-np.inf, where=counts)])

    def resample(self, count: int, rng: np.random.Generator, order: Array | None = None) -> Array:
        """Return shuffled rows by systematic resampling, which repeats as few as it can.

        Each row's chance is its weight, and every stretch of rows in `order` gets its exact share.
        Rows that are not in it are left out.
        """
        order = np.arange(len(self)) if order is None else order
        edges = np.cumsum(self.weights[order])
        positions = (np.arange(count) + rng.random()) / count * edges[-1]
        return rng.permutation(order[np.searchsorted(edges, positions)])

    def quantiles(self, values: Array, levels: Sequence[float]) -> Array:
        """Return the quantiles of each column of `values`, one row per level below 1."""

        def of_columns(columns: slice) -> Array:
            return QuantileFunction(values[:, columns], self.weights)(np.array(levels)[:, None])

        return self.by_columns(of_columns, values)

    def moments(self, values: Array) -> Moments:
        """Return the moments of each column of `values`, which have a row for each draw."""
        return Moments(*self.by_columns(partial(self._moments, values), values))

    def chances(self, events: Array) -> Array:
        """Return the probability of each column of booleans and its error, as two rows."""
        chances = self.weights @ (ones := events.astype(float))
        if self.chains and len(chances):
            sizes = effective_size(ones.reshape(self.chains, -1, len(chances)))
            variances = chances * (1 - chances) / sizes
        else:
            variances = (self._influences(ones - chances) ** 2).sum(axis=0)
        varies = (chances > NEGLIGIBLE_WEIGHT) & (1 - chances > NEGLIGIBLE_WEIGHT)
        return np.array([chances, np.sqrt(np.where(varies, variances, 0.0))])

    @property
    def distinct(self) -> float:
        """How many equally weighted draws, each of another cluster, the weights are worth."""
        masses = self.weights if self.clusters is None else np.bincount(self.clusters, self.weights)
        return float(1 / (masses @ masses))

    def rhat(self, values: Array) -> Array:
        """Return how much the chains disagree on each column."""
        chains = values.reshape(self.chains, -1, values.shape[1])
        return self.by_columns(lambda columns: rank_rhat(chains[..., columns]), values)

    def by_columns(self, function: Callable[[slice], Array], values: Array) -> Array:
        """Join a function's results for slices of the columns, along their last axis."""
        return np.concatenate(self.threads.map(function, column_slices(values)), axis=-1)

    def standardised(self, values: Array) -> tuple[Array, Array, Array]:
        """Return `values` in standard units, with their means and sds; zeros for a constant."""
        # Offsets from one draw keep a constant's mean exact and its sd zero.
        anchor = values[np.argmax(self.weights)].astype(float)
        x = values - anchor
        # A draw without weight may be too remote to square.
        x[self.weights == 0] = 0.0
        x -= (middle := self.weights @ x)
        sd = np.sqrt(self.weights @ (x * x))
        precision = np.finfo(values.dtype if values.dtype.kind == "f" else float).eps
        sd[sd <= ROUNDINGS * precision * np.abs(anchor)] = 0.0
        x *= 1 / np.where(sd == 0, np.inf, sd)
        return x, anchor + middle, sd

    def _moments(self, values: Array, columns: slice) -> Array:
        x, mean, sd = self.standardised(values[:, columns])
        squares = x * x
        powers = x, squares - 1
        parts = np.stack([self._influences(power) for power in powers])
        if self.conditioning is not None and values is self.points:
            shares, centres, excess = self.conditioning
            first, second = shares[:, None] * excess[..., columns].swapaxes(0, 1)
            second += 2 * (centres[:, columns] - mean) * first
            (shift, growth), parts = _controlled(parts, np.nan_to_num([first / sd, second / sd**2]))
            mean, sd = mean + sd * shift, sd * np.sqrt(np.maximum(1 + growth - shift**2, 0.25))
        parts *= parts
        variances = parts.sum(axis=1) + (LARGEST_COUNTS - 1) * parts.max(axis=1)
        if self.chains and len(sd):
            sizes = [effective_size(one.reshape(self.chains, -1, len(sd))) for one in powers]
            variances *= len(self) / np.array(sizes)
        errors = np.sqrt(variances * [[1], [1 / 4]] + MIN_ERROR**2) * sd
        shape = self.weights @ (squares * x), self.weights @ (squares * squares)
        return np.array([mean, sd, *errors, *shape])

    def _influences(self, centred: Array) -> Array:
        """Return how much each cluster, or else each draw, moves each column's weighted mean."""
        if self.calibration is None and self.clusters is None:
            return self.weights[:, None] * centred
        summing, explained, regression = self._linearisation
        return summing @ centred - explained @ (regression @ centred)

    @cached_property
    def _linearisation(self) -> tuple[sparse.csr_array, Array, Array]:
        """Weighted sums by cluster, and two factors of what the control variates explain."""
        weights, basis = self.weights, np.empty((len(self), 0))
        if self.calibration is not None:
            weights, basis = self.calibration
            basis = np.column_stack([np.full(len(self), len(self) ** -0.5), basis])
        rows = np.arange(len(self))
        if self.clusters is None:
            starts, totals, factors = rows, basis, np.ones(len(self))
        else:
            starts = np.unique(self.clusters, return_index=True)[1]
            totals = np.add.reduceat(basis, starts)
            # The jackknife's factor, from a cluster's residuals to the change of a mean without it.
            explained = (totals[:, 1:] ** 2).sum(axis=1) / np.diff(starts, append=len(self))
            factors = 1 / np.maximum(1 - np.add.reduceat(self.weights, starts) - explained, 0.1)
        edges = np.append(starts, len(self))
        summing = sparse.csr_array((factors.repeat(np.diff(edges)) * weights, rows, edges))
        return summing, factors[:, None] * totals, basis.T * weights


def _controlled(parts: Array, controls: Array) -> tuple[Array, Array]:
    """Regress each column on a control that sums to zero on average; the axes are (power, cluster).

    Return the correction of each sum, and the parts that are left.
    """
    centred = controls - controls.mean(axis=1, keepdims=True)
    slopes = np.nan_to_num((parts * centred).sum(axis=1) / (centred**2).sum(axis=1))
    left = parts - (slopes := slopes.clip(0, 1))[:, None] * centred
    # A control that explains little may be one that the calibration has used already.
    is_useful = (left**2).sum(axis=1) < MAX_LEFT * (parts**2).sum(axis=1)
    corrections = np.where(is_useful, -slopes * controls.sum(axis=1), 0.0)
    return corrections, np.where(is_useful[:, None], left, parts)


def column_slices(values: Array) -> list[slice]:
    """Cut the columns into parts whose temporary arrays stay in the processor's cache."""
    count, size = values.shape
    width = max(CACHED_VALUES // count, 16)
    return [slice(first, first + width) for first in range(0, max(size, 1), width)]
