"""Reduce a sparse precision to a small dense one, by Schur complements on diagonal blocks.

Coordinates that do not touch each other form a diagonal block, so all of them are eliminated in one
vectorised step. That halves a random walk, and removes a whole level of a hierarchy. What is too
dense for that goes to LAPACK. The same steps backwards give the marginal variances (Takahashi's
equations), which SciPy's sparse solvers do not offer.

Arrays have the coordinates, or entries, first and a batch of matrices second.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from pymc_vbdiag.core.arrays import Array, no_indices
from pymc_vbdiag.laplace.sparse.structure import Structure, adder

# A remainder this small goes to LAPACK at once.
SMALL_CORE = 32
# A larger remainder than this is refused as too dense.
MAX_CORE = 6000
# From this size on, each remainder of a batch is worth a thread.
SHARED_CORE = 300
# The products of gathered entries that one factorisation may take.
MAX_PRODUCTS = 20_000_000
# One product of gathered entries takes as long as this many of LAPACK's.
PRODUCT_COST = 300
# A pivot that is not positive is replaced by its size, or by at least this.
MIN_PIVOT = 1e-3


class TooDense(Exception):
    """A factor would not fit in memory."""


@dataclass(frozen=True)
class Level:
    """The coordinates of one step, and their entries with the later ones.

    Attributes
    ----------
    left, right : array
        All pairs of entries of one coordinate. Their product changes the value at `updated`.
    """

    nodes: slice
    entries: slice
    sources: Array
    targets: Array
    left: Array
    right: Array
    updated: Array

    @cached_property
    def by_source(self) -> sparse.csr_array:
        """Sums entries by this level's coordinates."""
        return adder(self.sources - self.nodes.start, self.nodes.stop - self.nodes.start)

    @cached_property
    def by_target(self) -> tuple[Array, sparse.csr_array]:
        """The later coordinates, and what sums entries by them."""
        return _distinct(self.targets)

    @cached_property
    def by_update(self) -> tuple[Array, sparse.csr_array]:
        """The values that change, and what sums products by them."""
        return _distinct(self.updated)

    @cached_property
    def by_node(self) -> sparse.csr_array:
        """Sums products by this level's coordinates, each pair in both orders."""
        total = adder(
            self.sources[self.left] - self.nodes.start, self.nodes.stop - self.nodes.start
        )
        total.data *= np.where(self.left == self.right, 1, 2)[total.indices]
        return total

    @cached_property
    def by_entry(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        """Sum products by their left entry, and by their right one if that is another."""
        other = np.where(self.left == self.right, -1, self.right)
        return adder(self.left, len(self.sources)), adder(other, len(self.sources))


class Elimination:
    """The order of the steps, which depends on the pattern alone.

    Attributes
    ----------
    order : array
        The coordinates as they are eliminated. The hubs take no part, and count as isolated.
    core : slice
        The places in that order that are left for LAPACK.
    size : int
        The number of values in one factor.
    """

    def __init__(self, structure: Structure, first: Sequence[Array] = ()) -> None:
        self._dim = dim = structure.dim
        sets, edges = _choose_levels(structure, first)
        self.order = np.concatenate(sets)
        self.places = np.argsort(self.order)
        self._keys = np.unique(self._key(*self.places[edges]))
        self._given = dim + self._keys.searchsorted(self._key(*self.places[structure.edges]))
        self._sources, self._targets = np.divmod(self._keys, max(dim, 1))
        stops = np.cumsum([0, *map(len, sets)]).tolist()
        levels = map(self._level, stops[:-2], stops[1:-1])
        self.levels = [level for level in levels if len(level.sources)]
        self.core = slice(stops[-2], dim)
        self._core_entries = slice(self._sources.searchsorted(stops[-2]), len(self._keys))
        self.size = dim + self._core_entries.start + len(sets[-1]) ** 2

    @property
    def is_shared(self) -> bool:
        """Whether one factor takes so long that threads should share a batch of them."""
        return self.core.stop - self.core.start >= SHARED_CORE

    @property
    def regressions(self) -> Array:
        """The coordinate that each multiplier moves, and the later one that it reads."""
        return self.order[np.array([self._sources, self._targets])[:, : self._core_entries.start]]

    def _key(self, one: Array, other: Array) -> Array:
        return np.minimum(one, other) * self._dim + np.maximum(one, other)

    def _level(self, start: int, stop: int) -> Level:
        entries = slice(*self._sources.searchsorted([start, stop]))
        sources, targets = self._sources[entries], self._targets[entries]
        counts = sources.searchsorted(sources, side="right") - np.arange(len(sources))
        left = np.repeat(np.arange(len(sources)), counts)
        right = left + np.arange(len(left)) - np.repeat(np.cumsum(counts) - counts, counts)
        beside = self._dim + self._keys.searchsorted(self._key(targets[left], targets[right]))
        updated = np.where(left == right, targets[left], beside)
        return Level(slice(start, stop), entries, sources, targets, left, right, updated)

    def reduce(self, diagonal: Array, entries: Array) -> tuple[Array, Array, Array, Array]:
        """Return the levels' pivots and multipliers, the dense remainder, and which were positive.

        A pivot that is not is replaced by its size.
        """
        dim, count = diagonal.shape
        if not len(self._keys):
            none = np.empty((count, 0, 0))
            return _positive(diagonal), entries, none, np.all(diagonal > 0, axis=0)
        values = np.zeros((dim + len(self._keys), count))
        values[:dim], values[self._given] = diagonal[self.order], entries
        pivots, multipliers = (
            values[: self.core.start],
            values[dim : dim + self._core_entries.start],
        )
        for level in self.levels:
            own = multipliers[level.entries]
            scaled = own / _positive(pivots[level.nodes])[level.sources - level.nodes.start]
            changed, total = level.by_update
            values[changed] -= total @ (scaled.take(level.left, 0) * own.take(level.right, 0))
            own[:] = scaled
        size = dim - self.core.start
        core, (rows, columns) = np.zeros((count, size, size)), self._core_places
        core[:, rows, columns] = core[:, columns, rows] = values[dim:][self._core_entries].T
        core[:, np.arange(size), np.arange(size)] = values[self.core].T
        return _positive(pivots), multipliers, core, np.all(pivots > 0, axis=0)

    @cached_property
    def _core_places(self) -> Array:
        return np.array([self._sources, self._targets])[:, self._core_entries] - self.core.start

    def forward(self, multipliers: Array, x: Array) -> None:
        """Carry each level's part of `x`, of shape (d, batch, m), over to the later ones."""
        for level in self.levels:
            later, total = level.by_target
            x[later] -= _apply(
                total, multipliers[level.entries, :, None] * x.take(level.sources, 0)
            )

    def backward(self, multipliers: Array, x: Array, *, undo: bool = False) -> None:
        """Move each level's part of `x` by its regression on the later ones."""
        for level in self.levels if undo else self.levels[::-1]:
            moves = _apply(
                level.by_source, multipliers[level.entries, :, None] * x.take(level.targets, 0)
            )
            x[level.nodes] += moves if undo else -moves

    def variances(self, own: Array, multipliers: Array, core: Array) -> Array:
        """Return the marginal variances, from the levels' conditional ones and the core's."""
        if not len(self._keys):
            return own
        dim, (rows, columns) = self._dim, self._core_places
        values = np.zeros((dim + len(self._keys), len(core)))
        values[: self.core.start], values[self.core] = own, np.diagonal(core, axis1=1, axis2=2).T
        values[dim:][self._core_entries] = core[:, rows, columns].T
        for level in self.levels[::-1]:
            slopes, known = multipliers[level.entries], values.take(level.updated, 0)
            if level is self.levels[0]:
                # No earlier level needs this one's covariances.
                values[level.nodes] += level.by_node @ (
                    slopes.take(level.left, 0) * slopes.take(level.right, 0) * known
                )
                continue
            by_left, by_right = level.by_entry
            moved = by_left @ (slopes.take(level.right, 0) * known) + by_right @ (
                slopes.take(level.left, 0) * known
            )
            values[dim:][level.entries] = -moved
            values[level.nodes] += level.by_source @ (slopes * moved)
        return values[:dim]


def _choose_levels(structure: Structure, first: Sequence[Array]) -> tuple[list[Array], Array]:
    """Return the coordinates of each level and then the core's, and all edges with the fill."""
    dim, edges = structure.dim, [structure.edges]
    if dim and not structure.edges.size:
        return [no_indices(), np.arange(dim), no_indices()], structure.edges
    graph = sparse.csr_array(
        (np.ones(structure.edges.shape[1]), tuple(structure.edges)), (dim, dim)
    )
    graph, left = sparse.csr_array(graph + graph.T), np.arange(dim)
    sets: list[Array] = []
    required = list(first)
    # A whole colour is usually a better start than any greedy choice.
    suggested = structure.members[:1]
    while len(left):
        degrees = np.diff(graph.indptr)
        is_required = bool(required)
        if required or (suggested and not sets):
            chosen = np.isin(left, (required or suggested).pop(0)) | (degrees == 0)
        else:
            chosen = _independent(graph, degrees)
        products = (degrees[chosen] ** 2.0).sum() / 2
        worthwhile = (
            len(left) > SMALL_CORE and PRODUCT_COST * products < chosen.sum() * len(left) ** 2
        )
        if products > MAX_PRODUCTS or not (worthwhile or is_required or not products):
            if is_required:
                raise TooDense
            if (chosen := degrees == 0).any():
                sets, left = [*sets, left[chosen]], left[~chosen]
            break
        sets.append(left[chosen])
        links, left = graph[chosen][:, ~chosen], left[~chosen]
        graph = sparse.csr_array((graph[~chosen][:, ~chosen] + links.T @ links) > 0, dtype=float)
        graph.setdiag(0)
        graph.eliminate_zeros()
        edges.append(left[np.array(sparse.triu(graph).nonzero())])
    if len(left) > MAX_CORE:
        raise TooDense
    return [no_indices(), *sets, left], np.hstack(edges)


def _independent(graph: sparse.csr_array, degrees: Array) -> Array:
    """Choose coordinates that do not touch, among those with few neighbours, fewest first."""
    order = np.argsort(degrees, kind="stable")
    chosen, is_free = degrees == 0, np.ones(len(degrees), dtype=bool)
    busy = degrees[order]
    for node in order[(busy > 0) & (busy <= 1.5 * np.median(busy) + 1)].tolist():
        if is_free[node]:
            chosen[node] = True
            is_free[graph.indices[graph.indptr[node] : graph.indptr[node + 1]]] = False
    return chosen


def _distinct(indices: Array) -> tuple[Array, sparse.csr_array]:
    distinct, inverse = np.unique(indices, return_inverse=True)
    return distinct, adder(inverse, len(distinct))


def _apply(matrix: sparse.csr_array, x: Array) -> Array:
    return (matrix @ x.reshape(len(x), -1)).reshape(-1, *x.shape[1:])


def _positive(pivots: Array) -> Array:
    return np.where(pivots > 0, pivots, np.maximum(-pivots, MIN_PIVOT))
