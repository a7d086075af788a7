"""Square roots of inverse negative Hessians, for a batch of Hessians with one pattern."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.laplace.sparse.elimination import MIN_PIVOT, Elimination
from pymc_vbdiag.laplace.sparse.triangular import overwrite_upper

# Up to this size NumPy's loops over a batch beat a call to LAPACK for each matrix.
BATCHED_SIZE = 24


@dataclass(frozen=True)
class Root:
    """Matrices ``F`` with ``F F.T`` the inverse of a precision; every array has the batch first.

    Vectors have the shape ``(batch, m, d)``.

    Attributes
    ----------
    scales, multipliers, core : array
        The sparse part, given the hubs: each level's conditional sds, in the order of elimination
        and 0 for the hubs; their negative regressions on later coordinates; a root for the rest.
    columns : array of shape (batch, hub, d)
        The hubs' columns, triangular among the hubs. Each carries the others' modes along.
    axes, shrinkage : array
        Orthonormal directions of the sparse part's noise, and the factors that dense terms put
        on them.
    definite : boolean array
        False where the Hessian had to be repaired.
    """

    elimination: Elimination
    hubs: Array
    scales: Array
    multipliers: Array
    core: Array
    columns: Array
    axes: Array
    shrinkage: Array
    definite: Array

    @classmethod
    def of_sparse_part(
        cls, elimination: Elimination, hubs: Array, diagonal: Array, entries: Array, low_rank: Array
    ) -> "Root":
        """Factor a sparse precision plus the outer products of the rows of `low_rank`."""
        count, dim = diagonal.shape
        diagonal = diagonal.copy()
        diagonal[:, hubs] = 1.0
        pivots, multipliers, remainder, positive = elimination.reduce(diagonal.T, entries.T)
        core, definite = inverse_root(remainder)
        scales, none = pivots.T**-0.5, np.empty((count, 0, dim))
        scales[:, elimination.places[hubs]] = 0.0
        root = cls(
            elimination,
            hubs,
            scales,
            multipliers.T,
            core,
            none,
            none,
            np.empty((count, 0)),
            positive & definite,
        )
        if not low_rank.shape[1]:
            return root
        _, sizes, axes = np.linalg.svd(np.nan_to_num(root.pull(low_rank)), full_matrices=False)
        return replace(root, axes=axes, shrinkage=(1 + sizes**2) ** -0.5)

    def with_hubs(self, moves: Array, schur: Array) -> "Root":
        """Add the hubs, given how all coordinates move with each, and their marginal precision."""
        own, definite = inverse_root(schur)
        return replace(self, columns=own.mT @ moves, definite=self.definite & definite)

    def __len__(self) -> int:
        return len(self.definite)

    def __getitem__(self, rows: Array | list[int] | slice) -> "Root":
        rows = rows if isinstance(rows, slice) else np.asarray(rows)
        return Root(self.elimination, self.hubs, *(getattr(self, name)[rows] for name in _BATCHED))

    @staticmethod
    def join(roots: Sequence["Root"]) -> "Root":
        """Concatenate batches."""
        if len(roots) == 1:
            return roots[0]
        parts = (np.concatenate([getattr(root, name) for root in roots]) for name in _BATCHED)
        return Root(roots[0].elimination, roots[0].hubs, *parts)

    def push(self, z: Array) -> Array:
        """Return ``F z``."""
        if len(self.hubs) == z.shape[-1] and self.columns.shape[1]:
            return z @ self.columns
        x = self._push_sparse(self._shrink(z, self.shrinkage))
        if self.columns.shape[1]:
            x += z.take(self.hubs, axis=-1) @ self.columns
        return x

    def pull(self, gradients: Array) -> Array:
        """Return ``F.T g``."""
        if len(self.hubs) == gradients.shape[-1] and self.columns.shape[1]:
            return gradients @ self.columns.mT
        plan = self.elimination
        if self._is_diagonal:
            z = gradients * self._diagonal
        else:
            x = self._ordered(gradients)
            plan.forward(self.multipliers.T, x)
            x[: plan.core.start] *= self.scales.T[..., None]
            x[plan.core] = (self.core.mT @ x[plan.core].swapaxes(0, 1)).swapaxes(0, 1)
            z = x[plan.places].transpose(1, 2, 0)
        z = self._shrink(z, self.shrinkage)
        if self.columns.shape[1]:
            z[..., self.hubs] = gradients @ self.columns.mT
        return z

    def newton_step(self, gradients: Array) -> Array:
        """Return ``F F.T g``."""
        return self.push(self.pull(gradients))

    def solve(self, offsets: Array) -> Array:
        """Return the ``z`` with ``F z = offset``."""
        plan = self.elimination
        leading = np.linalg.solve(self.columns[..., self.hubs].mT, offsets[..., self.hubs].mT).mT
        x = self._ordered(offsets - leading @ self.columns)
        plan.backward(self.multipliers.T, x, undo=True)
        x[: plan.core.start] /= np.where(self.scales > 0, self.scales, np.inf).T[..., None]
        x[plan.core] = np.linalg.solve(self.core, x[plan.core].swapaxes(0, 1)).swapaxes(0, 1)
        z = self._shrink(x[plan.places].transpose(1, 2, 0), 1 / self.shrinkage)
        z[..., self.hubs] = leading
        return z

    @cached_property
    def pivots(self) -> Array:
        """Each coordinate's sd, given those that are eliminated after it."""
        core = np.diagonal(self.core, axis1=1, axis2=2)
        pivots = np.hstack([self.scales, core]).take(self.elimination.places, axis=1)
        pivots[:, self.hubs] = self.columns[:, np.arange(len(self.hubs)), self.hubs]
        return pivots

    @property
    def log_det(self) -> Array:
        """The log determinant of ``F``."""
        return np.log(self.pivots).sum(axis=1) + np.log(self.shrinkage).sum(axis=1)

    @property
    def variances(self) -> Array:
        """The diagonal of ``F F.T``."""
        plan = self.elimination
        ordered = plan.variances(self.scales.T**2, self.multipliers.T, _upper_square(self.core))
        variances = ordered[plan.places].T + np.einsum("bhp,bhp->bp", self.columns, self.columns)
        if self.axes.shape[1]:
            variances -= np.einsum(
                "bk,bkp->bp", 1 - self.shrinkage**2, self._push_sparse(self.axes) ** 2
            )
        return variances

    @property
    def _is_diagonal(self) -> bool:
        return not (self.multipliers.shape[1] or self.core.shape[1])

    @cached_property
    def _diagonal(self) -> Array:
        return self.scales.take(self.elimination.places, axis=1)[:, None]

    def _ordered(self, vectors: Array) -> Array:
        return vectors.transpose(2, 0, 1)[self.elimination.order]

    def _shrink(self, z: Array, factors: Array) -> Array:
        if not factors.shape[1]:
            return z
        return z + (z @ self.axes.mT * (factors[:, None] - 1)) @ self.axes

    def _push_sparse(self, z: Array) -> Array:
        if self._is_diagonal:
            return z * self._diagonal
        plan, x = self.elimination, self._ordered(z)
        x[: plan.core.start] *= self.scales.T[..., None]
        x[plan.core] = (self.core @ x[plan.core].swapaxes(0, 1)).swapaxes(0, 1)
        plan.backward(self.multipliers.T, x)
        return x[plan.places].transpose(1, 2, 0)


_BATCHED = [field.name for field in fields(Root)[2:]]


def inverse_root(matrices: Array) -> tuple[Array, Array]:
    """Return upper triangular roots of the inverses, and which needed no repair."""
    count, size, _ = matrices.shape
    if size <= 1:
        positive = np.where(matrices > 0, matrices, np.maximum(-matrices, MIN_PIVOT))
        return positive**-0.5, np.all(matrices > 0, axis=(1, 2))
    if size <= BATCHED_SIZE:
        with suppress(np.linalg.LinAlgError):
            return np.linalg.inv(np.linalg.cholesky(matrices, upper=True)), np.ones(
                count, dtype=bool
            )
    roots, definite = np.ascontiguousarray(np.triu(matrices)), np.ones(count, dtype=bool)
    for i, root in enumerate(roots):
        if not (overwrite_upper("dpotrf", root) and np.isfinite(np.diag(root)).all()):
            root[:], definite[i] = np.triu(_repaired(matrices[i])), False
            overwrite_upper("dpotrf", root)
        overwrite_upper("dtrtri", root)
    return roots, definite


def _upper_square(roots: Array) -> Array:
    """Return at least the upper triangle of each ``U U.T``."""
    if roots.shape[1] <= BATCHED_SIZE:
        return roots @ roots.mT
    squares = roots.copy()
    for square in squares:
        overwrite_upper("dlauum", square)
    return squares


def _repaired(matrix: Array) -> Array:
    """Flip any negative curvature."""
    values, vectors = np.linalg.eigh(np.nan_to_num(matrix, posinf=0.0, neginf=0.0))
    values = np.maximum(np.abs(values), max(MIN_PIVOT, 1e-12 * np.abs(values).max()))
    return (vectors * values) @ vectors.T
