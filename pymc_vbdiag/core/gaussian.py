"""A Gaussian, which doubles as the coordinates that whiten it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from pymc_vbdiag.core.arrays import Array


@dataclass(frozen=True)
class Gaussian:
    """The law of ``mean + factor @ z`` for standard normal ``z``.

    `factor` is lower triangular, or a vector that stands for a diagonal matrix. Points and
    gradients are rows.
    """

    mean: Array
    factor: Array

    @property
    def dim(self) -> int:
        """The number of coordinates."""
        return len(self.mean)

    @property
    def is_diagonal(self) -> bool:
        """Whether the factor is stored as a vector."""
        return self.factor.ndim == 1

    @property
    def matrix(self) -> Array:
        """The factor as a dense matrix."""
        return np.diag(self.factor) if self.is_diagonal else self.factor

    @cached_property
    def sd(self) -> Array:
        """The marginal standard deviations."""
        return self.factor if self.is_diagonal else np.linalg.norm(self.factor, axis=1)

    @cached_property
    def conditional_sd(self) -> Array:
        """Each coordinate's standard deviation given all the others."""
        if self.is_diagonal:
            return self.factor
        inverse = linalg.solve_triangular(
            self.factor, np.eye(self.dim), lower=True, check_finite=False
        )
        return 1 / np.linalg.norm(inverse, axis=0)

    @property
    def cov(self) -> Array:
        """The dense covariance."""
        return np.diag(self.factor**2) if self.is_diagonal else self.factor @ self.factor.T

    @property
    def log_det(self) -> float:
        """The log determinant of the factor."""
        return float(np.log(self.factor if self.is_diagonal else np.diag(self.factor)).sum())

    def push(self, z: Array) -> Array:
        """Map whitened offsets to offsets from the mean."""
        return z * self.factor if self.is_diagonal else z @ self.factor.T

    def pull(self, gradients: Array) -> Array:
        """Map gradients, or directions of projection, to whitened coordinates."""
        return gradients * self.factor if self.is_diagonal else gradients @ self.factor

    def colour(self, z: Array) -> Array:
        """Map whitened points to points."""
        points = self.push(z)
        points += self.mean
        return points

    def whiten(self, points: Array) -> Array:
        """Map points to whitened points."""
        offsets = points - self.mean
        if self.is_diagonal:
            return offsets / self.factor
        return linalg.solve_triangular(self.factor, offsets.T, lower=True, check_finite=False).T

    def logpdf(self, points: Array) -> Array:
        """Return the normalised log density."""
        squares = (self.whiten(points) ** 2).sum(axis=-1)
        return -0.5 * (squares + self.dim * np.log(2 * np.pi)) - self.log_det

    def score(self, points: Array) -> Array:
        """Return the gradients of the log density."""
        z = self.whiten(points)
        if self.is_diagonal:
            return -z / self.factor
        return -linalg.solve_triangular(self.factor.T, z.T, check_finite=False).T

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Return independent draws."""
        z = rng.standard_normal((count, self.dim))
        if not self.is_diagonal:
            return self.colour(z)
        # In place, because a wide model's draws are most of the memory.
        return np.add(np.multiply(z, self.factor, out=z), self.mean, out=z)


def lower_factor(root: Array) -> Array:
    """Return the Cholesky factor of ``root @ root.T``, without squaring the condition number."""
    upper = np.asarray(np.linalg.qr(root.T, mode="r"))
    return upper.T * np.where(np.diag(upper) < 0, -1.0, 1.0)


def correlation(cov: Array) -> Array:
    """Return the correlation matrix of a covariance."""
    sd = np.sqrt(np.diag(cov))
    return cov / np.outer(sd, sd)


def expected_acceptance_rate(variance_ratio: ArrayLike) -> Array:
    """Return the acceptance rate between two normals with one mean and this ratio of variances.

    It is ``(4 / pi) arctan(v ** -0.5)`` for ``v >= 1``, and the same for ``v`` and ``1 / v``.
    """
    return 4 / np.pi * np.arctan(np.exp(-np.abs(np.log(variance_ratio)) / 2))
