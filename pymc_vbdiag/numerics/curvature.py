"""Hessians from differences of gradients, as square roots of their inverses."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.numerics.arrow import Arrow

# The smallest curvature of a repaired Hessian, in units of the frame's.
MIN_CURVATURE = 1e-3


@dataclass(frozen=True)
class Blocks:
    """A matrix ``B`` with an upper triangle of `matrices` on each block, and 0 on the hubs."""

    arrow: Arrow
    matrices: Array

    @cached_property
    def diagonal(self) -> Array:
        """The main diagonal."""
        return self.arrow.scatter(np.diagonal(self.matrices, axis1=1, axis2=2))

    @cached_property
    def bands(self) -> list[Array]:
        """The entries on each of the arrow's bands."""
        bands = enumerate(self.arrow.bands, start=1)
        return [np.diagonal(self.matrices, offset, 1, 2)[band.real] for offset, band in bands]

    def push(self, z: Array) -> Array:
        """Return ``B z`` for each row."""
        product = z * self.diagonal
        for band, entries in zip(self.arrow.bands, self.bands, strict=True):
            product[..., band.rows] += entries * z.take(band.columns, axis=-1)
        return product

    def pull(self, gradients: Array) -> Array:
        """Return ``B.T g`` for each row."""
        product = gradients * self.diagonal
        for band, entries in zip(self.arrow.bands, self.bands, strict=True):
            product[..., band.columns] += entries * gradients.take(band.rows, axis=-1)
        return product

    @cached_property
    def inverse(self) -> "Blocks":
        """The inverse of each block."""
        scalar = self.matrices.shape[1] <= 1
        return Blocks(self.arrow, 1 / self.matrices if scalar else np.linalg.inv(self.matrices))


@dataclass(frozen=True)
class Root:
    """A square root ``F`` of an inverse negative Hessian: `columns` for the hubs, plus `blocks`.

    `columns` has one row per hub, and is triangular among the hubs. `definite` is false if the
    Hessian had to be repaired.
    """

    columns: Array
    blocks: Blocks
    definite: bool = True

    @classmethod
    def identity(cls, arrow: Arrow) -> "Root":
        """Make the root of a unit Hessian."""
        count, size = arrow.blocks.shape
        matrices = np.tile(np.eye(size), (count, 1, 1))
        return cls(arrow.probes[: len(arrow.hubs)], Blocks(arrow, matrices))

    @property
    def arrow(self) -> Arrow:
        """The shape of the Hessian."""
        return self.blocks.arrow

    def push(self, z: Array) -> Array:
        """Return ``F z`` for each row."""
        if not self.arrow.blocks.size:
            return z @ self.columns
        product = self.blocks.push(z)
        product += z.take(self.arrow.hubs, axis=-1) @ self.columns
        return product

    def pull(self, gradients: Array) -> Array:
        """Return ``F.T g`` for each row."""
        if not self.arrow.blocks.size:
            return gradients @ self.columns.T
        product = self.blocks.pull(gradients)
        product[..., self.arrow.hubs] = gradients @ self.columns.T
        return product

    def newton_step(self, gradients: Array) -> Array:
        """Return ``F F.T g`` for each row."""
        return self.push(self.pull(gradients))

    def solve(self, offsets: Array) -> Array:
        """Return the ``z`` with ``F z = offset`` for each row."""
        hubs = self.arrow.hubs
        leading = np.linalg.solve(self.columns[:, hubs].T, offsets[..., hubs].T).T
        z = self.blocks.inverse.push(offsets - leading @ self.columns)
        z[..., hubs] = leading
        return z

    def relative_to(self, base: "Root") -> "Root":
        """Return ``inv(base) @ F``."""
        matrices = base.blocks.inverse.matrices @ self.blocks.matrices
        return Root(base.solve(self.columns), Blocks(self.arrow, matrices))

    @property
    def pivots(self) -> Array:
        """The diagonal of ``F``."""
        pivots, hubs = self.blocks.diagonal.copy(), self.arrow.hubs
        pivots[hubs] = self.columns[np.arange(len(hubs)), hubs]
        return pivots

    @cached_property
    def log_det(self) -> float:
        """The log determinant of ``F``, whose parts are triangular."""
        return float(np.log(self.pivots).sum())

    @property
    def variances(self) -> Array:
        """The diagonal of ``F F.T``."""
        variances = self.blocks.diagonal**2 + np.einsum("hp,hp->p", self.columns, self.columns)
        for band, entries in zip(self.arrow.bands, self.blocks.bands, strict=True):
            variances[band.rows] += entries**2
        return variances


def root_from_differences(values: Array, rows: Array, arrow: Arrow) -> Root | None:
    """Factor the Hessian, given the log density and the gradient's fall along each probe.

    Return None if a probe reached an impossible point.
    """
    if not (np.isfinite(values).all() and np.isfinite(rows).all()):
        return None
    count = len(arrow.hubs)
    if not arrow.blocks.size:
        hub, definite = _inverse_root(rows)
        root = Root(hub.T, Blocks(arrow, np.empty((0, 0, 0))), definite)
        return root if np.isfinite(hub).all() else None
    own = arrow.gather(rows[count:]).transpose(1, 2, 0)
    if arrow.is_padded:
        own = np.where(arrow.padding[:, None, :], np.eye(own.shape[1]), own)
    matrices, blocks_definite = _inverse_root(own)
    blocks = Blocks(arrow, matrices)
    carried = blocks.pull(rows[:count])
    hub, hubs_definite = _inverse_root(rows[:count, arrow.hubs] - carried @ carried.T)
    if not (np.isfinite(hub).all() and np.isfinite(matrices).all()):
        return None
    # A hub's step moves itself, and carries each block's mode along.
    moves = arrow.probes[:count] - blocks.push(carried)
    return Root(hub.T @ moves, blocks, blocks_definite and hubs_definite)


def _inverse_root(matrices: Array) -> tuple[Array, bool]:
    """Return triangular roots of the inverses, flipping any negative curvature."""
    if matrices.shape[-1] <= 1:
        if (matrices > 0).all():
            return 1 / np.sqrt(matrices), True
        return 1 / np.sqrt(np.maximum(np.abs(matrices), MIN_CURVATURE)), False
    matrices = (matrices + np.swapaxes(matrices, -1, -2)) / 2
    definite = True
    try:
        lower = np.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:
        definite = False
        values, vectors = np.linalg.eigh(np.nan_to_num(matrices))
        values = np.maximum(np.abs(values), max(MIN_CURVATURE, 1e-12 * np.abs(values).max()))
        lower = np.linalg.cholesky((vectors * values[..., None, :]) @ np.swapaxes(vectors, -1, -2))
    return np.swapaxes(np.linalg.inv(lower), -1, -2), definite
