"""The normal-inverse-gamma law of each component's mean and variance, for studies C and D."""

from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_vbdiag.core.arrays import Array


class NormalInverseGamma(NamedTuple):
    """``mean | variance ~ N(centre, variance / count)``, ``variance ~ InvGamma(shape, scale)``.

    The last axis of each field runs over the components.
    """

    centre: Array
    count: Array
    shape: Array
    scale: Array

    def update(self, data: Array, weights: Array) -> "NormalInverseGamma":
        """Condition on data ``(n,)`` shared out by weights ``(..., components, n)``."""
        size = weights.sum(axis=-1)
        count = self.count + size
        centre = (self.count * self.centre + weights @ data) / count
        squares = weights @ data**2 + self.count * self.centre**2 - count * centre**2
        return NormalInverseGamma(centre, count, self.shape + size / 2, self.scale + squares / 2)

    def draw(self, rng: np.random.Generator, count: int | None = None) -> tuple[Array, Array]:
        """Draw means and variances, with a leading axis of length `count` if it is given."""
        size = None if count is None else (count, *self.shape.shape)
        variance = self.scale / rng.gamma(self.shape, size=size)
        return rng.normal(self.centre, np.sqrt(variance / self.count)), variance

    def expected_log_likelihood(self, data: Array) -> Array:
        """Return ``E log N(data | mean, variance)`` up to a constant, as ``(components, n)``."""
        centre, count, shape, scale = (field[:, None] for field in self)
        log_variance = np.log(scale) - special.digamma(shape)
        return -0.5 * (log_variance + 1 / count + shape / scale * (data - centre) ** 2)

    def log_kernel(self, mean: Array, variance: Array) -> tuple[float, Array, Array]:
        """Return the unnormalised log density, and its gradients in the means and variances."""
        spread = self.scale + self.count * (mean - self.centre) ** 2 / 2
        value = -((self.shape + 1.5) * np.log(variance) + spread / variance).sum()
        return (
            value,
            self.count * (self.centre - mean) / variance,
            (spread / variance - self.shape - 1.5) / variance,
        )


def log_likelihood(data: Array, mean: Array, variance: Array) -> Array:
    """Return ``log N(data | mean, variance)`` up to a constant, as ``(..., components, n)``."""
    mean, variance = mean[..., None], variance[..., None]
    return -0.5 * (np.log(variance) + (data - mean) ** 2 / variance)


def expected_log_shares(alpha: Array) -> Array:
    """Return ``E log p`` for Dirichlet laws along the last axis."""
    return special.digamma(alpha) - special.digamma(alpha.sum(axis=-1, keepdims=True))
