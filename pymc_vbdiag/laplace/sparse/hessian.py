"""Measure Hessians by finite differences, a whole colour at a time.

One difference of gradients gives a hub's row. One per colour gives the diagonal, and each edge that
is its end's only link to that colour. The other edges are mixed second differences of the terms.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.target import Target
from pymc_vbdiag.laplace.partition import Partition, power_of_two
from pymc_vbdiag.laplace.sparse.elimination import Elimination
from pymc_vbdiag.laplace.sparse.root import Root
from pymc_vbdiag.laplace.sparse.structure import adder

# A hub's marginal precision is measured again if it is below this share of its conditional one,
# in roundings. Deep in a funnel it is the difference of two huge numbers.
CANCELLATION = 1e5


class Hessians(NamedTuple):
    """Negative Hessians in the latent coordinates, the batch first; NaN where a probe failed.

    Attributes
    ----------
    rows : array of shape (batch, hub, d)
    diagonal, entries, low_rank : array
        Among the others: the diagonal, the edges, and a vector for each dense term.
    """

    rows: Array
    diagonal: Array
    entries: Array
    low_rank: Array

    def curvatures(self, hubs: Array) -> Array:
        """Return the whole diagonal of the first Hessian."""
        diagonal = self.diagonal[0] + (self.low_rank[0] ** 2).sum(axis=0)
        diagonal[hubs] = self.rows[0, np.arange(len(hubs)), hubs]
        return diagonal

    def times(self, vectors: Array, hubs: Array, edges: Array) -> Array:
        """Multiply the first Hessian with the rows of a matrix."""
        rows, diagonal, entries, low_rank = (part[0] for part in self)
        upper = sparse.csr_array((entries, tuple(edges)), shape=(len(diagonal),) * 2)
        rest = vectors.copy()
        rest[:, hubs] = 0.0
        product = rest * diagonal + rest @ (upper + upper.T) + rest @ low_rank.T @ low_rank
        product += vectors[:, hubs] @ rows
        product[:, hubs] = vectors @ rows.T
        return product


class Curvature:
    """Measures and factors the Hessians of a partition's latent coordinates.

    Any `groups` are eliminated first, so that they can be integrated out.
    """

    def __init__(self, target: Target, partition: Partition, groups: Array | None = None) -> None:
        self.elimination = Elimination(
            partition.structure, [] if groups is None else list(groups.T)
        )
        self._target, self._partition = target, partition
        self._structure = structure = partition.structure
        # Forward differences balance rounding against the change of curvature.
        self._step = power_of_two(10 * target.density.precision ** (1 / 3))
        self._term_step = power_of_two(4 * target.density.precision ** (1 / 4))
        self._hub_moves = np.zeros((len(structure.hubs), structure.dim))
        self._hub_moves[np.arange(len(structure.hubs)), structure.hubs] = 1.0
        self._colours = (structure.colours == np.arange(len(structure.members))[:, None]) * 1.0
        self._all_moves = np.vstack([self._hub_moves, self._colours])

    @cached_property
    def unit(self) -> Root:
        """The root of one unit Hessian."""
        dim, edges = self._structure.dim, self._structure.edges.shape[1]
        low_rank = np.zeros((1, len(self._structure.dense_terms), dim))
        rows = self._hub_moves[None]
        return self.factor(Hessians(rows, np.ones((1, dim)), np.zeros((1, edges)), low_rank))

    def measure(self, points: Array, gradients: Array | None = None) -> Hessians:
        """Return the Hessians at points, whose latent `gradients` may be known."""
        structure = self._structure
        if gradients is None:
            gradients = self._gradients(points, np.zeros((1, structure.dim)))[:, 0]
        by_terms = len(structure.tangled) or len(structure.dense_terms)
        moves = self._hub_moves if by_terms else self._all_moves
        falls = (gradients[:, None] - self._gradients(points, self._step * moves)) / self._step
        rows, falls = falls[:, : len(structure.hubs)], falls[:, len(structure.hubs) :]
        entries = np.zeros((len(points), structure.edges.shape[1]))
        low_rank = np.empty((len(points), 0, structure.dim))
        if by_terms:
            falls, entries, low_rank = map(np.array, zip(*map(self._by_terms, points), strict=True))
        for end in (0, 1) if entries.size else ():
            own, other = structure.edges[[end, 1 - end]][:, structure.is_sole[end]]
            entries[:, structure.is_sole[end]] = falls[:, structure.colours[other], own]
        return Hessians(rows, np.einsum("bcp,cp->bp", falls, self._colours), entries, low_rank)

    def factor(self, hessians: Hessians, points: Array | None = None) -> Root:
        """Return the roots of their inverses. Given the `points`, rounding is made up for."""
        hubs = self._structure.hubs
        rows, *sparse_part = map(_finite, hessians)
        root = self._of_sparse_part(sparse_part)
        moves, schur = self._hub_moves, rows.take(hubs, axis=2)
        if 0 < len(hubs) < self._structure.dim:
            carried = root.pull(rows)
            own = np.abs(np.diagonal(schur, axis1=1, axis2=2))
            moves, schur = moves - root.push(carried), schur - carried @ carried.mT
            left = np.abs(np.diagonal(schur, axis1=1, axis2=2))
            lost = (left < CANCELLATION * self._target.density.precision * own).any(axis=1)
            for i in np.flatnonzero(lost) if points is not None else ():
                probes = self._step * np.vstack([0 * moves[i, 0], moves[i]])
                (gradients,) = self._gradients(points[i : i + 1], probes)  # type: ignore[index]
                schur[i] = (gradients[0] - gradients[1:]) @ moves[i].T / self._step
        return root.with_hubs(moves, (schur + schur.mT) / 2)

    def _of_sparse_part(self, parts: list[Array]) -> Root:
        def of_rows(rows: slice) -> Root:
            own = (part[rows] for part in parts)
            return Root.of_sparse_part(self.elimination, self._structure.hubs, *own)

        if not self.elimination.is_shared:
            return of_rows(slice(None))
        each = [slice(row, row + 1) for row in range(len(parts[0]))]
        return Root.join(self._target.threads.map(of_rows, each))

    def _gradients(self, points: Array, moves: Array) -> Array:
        """Return the latent gradients after each move from each point; NaN if it is impossible."""
        partition = self._partition
        moved = points[:, None] + partition.lift(moves)
        values, gradients = self._target(moved.reshape(-1, partition.gaussian.dim))
        gradients[np.isinf(values)] = np.nan
        return partition.restrict(gradients).reshape(len(points), len(moves), partition.dim)

    def _by_terms(self, point: Array) -> tuple[Array, Array, Array]:
        """Return the gradient's fall along each colour, the tangled edges, and the dense terms."""
        structure, partition, step = self._structure, self._partition, self._term_step
        count, (first, second) = len(self._colours), structure.tangled.T
        moves = np.vstack(
            [0 * self._colours[0], self._colours, self._colours[first] + self._colours[second]]
        )
        weights = np.ones(self._target.density.term_count)
        weights[structure.dense_terms] = 0.0
        moved = point + partition.lift(step * moves)
        terms, gradients = self._target.weighted_terms(moved, weights)
        gradients = partition.restrict(gradients[: count + 1])
        entries = np.zeros(structure.edges.shape[1])
        for row, (one, other, total) in enumerate(self._tangled_terms, start=count + 1):
            entries -= total @ (terms[row] - terms[one + 1] - terms[other + 1] + terms[0]) / step**2

        low_rank = np.zeros((len(structure.dense_terms), structure.dim))
        direction = self._colours.sum(axis=0) * (1.5 + np.cos(np.arange(structure.dim)))
        ends = point + partition.lift(np.outer([0, step], direction))
        for vector, term in zip(low_rank, structure.dense_terms, strict=True):
            _, own = self._target.weighted_terms(ends, np.eye(1, len(weights), term)[0])
            # The Hessian u u.T of a term that reads one sum is fixed by one product with it.
            fall = partition.restrict(own[0] - own[1]) * (direction > 0) / step
            vector[:] = fall / np.sqrt(fall @ direction) if fall @ direction > 0 else 0.0
        return (gradients[0] - gradients[1:]) / step, entries, low_rank

    @cached_property
    def _tangled_terms(self) -> list[tuple[int, int, sparse.csr_array]]:
        """For each tangled pair of colours, what sums the terms by their edges."""
        structure, found = self._structure, []
        assert structure.owners is not None
        keys = structure.edges[0] * structure.dim + structure.edges[1]
        for one, other in structure.tangled:
            first, second = structure.owners[[one, other]]
            edges = np.where(
                (first >= 0) & (second >= 0), keys.searchsorted(first * structure.dim + second), -1
            )
            found.append((one, other, adder(edges, len(keys))))
        return found


def _finite(values: Array) -> Array:
    """Replace what a failed probe left by zeros."""
    return (
        values
        if not values.size or np.isfinite(values.sum())
        else np.where(np.isfinite(values), values, 0.0)
    )
