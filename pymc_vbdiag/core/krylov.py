"""A Hessian too large to store, as an operator for SciPy's Krylov solvers."""

import warnings
from dataclasses import dataclass

import numpy as np
from scipy.sparse import linalg

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.gaussian import Gaussian
from pymc_vbdiag.core.target import Target

# Eigenvectors sought at each end of the spectrum, and the iterations spent on the upper and lower.
VECTORS = 12
ITERATIONS = (10, 50)
# A curvature within this factor of the frame's is not worth a column.
OUTLYING = 3.0
# A direction widens at most by the root of this; a flatter one may be flat by accident.
MIN_CURVATURE = 1e-6
# The error of a variance is at most the square of this over the least curvature.
RESIDUAL = 1e-5


class Hessian(linalg.LinearOperator):
    """The negative Hessian at a frame's mean, in its whitened coordinates, by differences.

    The `held` coordinates are cut loose, with a curvature of 1.
    """

    def __init__(self, target: Target, frame: Gaussian, held: Array | None = None) -> None:
        super().__init__(float, (frame.dim, frame.dim))
        self._target, self.frame = target, frame
        self._free = np.ones(frame.dim, dtype=bool)
        self._free[[] if held is None else held] = False
        self.slope = frame.pull(target.at(frame.mean)[1])
        self._step = 10 * target.precision**0.25

    def falls(self, z: Array) -> Array:
        """Return how far the gradient falls from the mean to each row; NaN if it is impossible."""
        values, gradients = self._target(self.frame.colour(z))
        falls = self.slope - self.frame.pull(gradients)
        falls[~np.isfinite(values)] = np.nan
        return falls

    def _matmat(self, columns: Array) -> Array:
        z = columns.T * self._free
        scale = self._step / np.maximum(np.linalg.norm(z, axis=1, keepdims=True), 1e-300)
        products = self.falls(scale * z) / scale
        if not np.isfinite(products).all():
            raise np.linalg.LinAlgError("The density is impossible beside the mean.")
        return np.where(self._free, products, columns.T).T


@dataclass(frozen=True)
class Deflation:
    """A diagonal frame, stretched along a few orthonormal `axes` of its whitened coordinates."""

    frame: Gaussian
    axes: Array
    stretches: Array

    @property
    def dim(self) -> int:
        """The number of coordinates."""
        return self.frame.dim

    def stretch(self, z: Array) -> Array:
        """Apply the stretches, a symmetric map, to each row."""
        return z + (z @ self.axes.T * (self.stretches - 1)) @ self.axes

    def colour(self, z: Array) -> Array:
        """Map whitened points to points."""
        return self.frame.colour(self.stretch(z))

    def pull(self, gradients: Array) -> Array:
        """Map gradients to whitened coordinates."""
        return self.stretch(self.frame.pull(gradients))


def deflate(hessian: Hessian, rng: np.random.Generator) -> Deflation:
    """Find the stiffest and the loosest directions, roughly, and stretch them to unit width."""
    found = []
    for largest, iterations in zip((True, False), ITERATIONS, strict=True):
        start = rng.standard_normal((hessian.frame.dim, VECTORS))
        # A rough eigenvector still preconditions, so the warning that it is rough is of no use.
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            found.append(
                linalg.lobpcg(hessian, start, largest=largest, maxiter=iterations, tol=1e-4)[1]
            )
    basis = np.linalg.qr(np.hstack(found)).Q
    curvatures, rotation = np.linalg.eigh(basis.T @ (hessian @ basis))
    kept = (curvatures > OUTLYING) | ((curvatures > MIN_CURVATURE) & (curvatures < 1 / OUTLYING))
    return Deflation(hessian.frame, (basis @ rotation[:, kept]).T, curvatures[kept] ** -0.5)


def solve(hessian: Hessian, vector: Array, deflation: Deflation) -> Array | None:
    """Apply the inverse Hessian by conjugate gradients; None if they do not converge."""
    preconditioner = linalg.LinearOperator(
        hessian.shape, lambda z: deflation.stretch(deflation.stretch(z)), dtype=float
    )
    solution, failed = linalg.cg(
        hessian, vector, rtol=RESIDUAL, maxiter=2 * len(vector), M=preconditioner
    )
    # The solver's own residual is a recurrence, which drifts where the products are noisy.
    error = np.linalg.norm(hessian @ solution - vector)
    return None if failed or not error <= 10 * RESIDUAL * np.linalg.norm(vector) else solution
