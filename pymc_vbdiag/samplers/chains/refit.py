"""Refit any map, from the draws and gradients of chains."""

from typing import Any, NamedTuple, TypeVar

import numpy as np

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.jit.program import Traced
from pymc_vbdiag.maps.interface import Mapped
from pymc_vbdiag.samplers.chains.warp import Warp

# A direction is rescaled if its sd is off by more than this factor.
MIN_STRETCH = 1.4
RIDGE = 1e-5
# The directions are chosen by at most so many draws, whose number sets the work,
MAX_CHOOSING_DRAWS = 100
# or by as many as take this work, if the parameters are few.
MAX_CHOOSING_WORK = 10_000_000

Vectors = TypeVar("Vectors", Array, Traced)


class Refit(NamedTuple):
    """A shift, a scale for each coordinate, and `stretches` along a few orthonormal `axes`.

    Any `warp` then bends the coordinates.
    """

    mean: Array
    scales: Array
    axes: Array
    stretches: Array
    warp: Warp | None = None

    @classmethod
    def identity(cls, dim: int) -> "Refit":
        """Return the one that changes nothing."""
        return cls(np.zeros(dim), np.ones(dim), np.empty((0, dim)), np.empty(0))

    @classmethod
    def of_chains(cls, positions: Array, slopes: Array) -> "Refit":
        """Minimise the Fisher divergence to a standard normal (Seyboldt and others, in nutpie).

        The arguments have the shape (chain, draw, d). Along any direction, the best variance is
        the ratio of the positions' sd to the slopes'. Half the chains choose the directions and
        the others measure them, so that noise is not taken for structure.
        """
        if warp := Warp.of_chains(positions, slopes):
            positions = warp.invert(positions)
            slopes = warp.push(positions).pull(slopes)
        # Chains in different modes would make the map far too wide for each.
        x, g = (one - one.mean(axis=1, keepdims=True) for one in (positions, slopes))
        scales = _best_sd(x, g)
        x, g = ((one.reshape(2, -1, len(scales))) for one in (x / scales, g * scales))
        stride = -(-len(x[0]) // max(MAX_CHOOSING_DRAWS, MAX_CHOOSING_WORK // len(scales) ** 2))
        axes = _principal_axes(x[0, ::stride], g[0, ::stride])
        stretches = _best_sd(x[1:] @ axes.T, g[1:] @ axes.T)
        kept = np.abs(np.log(stretches)) > np.log(MIN_STRETCH)
        refit = cls(positions.mean(axis=(0, 1)), scales, axes[kept], stretches[kept])
        # The mean slope shows how far the draws' mean is from the posterior's.
        mean = refit.push(refit._pull(slopes.mean(axis=(0, 1)))).point
        return refit._replace(mean=mean, warp=warp)

    def push(self, z: Any) -> Mapped:
        """Map new coordinates to old ones; either traced, or rows of NumPy's."""
        straight = self.mean + self.scales * self._stretch(z, self.stretches)
        if self.warp is None:
            return Mapped(straight, 0.0, self._pull)
        bent = self.warp.push(straight)
        return bent._replace(pull=lambda slopes: self._pull(bent.pull(slopes)))

    def invert(self, positions: Vectors) -> Vectors:
        """Map old coordinates to new ones."""
        straight = self.warp.invert(positions) if self.warp else positions
        return self._stretch((straight - self.mean) / self.scales, 1 / self.stretches)

    def _pull(self, slopes: Vectors) -> Vectors:
        return self._stretch(slopes * self.scales, self.stretches)

    def _stretch(self, z: Vectors, factors: Array) -> Vectors:
        return z + (z @ self.axes.T * (factors - 1)) @ self.axes if len(factors) else z


def _best_sd(x: Array, g: Array) -> Array:
    ratio = (x**2).sum(axis=(0, 1)) / (g**2).sum(axis=(0, 1))
    return np.where(np.isfinite(ratio) & (ratio > 0), ratio, 1.0) ** 0.25


def _principal_axes(x: Array, g: Array) -> Array:
    """Return the eigenvectors of the geometric mean of ``cov(x)`` and the inverse of ``cov(g)``."""
    span = np.linalg.qr(np.vstack([x, g]).T)[0]
    wide, steep = (
        one.T @ one / len(one) + RIDGE * np.eye(span.shape[1]) for one in (x @ span, g @ span)
    )
    root, inverse_root = _power(steep, 0.5), _power(steep, -0.5)
    return (
        span @ np.linalg.eigh(inverse_root @ _power(root @ wide @ root, 0.5) @ inverse_root)[1]
    ).T


def _power(matrix: Array, power: float) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, RIDGE**2) ** power) @ vectors.T
