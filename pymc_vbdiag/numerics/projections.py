"""The Laplace densities of many projections, solved in step.

One conditional mode of a small model costs far more in Python than in the model. So each point gets
its projection's number as a further held coordinate, and one solver takes them all as a batch.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.gaussian import Gaussian
from pymc_vbdiag.core.target import BudgetExhausted, Target
from pymc_vbdiag.numerics.conditional import ConditionalSolver
from pymc_vbdiag.numerics.partition import Partition
from pymc_vbdiag.numerics.sparse.root import Root
from pymc_vbdiag.numerics.sparse.structure import Structure

# A point is its projection's number, its position along that, and then the latent coordinates.
HELD = np.arange(2)


class _Stacked(Target):
    """A target in the coordinates of whichever partition each point names.

    With a `structure`, the parameter that is held keeps its place among the latent ones, as an
    independent standard normal. All partitions then share that structure.
    """

    def __init__(
        self, target: Target, partitions: Sequence[Partition], structure: Structure | None
    ) -> None:
        super().__init__(target, grad=True)
        self._target, self._partitions = target, partitions
        self.precision, self.term_count = target.precision, target.term_count
        self.columns = [p.latent if structure else np.arange(p.dim) for p in partitions]
        # The stand-in counts as part of a term that is not set apart as dense.
        ordinary = np.delete(np.arange(self.term_count), structure.dense_terms if structure else [])
        self._ordinary = ordinary[:1]

    def _by_owner(self, points: Array) -> Iterator[tuple[slice, Partition, Array]]:
        edges = [0, *(np.flatnonzero(points[1:, 0] != points[:-1, 0]) + 1).tolist(), len(points)]
        for rows in map(slice, edges[:-1], edges[1:]):
            # An overflowing step spoils the number too. Such a point is impossible for any owner.
            owner = int(points[rows.start, 0]) if math.isfinite(points[rows.start, 0]) else 0
            yield rows, self._partitions[owner], self.columns[owner] + len(HELD)

    def _unstack(self, points: Array) -> Array:
        return np.vstack(
            [
                partition.origin(points[rows, 1:2]) + partition.lift(points[rows, columns])
                for rows, partition, columns in self._by_owner(points)
            ]
        )

    def _restack(self, points: Array, gradients: Array, stand_in: Array) -> Array:
        for rows, partition, columns in self._by_owner(points):
            stand_in[rows, columns] = partition.restrict(gradients[rows])
        return stand_in

    def __call__(self, points: Array) -> tuple[Array, Array]:
        if not len(points):
            return np.empty(0), points
        values, gradients = self._target(self._unstack(points))
        return values, self._restack(points, gradients, -points)

    def terms(self, points: Array, weights: Array | None = None) -> tuple[Array, Array]:
        terms, gradients = self._target.terms(self._unstack(points), weights)
        share = 1.0 if weights is None else weights[..., self._ordinary]
        return terms, self._restack(points, gradients, -share * points)


class _Solved(NamedTuple):
    position: float
    state: Array
    root: Root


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
        size = len(HELD) + shared.dim
        whole = Partition(Gaussian(np.zeros(size), np.ones(size)), HELD, sheared=False)
        whole.structure, self._stacked = shared, _Stacked(target, partitions, structure)
        super().__init__(self._stacked, whole)
        self._partitions, self.unfinished = partitions, set[int]()
        self._solved: list[list[_Solved]] = [[] for _ in partitions]

    def log_densities(self, owners: Array, positions: Array) -> Array:
        """Return each partition's log marginal density at its positions, taken in their order.

        `owners` is sorted. If a partition's first position of all fails, no other is tried.
        """
        values, turns = np.full(len(owners), np.nan), np.arange(len(owners))
        turns -= owners.searchsorted(owners)
        for turn in range(turns.max() + 1):
            rows = [i for i in np.flatnonzero(turns == turn) if self._solved[owners[i]] or not turn]
            if rows and not self.unfinished:
                with suppress(BudgetExhausted):
                    values[rows] = self._solve_at(owners[rows], positions[rows])
                    continue
            self.unfinished.update(owners[rows].tolist())
        return values

    def _solve_at(self, owners: Array, positions: Array) -> Array:
        found = self.solve(np.column_stack([owners, positions]), self.tolerance)
        for i in np.flatnonzero(np.isfinite(found.log_marginal)).tolist():
            self._solved[owners[i]].append(_Solved(positions[i], found.states[i], found.roots[[i]]))
        return found.log_marginal

    def _start(self, held: Array) -> tuple[Array, Array, Root]:
        predicted, nearest = np.zeros((2, len(held), self.partition.dim))
        roots = []
        for i, (number, position) in enumerate(held.tolist()):
            owner = int(number)
            known = sorted(self._solved[owner], key=lambda one: abs(one.position - position))[:2]
            if not known:
                nearest[i, self._stacked.columns[owner]] = self._partitions[owner].centre
            else:
                nearest[i] = known[0].state
            predicted[i] = nearest[i]
            if len(known) == 2 and (span := known[1].position - known[0].position):
                # Two known points that nearly coincide say little about a distant one.
                weight = min(max((position - known[0].position) / span, -2), 2)
                predicted[i] += weight * (known[1].state - known[0].state)
            roots.append(known[0].root if known else self.curvature.unit)
        return predicted, nearest, Root.join(roots)

    def _magnitudes(self, origins: Array, latent: Array) -> Array:
        magnitudes = np.zeros(latent.shape)
        for i, owner in enumerate(origins[:, 0].astype(int)):
            partition, columns = self._partitions[owner], self._stacked.columns[owner]
            origin = partition.origin(origins[i, 1:2])
            magnitudes[i, columns] = partition.magnitudes(origin, latent[i, columns])
        return magnitudes
