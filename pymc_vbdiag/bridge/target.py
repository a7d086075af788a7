"""The target of a compiled model, which hands on whole batches and remembers failures."""

import math
from collections.abc import Callable

import numpy as np

from pymc_vbdiag.bridge.evaluator import CompiledEvaluator
from pymc_vbdiag.bridge.impossible import ImpossiblePoints
from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.evaluator import Evaluations, chunk_edges
from pymc_vbdiag.core.target import Target

ONE_ROW = np.array([0, 1])


class CompiledTarget(Target):
    """A target of `dim` parameters.

    Attributes
    ----------
    run : callable
        What batches go to: the `evaluator` itself, or something that shares them among workers.
    """

    def __init__(
        self,
        evaluator: CompiledEvaluator,
        dim: int,
        impossible: ImpossiblePoints,
        max_evals: int | None,
    ) -> None:
        super().__init__(evaluator, grad=True, max_evals=max_evals)
        self.evaluator, self._dim, self._impossible = evaluator, dim, impossible
        self.is_bitwise_repeatable = evaluator.chunk_size == 1
        self.run: Callable[[Array, Array], Evaluations] = evaluator
        self.term_count = evaluator.term_count

    def at(self, point: Array) -> tuple[float, Array]:
        """Return the log density and gradient at one point, with the least overhead."""
        if point.shape != (self._dim,) or self.remaining < 1 or not math.isfinite(point @ point):
            return super().at(point)
        self.evals += 1
        found = self.evaluator(points := np.ascontiguousarray(point[None], dtype=float), ONE_ROW)
        value, gradient = found.values[0], found.gradients[0]
        if not math.isfinite(value + gradient.sum()):
            self._impossible.note(points, found)
            self._mark_impossible(found.values, found.gradients)
        return found.values[0], gradient

    def _evaluate_terms(self, point: Array, weights: Array) -> tuple[Array | float, Array | float]:
        return self.evaluator.terms(point, weights)

    def _evaluate_rows(self, points: Array) -> tuple[Array, Array]:
        # The compiled function trusts its input, and can answer for a vector of the wrong length.
        if points.shape[1:] != (self._dim,):
            raise ValueError(
                f"Expected a vector of length {self._dim}, got shape {points.shape[1:]}."
            )
        self.evals += len(points)
        if np.isfinite(points).all():
            return self._evaluate_finite(points)
        finite = np.isfinite(points).all(axis=1)
        values, gradients = np.full(len(points), -np.inf), np.zeros(points.shape)
        values[finite], gradients[finite] = self._evaluate_finite(points[finite])
        return values, gradients

    def _evaluate_finite(self, points: Array) -> tuple[Array, Array]:
        # The points of a failed chunk are evaluated twice, which the budget must be able to bear.
        chunk_size = self.evaluator.chunk_size if self.remaining >= len(points) else 1
        found = self.run(points, chunk_edges(len(points), chunk_size))
        self.evals += found.repeats
        if not (np.isfinite(found.values).all() and np.isfinite(found.gradients).all()):
            self._impossible.note(points, found)
            self._mark_impossible(found.values, found.gradients)
        return found.values, found.gradients
