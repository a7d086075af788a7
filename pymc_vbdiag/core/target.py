"""A log density with its gradient, a counter and a budget."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.deadline import Deadline
from pymc_vbdiag.core.threads import Threads

# Central differences of a plain log density step this many of the fit's standard deviations.
DIFFERENCE_STEP = 1e-4


class BudgetExhausted(RuntimeError):
    """The next evaluations would exceed the target's budget."""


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

    Attributes
    ----------
    evals : int
        The evaluations made so far.
    """

    def __init__(
        self,
        logp: Callable,
        *,
        grad: Callable | bool | None = None,
        max_evals: int | None = None,
    ) -> None:
        if not callable(logp):
            raise TypeError(f"Expected a callable log density, got {type(logp).__name__}.")
        self._logp = logp
        self._grad = grad
        self._ceiling: float = math.inf if max_evals is None else max_evals
        self.evals = 0
        self.difference_scale: Array | float = 1.0
        # Relative rounding error of the model's arithmetic.
        self.precision = float(np.finfo(np.float64).eps)
        # Whether a point gives the same bits alone as in a batch.
        self.is_bitwise_repeatable = True
        self.term_count = 0
        self.deadline: Deadline | None = None
        # Machine code from a point to its log density and gradient, if there is any.
        self.kernel: Any = None
        self.threads = Threads()

    @property
    def remaining(self) -> float:
        """The evaluations left in the budget, or fewer if the time is short."""
        if self.deadline is None:
            return self._ceiling - self.evals
        return min(self._ceiling - self.evals, self.deadline.affordable(self.evals))

    @contextmanager
    def limit(self, evals: float) -> Iterator[None]:
        """Allow at most `evals` further evaluations inside the block."""
        outer = self._ceiling
        self._ceiling = min(outer, self.evals + evals)
        try:
            yield
        finally:
            self._ceiling = outer

    def __call__(self, points: Array) -> tuple[Array, Array]:
        """Return log densities ``(n,)`` and gradients ``(n, d)``; ``-inf`` and 0 if impossible."""
        points = np.ascontiguousarray(points, dtype=float)
        self.afford(len(points), points.shape[1])
        return self._evaluate_rows(points)

    def at(self, point: Array) -> tuple[float, Array]:
        """Return the log density and gradient at one point."""
        values, gradients = self(point[None])
        return values[0], gradients[0]

    def terms(self, points: Array) -> Array:
        """Return the `term_count` terms that add up to each log density; ``-inf`` if impossible."""
        return _without_nan(self._terms(self._paid_for(points)))

    def weighted_terms(self, points: Array, weights: Array) -> tuple[Array, Array]:
        """Also return the gradients of their sum with one row of `weights`, or with one for each.

        Those may be NaN where a term is impossible.
        """
        terms, gradients = self._weighted_terms(self._paid_for(points), weights)
        return _without_nan(terms), gradients

    def note_failures(self, points: Array, values: Array, gradients: Array) -> None:
        """Remember points at which someone else found the `kernel` to fail."""

    def _paid_for(self, points: Array) -> Array:
        self.afford(len(points), points.shape[1])
        self.evals += len(points)
        return np.ascontiguousarray(points, dtype=float)

    def _terms(self, points: Array) -> Array:
        return self._weighted_terms(points, np.ones(self.term_count))[0]

    def _weighted_terms(self, points: Array, weights: Array) -> tuple[Array, Array]:
        terms, gradients = np.empty((len(points), self.term_count)), np.empty(points.shape)
        for i, point in enumerate(points):
            terms[i], gradients[i] = self._evaluate_terms(
                point, weights[i] if weights.ndim > 1 else weights
            )
        return terms, gradients

    def _evaluate_terms(self, point: Array, weights: Array) -> tuple[Array | float, Array | float]:
        raise TypeError("Expected a target with terms, got one with only their total.")

    def require_time(self) -> None:
        """Raise if the deadline has passed."""
        if self.deadline is not None:
            self.deadline.require(self.evals, 0)

    def afford(self, count: int, dim: int) -> None:
        """Raise unless the budget and the time allow so many points."""
        # Not `remaining`, which a slow step could lower after a caller has planned by it.
        if count * (1 if self._grad else 2 * dim + 1) > self._ceiling - self.evals:
            raise BudgetExhausted(f"The budget ran out after {self.evals} evaluations.")
        if self.deadline is not None:
            self.deadline.require(self.evals, count)

    def _evaluate_rows(self, points: Array) -> tuple[Array, Array]:
        values, gradients = np.empty(len(points)), np.empty(points.shape)
        for i, point in enumerate(points):
            values[i], gradients[i] = self._evaluate(point)
        self._mark_impossible(values, gradients)
        return values, gradients

    @staticmethod
    def _mark_impossible(values: Array, gradients: Array) -> None:
        impossible = ~(np.isfinite(values) & np.isfinite(gradients).all(axis=1))
        values[impossible], gradients[impossible] = -np.inf, 0.0

    def _evaluate(self, point: Array) -> tuple[float, Array]:
        self.evals += 1
        if not np.isfinite(point).all():
            return -np.inf, point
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
        steps = DIFFERENCE_STEP * self.difference_scale * np.ones(len(point))
        self.evals += 2 * len(point)
        rises = [self._logp(point + move) - self._logp(point - move) for move in np.diag(steps)]
        return np.ravel(rises) / (2 * steps)


class TermTarget(Target):
    """A target given by ``function(point, weights)``: its terms, and their weighted gradient."""

    def __init__(self, function: Callable, term_count: int, max_evals: int | None = None) -> None:
        def total(point: Array) -> tuple[float, Array]:
            terms, gradient = function(point, ones)
            return terms.sum(), gradient

        super().__init__(total, grad=True, max_evals=max_evals)
        self._function, self.term_count, ones = function, term_count, np.ones(term_count)

    def _evaluate_terms(self, point: Array, weights: Array) -> tuple[Array, Array]:
        return self._function(point, weights)


def _without_nan(terms: Array) -> Array:
    if not math.isfinite(terms.sum()):
        terms[~np.isfinite(terms)] = -np.inf
    return terms


def _as_scalar(value: ArrayLike) -> float:
    array = np.asarray(value)
    if array.size != 1:
        raise ValueError(
            f"Expected the log density to return one number, got shape {array.shape}. "
            "Sum over the coordinates."
        )
    return array.item()
