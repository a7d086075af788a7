"""The target of a compiled model, which hands on whole batches and remembers failures."""

import math
from collections.abc import Callable

import numpy as np

from pymc_vbdiag.bridge.density.by_jit import Kernels, NativeEvaluator
from pymc_vbdiag.bridge.density.by_pytensor import PyTensorEvaluator
from pymc_vbdiag.bridge.density.impossible import ImpossiblePoints
from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.evaluator import Evaluations, Evaluator, chunk_edges
from pymc_vbdiag.core.target import Target
from pymc_vbdiag.core.threads import Threads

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
        evaluator: Evaluator,
        dim: int,
        impossible: ImpossiblePoints | None,
        max_evals: int | None,
    ) -> None:
        super().__init__(evaluator, grad=True, max_evals=max_evals)
        self.evaluator, self._dim, self._impossible = evaluator, dim, impossible
        self.is_bitwise_repeatable = evaluator.chunk_size == 1
        self.run: Callable[[Array, Array], Evaluations] = evaluator

    def at(self, point: Array) -> tuple[float, Array]:
        """Return the log density and gradient at one point, with the least overhead."""
        if point.shape != (self._dim,) or not math.isfinite(point @ point):
            return super().at(point)
        self.afford(1, self._dim)
        self.evals += 1
        found = self.evaluator(points := np.ascontiguousarray(point[None], dtype=float), ONE_ROW)
        self._screen(points, found)
        return found.values[0], found.gradients[0]

    def note_failures(self, points: Array, values: Array, gradients: Array) -> None:
        """Remember points at which someone else found the `kernel` to fail."""
        self._note(points, Evaluations(values, gradients))

    def _note(self, points: Array, found: Evaluations) -> None:
        if self._impossible is not None:
            self._impossible.note(points, found)

    def _evaluate_rows(self, points: Array) -> tuple[Array, Array]:
        # The compiled function trusts its input, and can answer for a vector of the wrong length.
        if points.shape[1:] != (self._dim,):
            raise ValueError(
                f"Expected a vector of length {self._dim}, got shape {points.shape[1:]}."
            )
        self.evals += len(points)
        if math.isfinite(points.sum()):
            return self._evaluate_finite(points)
        finite = np.isfinite(points).all(axis=1)
        values, gradients = np.full(len(points), -np.inf), np.zeros(points.shape)
        values[finite], gradients[finite] = self._evaluate_finite(points[finite])
        return values, gradients

    def _evaluate_finite(self, points: Array) -> tuple[Array, Array]:
        found = self.run(points, chunk_edges(len(points), self.evaluator.chunk_size))
        self._screen(points, found)
        return found.values, found.gradients

    def _screen(self, points: Array, found: Evaluations) -> None:
        if not math.isfinite(found.values.sum() + found.gradients.sum()):
            self._note(points, found)
            self._mark_impossible(found.values, found.gradients)


class NativeTarget(CompiledTarget):
    """The target of our own machine code, which shares large batches among `threads`."""

    def __init__(
        self,
        kernels: Kernels,
        has_terms: bool,
        threads: Threads,
        dim: int,
        impossible: ImpossiblePoints | None = None,
        max_evals: int | None = None,
    ) -> None:
        super().__init__(NativeEvaluator(kernels.density, threads), dim, impossible, max_evals)
        self.kernels, self.kernel, self.threads = kernels, kernels.density, threads
        self.term_count = kernels.term_count if has_terms else 0

    def _terms(self, points: Array) -> Array:
        return self.kernels.terms(points, threads=self.threads)[0]

    def _weighted_terms(self, points: Array, weights: Array) -> tuple[Array, Array]:
        weights = np.broadcast_to(weights, (len(points), self.term_count))
        terms, gradients = self.kernels.weighted(points, weights, threads=self.threads)
        return terms, gradients


class PyTensorTarget(CompiledTarget):
    """The target of a function that PyTensor compiled."""

    def __init__(
        self,
        evaluator: PyTensorEvaluator,
        dim: int,
        impossible: ImpossiblePoints | None = None,
        max_evals: int | None = None,
    ) -> None:
        super().__init__(evaluator, dim, impossible, max_evals)
        self._evaluate_terms = evaluator.terms  # type: ignore[method-assign]
        self.term_count = evaluator.term_count
