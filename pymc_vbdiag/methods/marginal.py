"""The marginal diagnostic: the covariance from the variances of one-dimensional projections."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby, islice
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from pymc_vbdiag.core.arrays import Array, Seed
from pymc_vbdiag.core.fit import Fit
from pymc_vbdiag.core.gaussian import Gaussian, correlation
from pymc_vbdiag.core.limits import VALUES_AT_ONCE
from pymc_vbdiag.core.target import Target
from pymc_vbdiag.laplace.partition import Partition
from pymc_vbdiag.laplace.projections import Projections
from pymc_vbdiag.laplace.sparse.structure import Structure
from pymc_vbdiag.methods.affine import AffineResult
from pymc_vbdiag.methods.inputs import as_indices, as_problem, require_choice
from pymc_vbdiag.methods.readings import READINGS, MeasuredBlock, Readings, choose_gaussian
from pymc_vbdiag.methods.vbaimh import stationary_rate
from pymc_vbdiag.numerics.profile import Profile, trace_profiles

# A projection is traced on at most this many nodes.
MAX_PROJECTION_NODES = 30
# In a funnel most conditionals have no mode. After this many such directions in a row, stop paying.
MAX_FAILURES = 3
# A correlation that is read as larger than this shows that the readings disagree.
MAX_CORRELATION = 1.05
# A group that the budget cuts short is mostly lost, so its cost is overestimated by this factor.
COST_MARGIN = 1.3


@dataclass(frozen=True)
class MarginalResult(MeasuredBlock):
    """The projections that were measured, and what they fix; NaN where they fix nothing.

    Attributes
    ----------
    mean : array of shape (d,)
        The mean of each parameter's own projection.
    directions : array of shape (k, d)
    variances : array of shape (k,)
        The variance of ``direction @ theta``, by the chosen reading.
    readings : Readings
        Both readings of those variances, with the acceptance rates.
    gaussian, profiles
        The coordinates, and each parameter's own marginal in their standard deviations.
    heavy_tailed : boolean array of shape (d,)
        The parameters whose marginal falls too slowly to have a variance.
    evals : int
        The evaluations that it took, without those for the coordinates.
    """

    mean: Array
    directions: Array
    variances: Array
    readings: Readings
    gaussian: Gaussian
    profiles: dict[int, Profile]
    heavy_tailed: Array
    evals: int

    @property
    def fit_acceptance_rate(self) -> Array:
        """The acceptance rate of each of the fit's marginals as a proposal for the measured one."""
        rates = np.full(self.fit.dim, np.nan)
        for axis, profile in self.profiles.items():
            if profile.closed:
                rates[axis] = self._rate(axis, profile)
        return rates

    def _rate(self, axis: int, profile: Profile) -> float:
        fit, scale = self.fit, self.gaussian.sd[axis]
        x = self.gaussian.mean[axis] + scale * profile.grid
        if fit.is_normal:
            # Freezing a SciPy distribution takes as long as tracing the profile did.
            density = stats.norm.pdf(x, fit.mean[axis], fit.sd[axis])
        elif (proposal := fit.marginal and fit.marginal(axis)) is not None:
            density = proposal.pdf(x)
        else:
            return np.nan
        masses = density * scale * profile.cells
        return float(stationary_rate(profile.mass, masses / max(masses.sum(), 1.0)))


def marginal(
    target: Target | Callable,
    fit: Any,
    *,
    params: Sequence[int] | Array | None = None,
    directions: ArrayLike | None = None,
    coordinates: str | AffineResult = "whitened",
    reading: str = "quadrature",
    random_seed: Seed = None,
) -> MarginalResult:
    """Estimate the posterior covariance from the variances of projections.

    The variance of ``a @ theta`` is ``a @ cov @ a``, so ``d (d + 1) / 2`` directions fix the
    covariance: each parameter, and one sum or difference per pair. A projection's density is that
    of Tierney, Kass and Kadane (1989): the posterior at its mode on the plane ``a @ theta = w``,
    over the root determinant of the negative Hessian within that plane.

    Parameters
    ----------
    target : Target or callable
        The log posterior of one vector of shape ``(d,)``. If its budget ends, the remaining
        directions are left out: pairs before single parameters.
    fit : Fit, frozen SciPy distributions or callable
        The approximation; a callable is a ``sampler(n, rng)``.
    params : sequence of int, optional
        Measure the block of these parameters only. The others are still integrated over.
    directions : array of shape (k, d), optional
        Measure these projections instead, and every covariance that they determine.
    coordinates : {"whitened", "fit"} or AffineResult
        Work around the affine method's mean and covariance (running it, unless its result is
        given), or around the fit's mean and scales as the paper does.
    reading : {"quadrature", "vbaimh"}
        Which reading of the variances to build on. Both are kept, but VBAIMH's chains are run only
        if it is chosen; otherwise it takes the rates of endless ones, by quadrature.
    random_seed : int or Generator, optional

    Returns
    -------
    MarginalResult
        With ``sd``, ``cov``, ``corr``, ``variance_ratio`` and the readings.
    """
    rng = np.random.default_rng(random_seed)
    target, fit = as_problem(target, fit, rng)
    require_choice("reading", reading, READINGS)
    if directions is not None and params is not None:
        raise ValueError("Expected `params` or `directions`, got both.")
    indices = as_indices(params, fit.dim)
    given = None if directions is None else _as_directions(directions, fit.dim)
    gaussian = choose_gaussian(target, fit, coordinates, rng)
    projector = Projector(target, gaussian, rng)
    if given is None:
        projector.measure_params(indices)
        projector.measure_pairs(indices)
    else:
        projector.measure(iter(given))
    return projector.result(fit, reading)


class Projector:
    """Measures projections, for as long as the budget lasts."""

    def __init__(
        self,
        target: Target,
        gaussian: Gaussian,
        rng: np.random.Generator,
        structure: Structure | None = None,
    ) -> None:
        self._target, self._gaussian = target, gaussian
        self._rng, self._structure = rng, structure
        self._measured: list[tuple[Array, float, Profile]] = []
        self._evals = self._successes = 0
        self._costs: dict[bool, float] = {}

    @property
    def profiles(self) -> dict[int, Profile]:
        """Each parameter's own marginal, in the Gaussian's standard deviations from its mean."""
        axes = ((_axis(direction), profile) for direction, _, profile in self._measured)
        return {axis: profile for axis, profile in axes if axis is not None}

    def measure_params(self, indices: Array) -> None:
        """Measure the parameters' own marginals."""
        self.measure(np.eye(1, self._gaussian.dim, index)[0] for index in indices)

    def measure_pairs(self, indices: Array) -> None:
        """Measure one projection for each pair of parameters whose own marginals are known."""
        known = {axis for axis, profile in self.profiles.items() if profile.closed}
        indices = np.array([index for index in indices if index in known], dtype=int)
        self.measure(self._pair(i, j) for n, i in enumerate(indices) for j in indices[:n])

    def _pair(self, i: int, j: int) -> Array:
        # The narrower of the sum and the difference: its error shrinks as the correlation grows.
        gaussian = self._gaussian
        together = not gaussian.is_diagonal and gaussian.factor[i] @ gaussian.factor[j] > 0
        direction = np.zeros(gaussian.dim)
        direction[[i, j]] = np.array([1.0, -1.0 if together else 1.0]) / gaussian.sd[[i, j]]
        return direction / np.sqrt(2)

    @np.errstate(all="ignore")
    def measure(self, directions: Iterator[Array]) -> None:
        """Trace the density of each projection."""
        failures, is_limited = 0, np.isfinite(self._target.remaining)
        for is_sparse, alike in groupby(directions, self._is_sparse):
            while group := list(islice(alike, self._group_size(is_sparse, failures))):
                profiles = self._trace(group, self._structure if is_sparse else None)
                for profile in profiles:
                    failures = 0 if profile.closed else failures + 1
                    self._successes = self._successes + 1 if profile.closed else 0
                if len(profiles) < len(group) or (is_limited and failures >= MAX_FAILURES):
                    return

    def _is_sparse(self, direction: Array) -> bool:
        has_structure = self._structure is not None and self._gaussian.dim > 1
        return has_structure and _axis(direction) is not None

    def _group_size(self, is_sparse: bool, failures: int) -> int:
        """Return how many projections the budget will probably pay, and past success warrants."""
        dim = self._gaussian.dim
        per_hessian = self._structure.cost if self._structure and is_sparse else dim
        cost = self._costs.get(is_sparse, MAX_PROJECTION_NODES * (per_hessian + 2))
        room = VALUES_AT_ONCE / (dim * dim * MAX_PROJECTION_NODES)
        warranted = MAX_FAILURES - failures + 4 * self._successes
        if is_sparse in self._costs and self._target.remaining < cost / COST_MARGIN:
            return 0
        return max(int(min(self._target.remaining / (COST_MARGIN * cost), room, warranted)), 1)

    def _trace(self, directions: list[Array], structure: Structure | None) -> list[Profile]:
        """Trace projections in step; return those that the budget saw to the end."""
        before, axes = self._target.evals, list(map(_axis, directions))
        partitions = [
            Partition(self._gaussian, one[None] if axis is None else np.array([axis]), structure)
            for one, axis in zip(directions, axes, strict=True)
        ]
        solver = Projections(self._target, partitions, structure)
        profiles = trace_profiles(
            solver.log_densities, [()] * len(partitions), max_nodes=MAX_PROJECTION_NODES
        )
        finished = [i for i in range(len(profiles)) if i not in solver.unfinished]
        for i in finished:
            unit = partitions[i].scale[0] * (1.0 if axes[i] is None else directions[i][axes[i]])
            self._measured.append((directions[i], unit, profiles[i]))
        self._evals += (spent := self._target.evals - before)
        self._costs[structure is not None] = max(spent / len(directions), 1)
        return [profiles[i] for i in finished]

    @np.errstate(all="ignore")
    def result(self, fit: Fit, reading: str = "quadrature") -> MarginalResult:
        """Read the variances and solve for the covariance."""
        dim = self._gaussian.dim
        readings = Readings.empty(len(self._measured))
        mean, heavy = np.full(dim, np.nan), np.zeros(dim, dtype=bool)
        units = np.array([unit for _, unit, _ in self._measured])
        profiles = [profile for _, _, profile in self._measured]
        readings.record(np.s_[:,], profiles, units, self._rng if reading == "vbaimh" else None)
        for axis, profile in self.profiles.items():
            heavy[axis] = profile.heavy_tailed
            if profile.closed:
                mean[axis] = self._gaussian.mean[axis] + self._gaussian.sd[axis] * profile.mean
        directions = np.array([direction for direction, _, _ in self._measured]).reshape(-1, dim)
        variances = readings.variance(reading)
        used = np.flatnonzero(directions.any(axis=0))
        block = solve_covariance(directions[:, used], variances, self._gaussian.sd[used])
        return MarginalResult(
            fit=fit,
            params=used,
            block=block,
            mean=mean,
            directions=directions,
            variances=variances,
            readings=readings,
            gaussian=self._gaussian,
            profiles=self.profiles,
            heavy_tailed=heavy,
            evals=self._evals,
        )


def solve_covariance(directions: Array, variances: Array, scale: Array) -> Array:
    """Solve ``a @ cov @ a = variance`` for all directions; NaN for entries that stay free."""
    dim = len(scale)
    cov = np.full((dim, dim), np.nan)
    measured = np.isfinite(variances)
    if not measured.any():
        return cov
    scaled = directions[measured] * scale
    lengths = (scaled**2).sum(axis=1)
    touched = (scaled != 0).astype(float)
    rows, columns = np.nonzero(np.triu(touched.T @ touched))
    system = scaled[:, rows] * scaled[:, columns] * np.where(rows == columns, 1, 2)
    system /= lengths[:, None]
    inverse = np.linalg.pinv(system, rcond=1e-10)
    entries = inverse @ (variances[measured] / lengths) * scale[rows] * scale[columns]
    # An entry is determined if its unit vector lies in the row space of the system.
    determined = np.einsum("ij,ji->i", inverse, system) > 1 - 1e-8
    valid = determined & ((rows != columns) | (entries > 0))
    cov[rows, columns] = cov[columns, rows] = np.where(valid, entries, np.nan)
    # Readings that imply a correlation beyond 1 contradict each other, unless barely.
    excess = np.nan_to_num(np.abs(correlation(cov)), nan=1.0)
    cov /= np.where(excess > MAX_CORRELATION, np.nan, np.maximum(excess, 1.0))
    return cov


def _axis(direction: Array) -> int | None:
    """Return the parameter that a direction picks out, if it picks out one."""
    used = np.flatnonzero(direction)
    return int(used[0]) if len(used) == 1 else None


def _as_directions(directions: ArrayLike, dim: int) -> Array:
    rows = np.atleast_2d(np.asarray(directions, dtype=float))
    if rows.ndim != 2 or rows.shape[1] != dim or not len(rows):
        raise ValueError(f"Expected `directions` of shape (k, {dim}), got {rows.shape}.")
    if not (np.isfinite(rows).all() and rows.any(axis=1).all()):
        raise ValueError("Expected finite, non-zero `directions`.")
    return rows
