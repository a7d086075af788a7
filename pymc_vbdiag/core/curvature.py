"""Hessians from differences of gradients, dense or shaped like an arrow.

In a hierarchical model a few *hubs* touch every coordinate, and the rest fall into small *blocks*
that do not touch each other. One difference per hub and one per position in a block then recover
the whole Hessian, however many blocks there are. A dense Hessian is the case of hubs alone.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pymc_vbdiag.core.arrays import Array

# The smallest curvature of a repaired Hessian, in units of the frame's.
MIN_CURVATURE = 1e-3


@dataclass(frozen=True)
class Arrow:
    """Which of `dim` coordinates are hubs, and the blocks as rows padded with the index `dim`."""

    dim: int
    hubs: Array
    blocks: Array

    @classmethod
    def dense(cls, dim: int) -> "Arrow":
        """Make the shape that assumes nothing."""
        return cls(dim, np.arange(dim), np.empty((0, 0), dtype=int))

    @classmethod
    def from_pattern(cls, pattern: sparse.csr_array) -> "Arrow":
        """Find a cheap arrow that covers a symmetric pattern, by removing its busiest rows."""
        dim = pattern.shape[0]
        busiest = np.argsort(-np.diff(pattern.indptr), kind="stable")
        best = cls.dense(dim)
        for count in range(dim):
            if count + 1 >= best.cost:
                break
            rest = np.sort(busiest[count:])
            _, labels = connected_components(pattern[rest][:, rest], directed=False)
            sizes = np.bincount(labels)
            # Padding every block to the largest must not cost more memory than it saves.
            if count + sizes.max() < best.cost and len(sizes) * sizes.max() <= 8 * dim:
                best = cls(dim, np.sort(busiest[:count]), _pad(rest, labels, dim))
        return best

    @property
    def cost(self) -> int:
        """The gradient evaluations that one Hessian takes."""
        return len(self.hubs) + self.blocks.shape[1]

    def without(self, removed: Array) -> "Arrow":
        """Return the shape of the other coordinates, renumbered."""
        kept = np.ones(self.dim + 1, dtype=bool)
        kept[removed] = False
        renumbered = np.cumsum(kept) - 1
        renumbered[removed] = dim = self.dim - len(removed)
        return Arrow(dim, renumbered[self.hubs[kept[self.hubs]]], renumbered[self.blocks])

    def split(self, vectors: Array) -> tuple[Array, Array]:
        """Return the hub entries ``(..., hubs)`` and the block entries ``(..., blocks, size)``."""
        padded = np.concatenate([vectors, np.zeros((*vectors.shape[:-1], 1))], axis=-1)
        return vectors[..., self.hubs], padded[..., self.blocks]

    def join(self, hubs: Array, blocks: Array) -> Array:
        """Undo `split`."""
        vectors = np.empty((*hubs.shape[:-1], self.dim + 1))
        vectors[..., self.hubs], vectors[..., self.blocks] = hubs, blocks
        return vectors[..., :-1]

    @cached_property
    def pattern(self) -> tuple[Array, Array]:
        """The rows and columns of a `Root`'s entries; padding has the index `dim`."""
        rows = self.blocks[:, :, None]
        parts = [(self.hubs[:, None], self.hubs), (rows, self.hubs), (rows, self.blocks[:, None])]
        pairs = np.hstack([np.reshape(np.broadcast_arrays(*part), (2, -1)) for part in parts])
        return pairs[0], pairs[1]

    @cached_property
    def probes(self) -> Array:
        """The directions to difference along: each hub, then each position of all blocks."""
        probes = np.zeros((self.cost, self.dim + 1))
        probes[np.arange(len(self.hubs)), self.hubs] = 1.0
        probes[len(self.hubs) + np.arange(self.blocks.shape[1]), self.blocks] = 1.0
        return probes[:, :-1]


def _pad(members: Array, labels: Array, filler: int) -> Array:
    order = np.argsort(labels, kind="stable")
    sizes = np.bincount(labels)
    blocks = np.full((len(sizes), sizes.max()), filler)
    positions = np.arange(len(members)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    blocks[labels[order], positions] = members[order]
    return blocks


@dataclass(frozen=True)
class Root:
    """A square root ``F`` of an inverse negative Hessian.

    ``F z`` has ``hub @ z_hubs`` in the hubs, and ``slope @`` those ``+ block @ z_block`` in each
    block. `definite` is false if the Hessian had to be repaired.
    """

    arrow: Arrow
    hub: Array
    slope: Array
    block: Array
    definite: bool = True

    def push(self, z: Array) -> Array:
        """Return ``F z`` for each row."""
        if not self.block.size:
            return z @ self.hub.T
        hubs, blocks = self.arrow.split(z)
        hubs = hubs @ self.hub.T
        carried = (hubs @ self._flat_slope.T).reshape(blocks.shape)
        return self.arrow.join(hubs, carried + np.einsum("nij,...nj->...ni", self.block, blocks))

    def pull(self, gradients: Array) -> Array:
        """Return ``F.T g`` for each row."""
        if not self.block.size:
            return gradients @ self.hub
        hubs, blocks = self.arrow.split(gradients)
        hubs = hubs + blocks.reshape(*blocks.shape[:-2], -1) @ self._flat_slope
        return self.arrow.join(hubs @ self.hub, np.einsum("nij,...ni->...nj", self.block, blocks))

    def newton_step(self, gradients: Array) -> Array:
        """Return ``F F.T g`` for each row."""
        return self.push(self.pull(gradients))

    def solve(self, offset: Array) -> Array:
        """Return the ``z`` with ``F z = offset``."""
        hubs, blocks = self.arrow.split(offset)
        blocks = np.linalg.solve(self.block, (blocks - self.slope @ hubs)[..., None])[..., 0]
        return self.arrow.join(np.linalg.solve(self.hub, hubs), blocks)

    def entries_relative_to(self, base: "Root") -> Array:
        """Return the entries of ``inv(base) @ F``, in the order of the arrow's pattern."""
        parts = [
            np.linalg.solve(base.hub, self.hub),
            np.linalg.solve(base.block, (self.slope - base.slope) @ self.hub),
            np.linalg.solve(base.block, self.block),
        ]
        return np.concatenate([part.ravel() for part in parts])

    @property
    def _flat_slope(self) -> Array:
        return self.slope.reshape(self.arrow.blocks.size, len(self.hub))

    @cached_property
    def log_det(self) -> float:
        """The log determinant of ``F``, whose parts are triangular."""
        pivots = np.diagonal(self.block, axis1=1, axis2=2)
        return float(np.log(np.diag(self.hub)).sum() + np.log(pivots).sum())

    @property
    def variances(self) -> Array:
        """The diagonal of ``F F.T``."""
        blocks = ((self.slope @ self.hub) ** 2).sum(axis=2) + (self.block**2).sum(axis=2)
        return self.arrow.join((self.hub**2).sum(axis=1), blocks)


def measure_root(
    evaluate: Callable[[Array], tuple[Array, Array]],
    point: Array,
    gradient: Array,
    arrow: Arrow,
    step: float,
) -> Root | None:
    """Difference the gradient around a point; None if the density is impossible beside it."""
    values, gradients = evaluate(point + step * arrow.probes)
    rows = (gradient - gradients) / step
    if not (np.isfinite(values).all() and np.isfinite(rows).all()):
        return None
    count = len(arrow.hubs)
    hubs, blocks = arrow.split(rows)
    own, coupling = np.moveaxis(blocks[count:], 0, 2), np.moveaxis(blocks[:count], 0, 2)
    padding = arrow.blocks == arrow.dim
    own = np.where(padding[:, None, :], np.eye(own.shape[1]), own)
    block, blocks_definite = _inverse_root(own)
    carried = np.swapaxes(block, 1, 2) @ coupling
    flat = carried.reshape(arrow.blocks.size, count)
    hub, hubs_definite = _inverse_root(hubs[:count] - flat.T @ flat)
    if not (np.isfinite(hub).all() and np.isfinite(block).all()):
        return None
    return Root(arrow, hub, -block @ carried, block, blocks_definite and hubs_definite)


def _inverse_root(matrices: Array) -> tuple[Array, bool]:
    """Return triangular roots of the inverses, flipping any negative curvature."""
    matrices = (matrices + np.swapaxes(matrices, -1, -2)) / 2
    if matrices.shape[-1] == 1 and (matrices > 0).all():
        return matrices**-0.5, True
    definite = True
    try:
        lower = np.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:
        definite = False
        values, vectors = np.linalg.eigh(np.nan_to_num(matrices))
        values = np.maximum(np.abs(values), max(MIN_CURVATURE, 1e-12 * np.abs(values).max()))
        lower = np.linalg.cholesky((vectors * values[..., None, :]) @ np.swapaxes(vectors, -1, -2))
    return np.swapaxes(np.linalg.inv(lower), -1, -2), definite
