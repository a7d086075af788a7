"""The Laplace densities of many projections, solved in step.

One conditional mode of a small model costs far more in Python than in the model. So each point gets
its projection's number as a further held coordinate, and one solver takes them all as a batch.
"""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.budget import BudgetExhausted
from pymc_vbdiag.core.density import Density, Evaluations
from pymc_vbdiag.core.gaussian import Gaussian
from pymc_vbdiag.core.target import Target
from pymc_vbdiag.laplace.conditional import ConditionalSolver
from pymc_vbdiag.laplace.partition import Partition
from pymc_vbdiag.laplace.sparse.root import Root
from pymc_vbdiag.laplace.sparse.structure import Structure

# A point is its projection's number, its position along that, and then the latent coordinates.
LEADING = np.arange(2)


class _Stacked(Density):
    """A target in the coordinates of whichever partition each point names.

    Points come in runs of equal length, one for each partition and position. With a
    `structure`, the parameter that is held keeps its place among the latent ones, as an independent
    standard normal. All partitions then share that structure.
    """

    def __init__(
        self, target: Target, partitions: Sequence[Partition], structure: Structure | None
    ) -> None:
        self._target, self._is_dense = target, structure is None
        self.precision, self.term_count = target.density.precision, target.density.term_count
        self._bases = np.array([p.origin(np.zeros(1)) for p in partitions])
        self._slopes = np.array([p.shift(np.ones(1)) for p in partitions])
        self._precisions, dim = partitions[0].gaussian.sd ** -2, partitions[0].dim
        # Each partition's `lift`: a matrix, or else the diagonal of one.
        self._lifts = np.array(
            [p.lift(np.ones(dim) if structure else np.eye(dim)) for p in partitions]
        )
        self.centres = np.array(
            [np.insert(p.centre, p.hyper, 0.0) if structure else p.centre for p in partitions]
        )
        # The stand-in counts as part of a term that is not set apart as dense.
        ordinary = np.delete(np.arange(self.term_count), structure.dense_terms if structure else [])
        self._ordinary = ordinary[:1]

    def evaluate(self, points: Array, edges: Array) -> Evaluations:
        if not len(points):
            return Evaluations(np.empty(0), points)
        origins, offsets, lifts = self._unstack(points)
        values, gradients = self._target(origins + offsets)
        return Evaluations(values, self._restack(lifts, gradients, -points))

    def terms(self, points: Array) -> Array:
        origins, offsets, _ = self._unstack(points)
        return self._target.terms(origins + offsets)

    def weighted_terms(self, points: Array, weights: Array) -> tuple[Array, Array]:
        origins, offsets, lifts = self._unstack(points)
        terms, gradients = self._target.weighted_terms(origins + offsets, weights)
        return terms, self._restack(lifts, gradients, -weights[..., self._ordinary] * points)

    def magnitudes(self, points: Array) -> Array:
        """Return each point's `Partition.magnitudes`."""
        origins, offsets, lifts = self._unstack(points)
        sizes = (np.abs(origins) + np.abs(offsets)) * self._precisions
        return np.abs(self._restack(lifts, sizes, np.zeros(points.shape))[:, len(LEADING) :])

    def _unstack(self, points: Array) -> tuple[Array, Array, Array]:
        """Return the points' origins and offsets in the parameters, and each run's lift."""
        owners, latent = points[:, 0].astype(int), points[:, len(LEADING) :]
        origins = self._bases[owners] + points[:, 1:2] * self._slopes[owners]
        length = np.count_nonzero((owners == owners[0]) & (points[:, 1] == points[0, 1]))
        lifts = self._lifts[owners[::length]]
        runs = latent.reshape(len(lifts), length, latent.shape[1])
        offsets = runs @ lifts if self._is_dense else runs * lifts[:, None]
        return origins, offsets.reshape(origins.shape), lifts

    def _restack(self, lifts: Array, gradients: Array, stand_in: Array) -> Array:
        runs = gradients.reshape(len(lifts), -1, gradients.shape[1])
        latent = stand_in.reshape(*runs.shape[:2], -1)[..., len(LEADING) :]
        if self._is_dense:
            latent[:] = runs @ lifts.mT
        else:
            np.copyto(latent, runs * lifts[:, None], where=lifts[:, None] != 0)
        return stand_in


class Projections(ConditionalSolver):
    """Solves the partitions that each hold one direction; `structure` is for held coordinates.

    Attributes
    ----------
    unfinished : set
        The partitions that the budget's end denied a value.
    """

    def __init__(
        self, target: Target, partitions: Sequence[Partition], structure: Structure | None
    ) -> None:
        shared = structure or Structure.dense(partitions[0].dim)
        size = len(LEADING) + shared.dim
        whole = Partition(Gaussian(np.zeros(size), np.ones(size)), LEADING, sheared=False)
        whole.structure, self._stacked = shared, _Stacked(target, partitions, structure)
        super().__init__(Target(self._stacked), whole)
        self.unfinished = set[int]()
        # The rows that were solved. Each partition's centre comes first, as if infinitely remote.
        count = len(partitions)
        self._solved = np.column_stack([np.arange(count), np.full(count, np.inf)])
        self._modes, self._known_roots = self._stacked.centres, self.curvature.unit[[0] * count]

    def log_densities(self, owners: Array, positions: Array) -> Array:
        """Return each partition's log marginal density at its positions.

        `owners` is sorted. A partition's first position of all is the start for its others, which
        are not tried if it fails.
        """
        values = np.full(len(owners), np.nan)
        is_first = (np.diff(owners, prepend=-1) > 0) & ~self._is_started(owners)
        self._solve_rows(owners, positions, is_first, values)
        self._solve_rows(owners, positions, ~is_first & self._is_started(owners), values)
        return values

    def _is_started(self, owners: Array) -> Array:
        return np.bincount(self._solved[:, 0].astype(int))[owners] > 1

    def _solve_rows(self, owners: Array, positions: Array, rows: Array, values: Array) -> None:
        if rows.any() and not self.unfinished:
            with suppress(BudgetExhausted):
                values[rows] = self._solve_at(owners[rows], positions[rows])
                return
        self.unfinished.update(owners[rows].tolist())

    def _solve_at(self, owners: Array, positions: Array) -> Array:
        found = self.solve(hyper := np.column_stack([owners, positions]), self.tolerance)
        kept = found.take(rows := np.isfinite(found.log_marginal))
        self._solved = np.vstack([self._solved, hyper[rows]])
        self._modes = np.vstack([self._modes, kept.states])
        self._known_roots = Root.join([self._known_roots, kept.roots])
        return found.log_marginal

    def _start(self, hyper: Array) -> tuple[Array, Array, Root]:
        (owners, positions), wanted = self._solved.T, hyper[:, 1]
        gaps = np.where(owners == hyper[:, :1], np.abs(positions - wanted[:, None]), np.nan)
        first, second = gaps.argsort(axis=1, kind="stable").take([0, 1], axis=1, mode="clip").T
        weights = (wanted - positions[first]) / (positions[second] - positions[first])
        # Two known points that nearly coincide say little about a distant one.
        weights = np.where(np.isfinite(weights), weights.clip(-2, 2), 0.0)
        nearest = self._modes[first]
        predicted = nearest + weights[:, None] * (self._modes[second] - nearest)
        return predicted, nearest, self._known_roots[first]

    def _magnitudes(self, origins: Array, latent: Array) -> Array:
        return self._stacked.magnitudes(np.hstack([origins[:, : len(LEADING)], latent]))
