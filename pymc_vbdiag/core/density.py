"""A log density with its gradient, as a pure function of flat points."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pymc_vbdiag.core.arrays import Array

# Central differences of a plain log density step this many of the fit's standard deviations.
DIFFERENCE_STEP = 1e-4


class Evaluations(NamedTuple):
    """Raw log densities and gradients, and how the last point that raised did so."""

    values: Array
    gradients: Array
    symptom: str = ""


class Density:
    """What every log density offers. It keeps no count, and knows no limit.

    Attributes
    ----------
    dim : int or None
        The number of parameters, if that is fixed.
    precision : float
        The relative rounding error of its arithmetic.
    term_count : int
        The number of terms that it adds up; 0 if it offers only their total.
    chunk_size : int
        The most points that are evaluated together. A result depends only on its point's chunk.
    kernel : Kernel or None
        Any machine code from a point to its log density and gradient.
    """

    dim: int | None = None
    precision = float(np.finfo(np.float64).eps)
    term_count = 0
    chunk_size = 1
    kernel: Any = None

    def cost(self, dim: int) -> int:
        """Return how many evaluations one point counts as."""
        return 1

    def evaluate(self, points: Array, edges: Array) -> Evaluations:
        """Evaluate finite points, in the chunks between consecutive `edges`."""
        raise NotImplementedError

    def terms(self, points: Array) -> Array:
        """Return the terms at each point."""
        return self.weighted_terms(points, np.ones((len(points), self.term_count)))[0]

    def weighted_terms(self, points: Array, weights: Array) -> tuple[Array, Array]:
        """Also return the gradient of their sum, with a row of `weights` for each point."""
        raise TypeError("Expected a log density with terms, got one with only their total.")

    def refreshed(self) -> "Density":
        """Return the density for what its containers hold now."""
        return self


class FunctionDensity(Density):
    """That of Python functions of one point; without a gradient, by steps of some `scale`."""

    def __init__(self, logp: Callable, grad: Callable | bool | None) -> None:
        if not callable(logp):
            raise TypeError(f"Expected a callable log density, got {type(logp).__name__}.")
        self._logp, self._grad = logp, grad
        self.scale: Array | float = 1.0

    def cost(self, dim: int) -> int:
        """Count the evaluations of any central differences too."""
        return 1 if self._grad else 2 * dim + 1

    def evaluate(self, points: Array, edges: Array) -> Evaluations:
        """Evaluate one point after another."""
        values, gradients = np.empty(len(points)), np.empty(points.shape)
        for i, point in enumerate(points):
            values[i], gradients[i] = self._at(point)
        return Evaluations(values, gradients)

    def _at(self, point: Array) -> tuple[float, Array]:
        value, gradient = self._logp(point) if self._grad is True else (self._logp(point), None)
        if not math.isfinite(value := _as_scalar(value)):
            return -np.inf, point
        if gradient is None:
            gradient = self._grad(point) if callable(self._grad) else self._differentiate(point)
        if np.size(gradient) != len(point):
            raise ValueError(
                f"Expected a gradient of shape {point.shape}, got shape {np.shape(gradient)}."
            )
        return value, gradient

    def _differentiate(self, point: Array) -> Array:
        steps = DIFFERENCE_STEP * self.scale * np.ones(len(point))
        rises = [self._logp(point + move) - self._logp(point - move) for move in np.diag(steps)]
        return np.ravel(rises) / (2 * steps)


def chunk_edges(count: int, chunk_size: int) -> Array:
    """Cut points into equal chunks, evenly many if several, so that two workers finish together.

    A matrix product rounds differently in another chunk, so the workers have no say in this.
    """
    if chunk_size == 1 or count < 2:
        return np.arange(count + 1)
    chunks = 2 * -(-count // (2 * chunk_size))
    return np.arange(chunks + 1) * count // chunks


def _as_scalar(value: ArrayLike) -> float:
    array = np.asarray(value)
    if array.size != 1:
        raise ValueError(
            f"Expected the log density to return one number, got shape {array.shape}. "
            "Sum over the coordinates."
        )
    return array.item()
