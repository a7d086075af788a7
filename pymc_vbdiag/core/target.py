"""A density whose every evaluation is paid from a budget."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Protocol

import numpy as np

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.budget import Budget
from pymc_vbdiag.core.density import Density, Evaluations, FunctionDensity, chunk_edges
from pymc_vbdiag.core.description import Obstacle
from pymc_vbdiag.core.threads import Threads


class Failures(Protocol):
    """Knows where evaluations failed, and names a culprit if one has a remoteness below 1."""

    def note(self, points: Array, found: Evaluations) -> None:
        """Keep those of some points whose evaluation failed."""

    def missing_gradient(
        self, remoteness: Callable[[Array], Array], floor: float = -np.inf
    ) -> Obstacle | None:
        """Blame a gradient that failed where the log density was above `floor`."""

    def missing_value(self, remoteness: Callable[[Array], Array]) -> Obstacle | None:
        """Blame a term of the log density, at the cost of one evaluation."""


class Target:
    """An unnormalised log posterior on flat vectors, which counts its evaluations.

    Parameters
    ----------
    logp : callable
        Maps a vector of shape ``(d,)`` to its log density. NaN and infinities count as
        impossible points.
    grad : callable or True, optional
        The gradient, or ``True`` if `logp` returns the pair ``(log density, gradient)``. Without
        it gradients are central differences, and each point costs ``2 d + 1`` evaluations.
    max_evals : int, optional
        A hard cap on the evaluations.
    """

    def __init__(
        self,
        logp: Callable | Density,
        *,
        grad: Callable | bool | None = None,
        max_evals: int | None = None,
    ) -> None:
        self.density = logp if isinstance(logp, Density) else FunctionDensity(logp, grad)
        self.budget, self.threads = Budget(max_evals), Threads()
        self.failures: Failures | None = None

    @classmethod
    def of(
        cls,
        density: Density,
        threads: Threads,
        failures: Failures | None = None,
        max_evals: int | None = None,
    ) -> "Target":
        """Return one whose work may be shared among `threads`, and that notes its `failures`."""
        target = cls(density, max_evals=max_evals)
        target.threads, target.failures = threads, failures
        return target

    @property
    def evals(self) -> int:
        """The evaluations made so far."""
        return self.budget.evals

    @property
    def remaining(self) -> float:
        """The evaluations left in the budget."""
        return self.budget.remaining

    def limit(self, evals: float) -> AbstractContextManager[None]:
        """Allow at most `evals` further evaluations inside a block."""
        return self.budget.limit(evals)

    def __call__(self, points: Array) -> tuple[Array, Array]:
        """Return log densities ``(n,)`` and gradients ``(n, d)``; ``-inf`` and 0 if impossible."""
        points = self._paid_for(points, self.density.cost(np.shape(points)[1]))
        if math.isfinite(points.sum()):
            return self._evaluate(points)
        finite = np.isfinite(points).all(axis=1)
        values, gradients = np.full(len(points), -np.inf), np.zeros(points.shape)
        values[finite], gradients[finite] = self._evaluate(points[finite])
        return values, gradients

    def at(self, point: Array) -> tuple[float, Array]:
        """Return the log density and gradient at one point."""
        values, gradients = self(point[None])
        return values[0], gradients[0]

    def terms(self, points: Array) -> Array:
        """Return the terms that add up to each log density; ``-inf`` if impossible."""
        return _without_nan(self.density.terms(self._paid_for(points)))

    def weighted_terms(self, points: Array, weights: Array) -> tuple[Array, Array]:
        """Also return the gradients of their sum with one row of `weights`, or with one for each.

        Those may be NaN where a term is impossible.
        """
        weights = np.broadcast_to(weights, (len(points), self.density.term_count))
        terms, gradients = self.density.weighted_terms(self._paid_for(points), weights)
        return _without_nan(terms), gradients

    def _paid_for(self, points: Array, cost: int = 1) -> Array:
        points = np.ascontiguousarray(points, dtype=float)
        # Compiled code trusts its input, and can answer for a vector of the wrong length.
        if self.density.dim is not None and points.shape[1:] != (self.density.dim,):
            raise ValueError(
                f"Expected a vector of length {self.density.dim}, got shape {points.shape[1:]}."
            )
        self.budget.require(cost * len(points))
        self.budget.spend(cost * len(points))
        return points

    def _evaluate(self, points: Array) -> tuple[Array, Array]:
        found = self.density.evaluate(points, chunk_edges(len(points), self.density.chunk_size))
        values, gradients, _ = found
        if not math.isfinite(values.sum() + gradients.sum()):
            if self.failures is not None:
                self.failures.note(points, found)
            impossible = ~(np.isfinite(values) & np.isfinite(gradients).all(axis=1))
            values[impossible], gradients[impossible] = -np.inf, 0.0
        return values, gradients


def _without_nan(terms: Array) -> Array:
    if not math.isfinite(terms.sum()):
        terms[~np.isfinite(terms)] = -np.inf
    return terms
